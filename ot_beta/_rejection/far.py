"""Far points: beyond a gap, and several times as far from the other side as any ordinary cost."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._backend.dispatch import Array, namespace
from .._backend.ops import as_counts, largest, least, total
from .._backend.ordering import distribution, even_levels, search_rows, sort, take_along
from .._geometry.base import COLUMNS, ROWS, FullGeometry
from .._geometry.survey import Survey, without_big_m
from .._solvers.problem import Pair
from .tuning import (
    EARLY_STOP_MULTIPLE,
    FAR_MULTIPLE,
    FEW_POINTS,
    GAP_MASS,
    GAP_RATIO,
    LANDMARKS,
    ORDINARY_LEVEL,
    REACHED,
)


class Fence(NamedTuple):
    cut: Array
    """Points whose remoteness is at least this are far. It is inf if none is."""
    far_cost: Array
    """The least that a cut may be, given the costs between the points under it."""
    median_cost: Array


def landmarks(keys: Pair, weights: Pair) -> list[Array]:
    """Points that stand for each side. Drawn in the order of `keys`, that of the rows is moot."""
    ranked = map(distribution, keys, weights)
    levels = even_levels(LANDMARKS, weights[ROWS])
    return [take_along(x.order, x.ranks(levels)) for x in ranked]


def remoteness(geom: FullGeometry, marks: Sequence[Array], survey: Survey) -> Pair:
    """Each point's cost to reach 8% of the other side's weight, or all that it is allowed to."""
    reaches = []
    for side, nearest in enumerate(survey.nearest):
        (marked,) = geom.drawn(marks[1 - side], 1 - side).neighbours(REACHED, (side,))
        xp = namespace(nearest)
        reach = xp.max(xp.where(marked.costs < math.inf, marked.costs, -math.inf), axis=2)
        reaches.append(xp.maximum(reach, nearest) - survey.lowest)
    return reaches[ROWS], reaches[COLUMNS]


def find_fence(
    geom: FullGeometry, marks: Sequence[Array], reach: Pair, weights: Pair, lowest: Array
) -> Fence:
    """The lowest cut in `reach` that is far, has a gap under it and keeps half of each side."""
    xp, batch = namespace(lowest), lowest.shape[0]
    rows, columns = (x[:, ::2] for x in marks)
    costs = geom.drawn(rows, ROWS).drawn(columns, COLUMNS).matrix()
    costs = without_big_m(xp.reshape(costs, (batch, -1)) - lowest)
    # A pair counts for the cuts that keep both of its points.
    ends = (
        take_along(reach[ROWS], rows)[:, :, None],
        take_along(reach[COLUMNS], columns)[:, None, :],
    )
    kept_from = xp.reshape(xp.maximum(*ends), (batch, -1))
    kept_from = xp.where((costs > 0) & (costs < math.inf), kept_from, math.inf)

    pooled = distribution(xp.concat(reach, axis=1), xp.concat(weights, axis=1))
    cuts = pooled.values
    multiple = FAR_MULTIPLE * (1 + (FEW_POINTS / total(as_counts(cuts < math.inf, cuts))) ** 2)
    kept, ordinary = (
        as_counts(search_rows(sort(x), cuts, "left"), cuts)
        for x in (kept_from, xp.maximum(kept_from, multiple * costs))
    )
    beyond = pooled.mass_from(cuts)
    medians = (
        distribution(x, w).quantiles(xp.full_like(lowest, 0.5 + 1e-6))
        for x, w in zip(reach, weights, strict=True)
    )
    valid = (
        (pooled.mass_from(cuts / GAP_RATIO) <= (1 + GAP_MASS) * beyond)
        & (ordinary >= ORDINARY_LEVEL * kept)
        & (kept > 0)
        & (cuts > xp.maximum(*medians))
    )
    cut = least(xp.where(valid, cuts, math.inf))

    counted = kept_from < cut
    ordered, count = sort(xp.where(counted, costs, math.inf)), total(as_counts(counted, costs))
    median, high = (
        xp.where(count > 0, take_along(ordered, xp.astype(count * level, rows.dtype)), 1.0)
        for level in (0.5, ORDINARY_LEVEL)
    )
    return Fence(cut, xp.minimum(multiple * high, cut), median)


def least_cost_fence(geom: FullGeometry, survey: Survey, weights: Pair) -> Fence:
    """The fence on least costs, which are what an early stop goes by."""
    rows, columns = (x - survey.lowest for x in survey.nearest)
    marks = landmarks((rows, columns), weights)
    return find_fence(geom, marks, (rows, columns), weights, survey.lowest)


def early_stop_cost(geom: FullGeometry, survey: Survey, weights: Pair) -> Array:
    """An early stop also rejects points well short of its cost, so it gets all the room."""
    xp, fence = namespace(survey.lowest), least_cost_fence(geom, survey, weights)
    nearest = xp.concat(survey.nearest, axis=1) - survey.lowest
    farthest_kept = largest(xp.where(nearest < fence.cut, nearest, 0.0))
    roomy = xp.maximum(EARLY_STOP_MULTIPLE * fence.median_cost, GAP_RATIO * farthest_kept)
    return xp.minimum(fence.cut, roomy) + survey.lowest


def far_fence(geom: FullGeometry, survey: Survey, weights: Pair) -> tuple[Pair, Fence]:
    """Each point's remoteness, and the fence on it."""
    xp, keys = namespace(survey.lowest), survey.nearest
    if survey.neighbours:  # Their sums have fewer ties.
        keys = (
            xp.sum(survey.neighbours[ROWS].costs, axis=2),
            xp.sum(survey.neighbours[COLUMNS].costs, axis=2),
        )
    marks = landmarks(keys, weights)
    reach = remoteness(geom, marks, survey)
    return reach, find_fence(geom, marks, reach, weights, survey.lowest)
