"""The distinct points of a clean set. A held-out point would be at no cost from its copy."""

import numpy as np

from .._geometry.base import COLUMNS, ROWS
from .._geometry.full import FullGeometry
from .._geometry.passes import Neighbours
from . import _scores as scores
from ._scores import among_others

_SAME = 1e-9  # Two points at this share of the usual cost are copies.
_GAP = 100.0  # So are the neighbours that are this many times nearer than the next one.
_ROUNDS = 6  # A point knows only some of its copies, so a large group is merged in several.


def distinct_points(within: FullGeometry) -> tuple[np.ndarray, np.ndarray, Neighbours]:
    """The points that stand for their copies, for how many, and their own neighbours."""
    size = within.shape[1]
    points, counts = np.arange(size), np.ones(size)
    own = among_others(within, scores.NEIGHBOURS)
    lowest, same = min(own.costs.min(), 0), _SAME * np.median(sampled_costs(within))
    for _ in range(_ROUNDS):
        firsts = _first_copies(own.indices, own.costs - lowest, same)
        stands = np.flatnonzero(firsts == np.arange(len(points)))
        if len(stands) == len(points):
            break
        points, counts = points[stands], np.bincount(firsts, counts)[stands].astype(float)
        own = _among_those_left(within, points, own, stands)
    return points, counts, own


def _among_those_left(
    within: FullGeometry, points: np.ndarray, own: Neighbours, left: np.ndarray
) -> Neighbours:
    """`own` for the `points` that are `left`. Only a list that lost a member is sought again."""
    places = np.full(len(own.costs), -1)
    places[left] = np.arange(len(left))
    indices, costs = places[own.indices[left]], own.costs[left]
    stale = np.flatnonzero((indices < 0).any(axis=1))
    if len(stale):
        across = within.subset(points[stale], ROWS).subset(points, COLUMNS)
        indices[stale], costs[stale] = among_others(across, scores.NEIGHBOURS, stale)
    return Neighbours(indices, costs)


def sampled_costs(within: FullGeometry) -> np.ndarray:
    """Some positive costs, measured from the lowest; or just a tiny one if all points are equal."""
    rows = np.unique(np.linspace(0, within.shape[1] - 1, 32).astype(int))
    costs = within.subset(rows, ROWS).fill()
    costs = costs[np.isfinite(costs)]
    costs = costs - costs.min(initial=0)
    return costs[costs > 0] if costs.any() else np.array([_SAME])


def _first_copies(neighbours: np.ndarray, costs: np.ndarray, same: float) -> np.ndarray:
    is_gap = (costs[:, 1:] > _GAP * costs[:, :-1]) & (costs[:, 1:] < np.inf)
    under = np.where(is_gap.any(axis=1), is_gap.argmax(axis=1) + 1, 0)
    is_copy = (costs <= same) | (np.arange(costs.shape[1]) < under[:, None])
    everyone = np.arange(len(costs))
    # Copies are each other's: a stray beside a tight group is not of it.
    reach = np.max(costs, axis=1, where=is_copy, initial=-1)
    is_copy &= costs <= np.maximum(reach[neighbours] * (1 + 1e-6), same)
    firsts = np.minimum(everyone, np.min(neighbours, axis=1, where=is_copy, initial=len(costs)))
    while (firsts[firsts] != firsts).any():
        firsts = firsts[firsts]
    return firsts
