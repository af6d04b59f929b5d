"""Where the points of a side lie, from their costs if nothing else is known. On the host."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from .._backend.conversion import to_float64
from .._backend.dispatch import rounding
from .._backend.ops import ratio
from .._backend.ordering import smallest
from .base import COLUMNS, ROWS, SIDES
from .from_points import read_points
from .full import FullGeometry
from .tree import TreeCloud
from .tuning import EMBEDDING_POINTS, FEW_DIMENSIONS, UNRESOLVED_SHARE


def low_dimensional(
    geom: FullGeometry, as_a_whole: bool = True
) -> tuple[np.ndarray, np.ndarray] | None:
    """Coordinates of both sides, if they have few dimensions locally, and perhaps `as_a_whole`."""
    if isinstance(geom, TreeCloud):
        return geom.left, geom.right
    coordinates = []
    for side in SIDES:
        points = _embedded(geom, side)
        if points is None or _intrinsic_dimension(points) > FEW_DIMENSIONS:
            return None
        variances = np.sort(points.var(axis=0))
        if as_a_whole and variances[:-FEW_DIMENSIONS].sum() > UNRESOLVED_SHARE * variances.sum():
            return None
        coordinates.append(points)
    return coordinates[ROWS], coordinates[COLUMNS]


def nearest_among(geom: FullGeometry, side: int, chosen: np.ndarray) -> np.ndarray:
    """For each point of `side`, the place in `chosen` of the nearest."""
    if geom.points is not None:
        within = geom.points.own_costs(side, chosen[None])
    elif (points := _embedded(geom, side)) is not None:
        within = read_points("sqeuclidean", points, points[chosen])
    else:
        return np.arange(geom.shape[1 + side]) % len(chosen)
    return within.smallest(1, (ROWS,))[0].indices[0, :, 0]


def _embedded(geom: FullGeometry, side: int) -> np.ndarray | None:
    """Coordinates from the costs to a few points across, or None if those are not finite.

    Doubly centred squared distances are linear in the points.
    """
    steps = np.arange(1, EMBEDDING_POINTS + 1) * math.sqrt(3 - side) % 1
    costs = to_float64(geom.subset((steps * geom.shape[2 - side]).astype(int), 1 - side).fill()[0])
    costs = costs if side == ROWS else costs.T
    costs = costs - costs.mean(axis=1, keepdims=True)
    costs -= costs.mean(axis=0)
    if not np.isfinite(products := costs.T @ costs).all():
        return None
    # A cost is a product of two points, so each has the root of its spread along an axis.
    squares, axes = np.linalg.eigh(products)
    points = costs @ ratio(axes, np.maximum(squares, rounding(costs) * squares[-1]) ** 0.25)
    return np.where(points[0] < 0, -points, points)  # Else a sign would depend on the unit.


def _intrinsic_dimension(points: np.ndarray) -> float:
    """Levina and Bickel's estimate, from the nearest neighbours of a few points."""
    some = points[:: 1 + len(points) // EMBEDDING_POINTS]
    logs = np.log(smallest(cdist(some, points), 2 * FEW_DIMENSIONS + 1)[:, 1:])
    growth = (logs[:, -1:] - logs[:, :-1])[np.isfinite(logs[:, 0])]
    return 1 / growth.mean() if growth.any() else 0.0
