"""Choose the geometry for two clouds."""

from .._backend.dispatch import Array, is_distributed, is_fused, is_numpy, is_scipy_sparse
from .._backend.kernels import screens
from .._backend.sizes import sizes_for
from .base import COLUMNS, ROWS
from .clouds import CompiledCloud, PointCloud, ScreenedCloud, sparse_cloud
from .dense import DenseCost
from .full import FullGeometry
from .metrics import ANGULAR, EUCLIDEAN, Metric
from .tree import TreeCloud
from .tuning import FEWEST_IN_TREE


def geometry_of_points(metric: Metric, X_a: Array, X_b: Array) -> FullGeometry:
    """The costs of a batch of clouds are always stored."""
    if is_distributed(X_a) or is_distributed(X_b):
        from .distributed import distribute  # Dask is an extra.

        return distribute(metric, X_a, X_b)
    if is_scipy_sparse(X_a) or is_scipy_sparse(X_b):
        return sparse_cloud(metric.kind, X_a, X_b)
    left, right = metric.features(X_a, ROWS), metric.features(X_b, COLUMNS)
    cloud = (CompiledCloud if is_fused(X_a) else PointCloud)(metric, left, right)
    source = None if callable(metric.kind) else cloud
    if X_a.ndim == 3:
        return DenseCost(metric.between(left, right), source=source)
    sizes, pairs = sizes_for(X_a), X_a.shape[0] * X_b.shape[0]
    plain = metric.kind in EUCLIDEAN and metric.centre is None
    if plain and is_numpy(X_a) and pairs > FEWEST_IN_TREE**2:
        return TreeCloud(metric, left, right)
    if pairs > sizes.small_problem and metric.kind in EUCLIDEAN + ANGULAR and screens(left):
        return ScreenedCloud(metric, left, right)
    if pairs <= sizes.single_tile:
        return DenseCost(metric.between(left, right)[None, :, :], source=source)
    return cloud
