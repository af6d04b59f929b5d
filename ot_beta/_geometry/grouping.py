"""Group a side's points on the host: its duplicates, and its cells at several scales."""

import math
from collections.abc import Iterable

import numpy as np

from .._backend.conversion import widened
from .._backend.dispatch import rounding
from .._backend.ops import spans
from .._backend.ordering import arg_segment_min
from .._backend.sizes import sizes_for
from .base import COLUMNS, ROWS, SIDES, FullGeometry
from .tuning import EMBEDDED_SHARE, EMBEDDING_POINTS, FEW_DIMENSIONS


def first_copies(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each of `rows`, the first that is the same and has the same weight."""
    keys = rows @ np.sin(np.arange(1, rows.shape[1] + 1), dtype=rows.dtype) + 1j * weights[0]
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True, equal_nan=False)
    firsts = firsts[groups]
    later = np.flatnonzero(firsts != np.arange(len(rows)))
    for part in spans(len(later), max(1, sizes_for(rows).differences // rows.shape[1])):
        differ = later[part][(rows[later[part]] != rows[firsts[later[part]]]).any(axis=1)]
        firsts[differ] = differ
    return firsts


def embedded(geom: FullGeometry) -> tuple[np.ndarray, np.ndarray] | None:
    """Coordinates from a few rows and columns. Doubly centred squared distances are linear."""
    _, m, n = geom.shape
    drawn = [
        (np.arange(1, EMBEDDING_POINTS + 1) * math.sqrt(k) % 1 * size).astype(int)
        for k, size in ((2, m), (3, n))
    ]
    coordinates = []
    for side in SIDES:
        costs = widened(geom.subset(drawn[1 - side], 1 - side).matrix()[0])
        costs = costs if side == ROWS else costs.T
        costs = costs - costs.mean(axis=1, keepdims=True)
        costs -= costs.mean(axis=0)
        if not np.isfinite(products := costs.T @ costs).all():
            return None
        variances, axes = np.linalg.eigh(products)
        count = 1 + np.sum(np.cumsum(variances[::-1]) <= EMBEDDED_SHARE * variances.sum())
        if count > FEW_DIMENSIONS:
            return None
        # The sign of an axis, and any axis of mere rounding, would depend on the unit of cost.
        found = costs @ axes[:, -count:]
        coordinates.append(np.where(found[0] < 0, -found, found))
    return coordinates[ROWS], coordinates[COLUMNS]


def nested_cells(points: np.ndarray, counts: Iterable[float]) -> list[np.ndarray]:
    """Each point's cell in grids that have about so many occupied cells, for rising `counts`.

    Cells are halved in space and not by their points, since a plan's blur is even in space too.
    """
    within = np.ascontiguousarray((points - points.min(axis=0)).T, float)
    widths = within.max(axis=1)
    cells, occupied, grids = np.zeros(len(points), np.intp), 1, []
    finest = widths.max() * rounding(within)
    for count in counts:
        while occupied * math.sqrt(2) < count and widths.max() > finest:
            axis = widths.argmax()
            widths[axis] /= 2
            upper = within[axis] > widths[axis]
            within[axis] -= upper * widths[axis]
            halves = 2 * cells + upper
            numbers = np.cumsum(np.bincount(halves) > 0)
            cells, occupied = numbers[halves] - 1, numbers[-1]
        grids.append(cells)
    return grids


def central_points(points: np.ndarray, weights: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """For each cell, its point that is nearest to its centre of mass."""
    mass = np.bincount(cells, weights)
    offsets = np.array([x - (np.bincount(cells, weights * x) / mass)[cells] for x in points.T])
    # The two points of a cell are equally near, and rounding must not choose between them.
    bias = np.linspace(1, 1.001, len(cells))
    return arg_segment_min(bias * (offsets**2).sum(axis=0), cells, len(mass))
