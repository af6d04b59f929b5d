"""Group a side's points on the host: its duplicates, and its cells in grids of several scales."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from .._backend.dispatch import rounding
from .._backend.ops import spans
from .._backend.ordering import arg_segment_min
from .._backend.sizes import sizes_for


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


def grids(points: np.ndarray) -> Iterator[np.ndarray]:
    """Each point's cell in ever finer grids, until the points are apart.

    Cells are halved in space and not by their points, since a plan spreads evenly in space too.
    """
    offsets = np.ascontiguousarray((points - points.min(axis=0)).T, float)
    widths = offsets.max(axis=1)
    cells, occupied = np.zeros(len(points), np.intp), 1
    finest = widths.max() * rounding(offsets)
    yield cells
    while occupied < len(points) and widths.max() > finest:
        axis = widths.argmax()
        widths[axis] /= 2
        upper = offsets[axis] > widths[axis]
        offsets[axis] -= upper * widths[axis]
        halves = 2 * cells + upper
        numbers = np.cumsum(np.bincount(halves) > 0)
        if numbers[-1] > occupied:
            cells, occupied = numbers[halves] - 1, numbers[-1]
            yield cells


def grid_of(points: np.ndarray, count: float) -> np.ndarray:
    """The grid that has about `count` occupied cells, or else the finest."""
    for cells in grids(points):
        if (cells.max() + 1) * math.sqrt(2) >= count:
            break
    return cells


def nested_grids(points: np.ndarray, resolutions: Iterable[float]) -> Iterator[np.ndarray]:
    """The grids that have about these rising `resolutions`."""
    finer = grids(points)
    cells = next(finer)
    for wanted in resolutions:
        while (
            resolution(cells) * math.sqrt(2) < wanted and (found := next(finer, None)) is not None
        ):
            cells = found
        yield cells


def resolution(cells: np.ndarray) -> float:
    """The number of cells, or less if a few hold most of the points, as with heavy tails."""
    counts = np.bincount(cells)
    return math.sqrt(len(counts) / np.sum(counts**2)) * len(cells)


def central_points(points: np.ndarray, weights: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """For each cell, its point that is nearest to its centre of mass."""
    # The two points of a cell are equally near, and rounding must not choose between them.
    bias = np.linspace(1, 1.001, len(cells))
    return arg_segment_min(bias * _offsets(points, weights, cells), cells, cells.max() + 1)


def _offsets(points: np.ndarray, weights: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Each point's squared distance from its cell's centre of mass."""
    mass = np.bincount(cells, weights)
    squares = ((x - (np.bincount(cells, weights * x) / mass)[cells]) ** 2 for x in points.T)
    return sum(squares, np.zeros(len(points)))
