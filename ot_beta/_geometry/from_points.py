"""Choose the geometry for two clouds."""

from .._backend.dispatch import Array, is_distributed
from .._backend.sizes import sizes_for
from .base import COLUMNS, ROWS, FullGeometry
from .dense import DenseCost
from .metrics import Metric
from .point_cloud import PointCloud


def geometry_of_points(metric: Metric, X_a: Array, X_b: Array) -> FullGeometry:
    if is_distributed(X_a) or is_distributed(X_b):
        from .distributed import distribute  # Dask is an extra.

        return distribute(metric, X_a, X_b)
    points = PointCloud(metric, metric.features(X_a, ROWS), metric.features(X_b, COLUMNS))
    if X_a.shape[0] * X_b.shape[0] <= sizes_for(X_a).single_tile:
        return DenseCost(points.evaluate((points.left, points.right)))
    return points
