"""Step 1. Far points lie beyond a gap, and farther from the other side than any ordinary cost.

A point's *distance* is its distance to the other side's measure: the least cost within which a
fixed share of that side's weight lies. So a few stray points there cannot make it seem near.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend.conversion import convert
from .._backend.dispatch import Array, namespace
from .._backend.ordering import distribution, even_levels, take_along
from .._geometry.base import COLUMNS, ROWS, SIDES
from .._geometry.full import FullGeometry
from .._geometry.passes import Neighbours
from .._geometry.survey import Survey, without_big_m
from .._solvers.problem import Pair
from . import tuning

_MIXING = 2 + np.sin(np.arange(2.0 * (tuning.LANDMARKS + tuning.NEIGHBOURS)) ** 2).reshape(-1, 2)
"""Irrational factors, by which sums of unlike costs do not tie."""


class Side(NamedTuple):
    """What the rule knows of one side's points. Costs are measured from the lowest."""

    weights: Array
    partners: Array
    """Each point's nearest points of the other side."""
    costs: Array
    """Its costs to those, the least first."""
    landmarks: Array
    """Points that are drawn by weight, to stand for this side."""
    profiles: Array
    """Each point's costs to the other side's landmarks."""


def describe_sides(geom: FullGeometry, survey: Survey, weights: Pair) -> list[Side]:
    """On the device. Landmarks are drawn in the order of the costs, so row order has no effect."""
    xp, lowest = namespace(survey.lowest), survey.lowest[:, :, None]
    lists = survey.neighbours or [Neighbours(None, x[:, :, None]) for x in survey.nearest]
    mixing = convert(_MIXING[: lists[ROWS].costs.shape[2], 0], lowest)
    levels = even_levels(tuning.LANDMARKS, lowest)
    keys = [xp.where(weights[k] > 0, xp.sum(lists[k].costs * mixing, axis=2), 0.0) for k in SIDES]

    def costs_to(chosen: Array, side: int) -> Array:
        costs = geom.drawn(chosen, side).fill() - lowest
        return costs if side == COLUMNS else costs.mT

    landmarks = []
    for k in SIDES:
        # On a lattice many keys tie. The cost to the other side's remotest point parts them.
        anchor = costs_to(xp.argmax(keys[1 - k], axis=1, keepdims=True), 1 - k)[:, :, 0]
        ranked = distribution(keys[k] + 1e-5 * xp.where(anchor < math.inf, anchor, 0.0), weights[k])
        landmarks.append(take_along(ranked.order, ranked.ranks(levels)))
    sides = []
    for k, (partners, costs) in enumerate(lists):
        profiles = costs_to(landmarks[1 - k], 1 - k)
        sides.append(Side(weights[k], partners, costs - lowest, landmarks[k], profiles))
    return sides


def distances_of(side: Side) -> tuple[np.ndarray, np.ndarray]:
    """Each point's distance, and its usual cost: the median of those to the other side."""
    rising = np.sort(side.profiles, axis=1)
    nearest = rising[:, : tuning.NEAR]
    distances = np.max(nearest, axis=1, where=nearest < math.inf, initial=0)
    return np.maximum(distances, side.costs[:, 0]), rising[:, tuning.LANDMARKS // 2].copy()


def first_copies(side: Side) -> np.ndarray:
    """For each point, one that stands for all that have its costs."""
    known = np.hstack([side.profiles, side.costs])
    hashes = np.where(known < math.inf, known, 0) @ _MIXING
    hashes[side.weights == 0] = math.nan
    order = hashes[:, 0].argsort()
    rising = hashes[order]
    # A matrix product may round two equal rows differently.
    same = np.abs(rising[1:] - rising[:-1]) <= 4 * np.finfo(known.dtype).eps * rising[1:]
    starts = np.arange(len(order))
    if not same.any():
        return starts
    starts[1:][same[:, 0] & same[:, 1]] = 0
    firsts = np.empty_like(order)
    firsts[order] = order[np.maximum.accumulate(starts)]
    return firsts


def far_cut(
    sides: Sequence[Side], distances: Sequence[np.ndarray], most: Sequence[float] = (0.5, 0.5)
) -> float:
    """The lowest distance that has a gap under it and is far, or inf.

    Under the share `most` of each side lies beyond it.
    """
    pooled = np.concatenate(distances)
    weights = np.concatenate([side.weights for side in sides])
    order = pooled.argsort()
    cuts, beyond = pooled[order], weights[order][::-1].cumsum(dtype=float)[::-1]
    beyond = beyond[cuts.searchsorted(cuts)]  # Tied points go together.
    in_gap = beyond[cuts.searchsorted(cuts / tuning.SEPARATION)] - beyond
    candidates = cuts[(in_gap <= tuning.GAP_MASS * beyond) & (cuts > 0) & (beyond < sum(most))]
    while len(candidates):
        cut = candidates[0]
        shares = [sides[k].weights[distances[k] >= cut].sum() for k in SIDES]
        costs = ordinary_costs(sides, distances, cut)
        ordinary = float(costs[int(tuning.ORDINARY_LEVEL * len(costs))]) if len(costs) else 0.0
        needed = far_multiple(int(np.count_nonzero(weights[pooled < cut]))) * ordinary
        # Constant data has no ordinary costs, and then only a few stray values may go.
        strays = np.count_nonzero(weights[pooled >= cut])
        are_few = strays <= tuning.NEAR and sum(shares) < tuning.LARGE_SHARE / 2
        is_far = cut > needed if needed > 0 else are_few
        if is_far and all(shares[k] < most[k] - 1e-6 for k in SIDES):
            return float(cut)
        candidates = candidates[candidates > max(cut, needed)]
    return math.inf


def far_multiple(count: int) -> float:
    """Of an ordinary cost. A small `count` of points says little of those, so it needs more."""
    return tuning.SEPARATION * (1 + (2 * tuning.FEW_POINTS / (count + 1)) ** 2)


def ordinary_costs(sides: Sequence[Side], distances: Sequence[np.ndarray], cut: float) -> Array:
    """In rising order, the positive costs between the landmarks that are under `cut`."""
    rows, columns = (distances[k][sides[k].landmarks] < cut for k in SIDES)
    costs = sides[ROWS].profiles[sides[ROWS].landmarks[rows]][:, columns].ravel()
    costs = np.sort(costs[(costs > 0) & (costs < math.inf)])
    return costs[without_big_m(costs[None])[0] < math.inf] if len(costs) else costs
