"""The detector's score: the potential, in log cost, at which a point gets its mass.

Each point may draw on its nearest clean points. Where more points want those than they can serve,
the potential rises, so outliers that lie together give each other away.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backend.ops import ignore_fp_errors
from .._engine import least_costs
from .._geometry.base import ROWS
from .._geometry.full import FullGeometry
from .._geometry.passes import Neighbours
from .._solvers.column_potentials import column_potentials

_LINKS = 27  # The clean points that each point may draw on.
_ITERATIONS = 30
_SCALE_NEIGHBOURS = 10
_SCALE_POWER = 0.5  # Costs are divided by this power of their clean point's own usual cost.
_FLOOR = 0.05  # Costs far below this share of the usual one are all alike.
_CEILING = 1e12
_SAME = 1e-6  # Two points at this share of the usual cost are one, but for rounding.

NEIGHBOURS = _LINKS + 1
"""How many neighbours a point must bring: one more, since its own copy is passed over."""


class Scales(NamedTuple):
    """How costs are made relative to those within the clean set."""

    lowest: float
    unit: float
    local: np.ndarray
    power: float = _SCALE_POWER
    counts: np.ndarray | None = None
    """How many copies each clean point stands for, if any has some."""


def learn_scales(own: Neighbours) -> Scales:
    """`own` has each clean point's neighbours among the others."""
    lowest = min(float(own.costs.min()), 0.0)
    near = own.costs[:, :_SCALE_NEIGHBOURS] - lowest
    finite = np.isfinite(near)
    local = np.sum(near, axis=1, where=finite) / np.maximum(finite.sum(axis=1), 1)
    # Duplicates are at a cost of 0 or of mere rounding, and must not set the unit.
    distinct = local[local > _SAME * np.quantile(local, 0.99)]
    unit = float(np.median(distinct)) if distinct.size else 1.0
    return Scales(lowest, unit, local / unit)


@ignore_fp_errors()
def is_discrete(lists: Neighbours) -> bool:
    """Whether most points have several neighbours at one and the same cost."""
    costs = lists.costs[:, :_SCALE_NEIGHBOURS]
    noise = _SAME * np.max(lists.costs, where=lists.costs < math.inf, initial=0) * _SAME
    return bool(np.mean(np.diff(costs, axis=1) <= noise) > 0.5)


def iterations_for(batch_size: int, clean_size: int) -> int:
    """A small batch cannot take up the clean set's mass, and its crowding is mostly chance."""
    return min(_ITERATIONS, _ITERATIONS * batch_size // clean_size)


def potentials(
    scales: Scales, beta: float, reg: float | None, iterations: int, lists: Neighbours
) -> np.ndarray:
    """The potential at which each point gets its weight, after a short run of Algorithm 1.

    With no `iterations`, no point bears on another's potential.
    """
    relative = (lists.costs.astype(float) - scales.lowest) / scales.unit
    m = len(scales.local)
    counts = np.ones(m) if scales.counts is None else scales.counts
    is_itself = (relative < _SAME) & (counts[lists.indices] == 1)
    rows, relative = one_fewer(Neighbours(lists.indices, relative), is_itself)
    costs = np.log(np.clip(relative, 0, _CEILING) + _FLOOR)
    costs -= scales.power * np.log(scales.local + _FLOOR)[rows]
    return column_potentials(Neighbours(rows, costs), counts, beta, reg, iterations)


def p_values(potentials: np.ndarray, calibration: np.ndarray) -> np.ndarray:
    cheaper = np.searchsorted(np.sort(calibration), potentials)
    return (1 + len(calibration) - cheaper) / (1 + len(calibration))


def margins(potentials: np.ndarray, calibration: np.ndarray, level: float) -> np.ndarray:
    """Higher for a lower potential, and negative just where the p-value is at most `level`."""
    rank = math.floor(level * (len(calibration) + 1) + 1e-9)
    if rank == 0:  # No p-value is that low.
        return np.logaddexp(0, calibration.max() - potentials)
    return np.sort(calibration)[-min(rank, len(calibration))] - potentials


@ignore_fp_errors()
def nearest_columns(geom: FullGeometry, count: int) -> Neighbours:
    ((indices, costs),) = geom.smallest(count, (ROWS,))
    if not (costs > -np.inf).all():
        least_costs(geom)  # Raises the error that names the pair.
    return Neighbours(indices[0], costs[0])


def among_others(within: FullGeometry, count: int, itself: np.ndarray | None = None) -> Neighbours:
    """Each row's nearest columns but the one that is `itself`, by default that of its number."""
    lists = nearest_columns(within, count + 1)
    itself = np.arange(len(lists.costs)) if itself is None else itself
    return one_fewer(lists, lists.indices == itself[:, None])


def merged_lists(lists: Neighbours) -> tuple[Neighbours, np.ndarray]:
    """The lists that differ, and which of them each point has."""
    known = np.c_[lists.costs.astype(np.float32).view(np.int32), lists.indices.astype(np.int32)]
    keys = np.ascontiguousarray(known).view(f"V{known[0].nbytes}")[:, 0]
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    return lists_of(lists, firsts), places


def lists_of(lists: Neighbours, rows: np.ndarray) -> Neighbours:
    return Neighbours(lists.indices[rows], lists.costs[rows])


def one_fewer(lists: Neighbours, dropped: np.ndarray) -> Neighbours:
    """Each list without the first neighbour that is `dropped`, or else without its last."""
    width = lists.costs.shape[1] - 1
    gap = np.where(dropped.any(axis=1), dropped.argmax(axis=1), width)
    return lists.at(np.arange(width) + (np.arange(width) >= gap[:, None]))
