"""The automatic rule: reject the far points, and then a second mode among the scores of the rest.

Every step is a function of the costs and the weights alone, and treats both sides alike. So the
verdicts depend neither on the order of the rows, nor on which side is which, nor on the unit.
"""

import math
from collections.abc import Sequence
from functools import partial

from .._backend.dispatch import Array, any_awaited, namespace
from .._backend.ops import arange, clip_min, largest, normalized, total
from .._backend.ordering import take_along
from .._geometry.base import COLUMNS, ROWS, SIDES, FullGeometry, Neighbours
from .._geometry.survey import Survey
from .._solvers.problem import Pair
from .both_sides import Vicinity, stacked, unstacked, vicinity_of
from .cover import in_shared_cluster
from .far import far_fence
from .lone import lone_points, snapped
from .near import near_outliers
from .scores import score_points
from .tuning import FEWEST_POINTS, GAP_RATIO, NEIGHBOURS, SPACING_NEIGHBOURS
from .verdicts import Rejection, judged, without


def reject_automatically(
    geom: FullGeometry, survey: Survey, weights: Pair, trusted: str | None
) -> Rejection:
    """The survey must have each point's `NEIGHBOURS`."""
    xp, lowest = namespace(survey.lowest), survey.lowest
    judge = partial(judged, survey=survey, weights=weights, trusted=trusted)
    reach, fence = far_fence(geom, survey, weights)
    remote = reach[ROWS] >= fence.cut, reach[COLUMNS] >= fence.cut
    shared = in_shared_cluster(geom, survey, weights, reach, remote, fence)
    far = judge([remote[k] & ~shared[k] for k in SIDES])

    lists = survey.neighbours
    leaning = [take_along(far[1 - k], lists[k].indices) & ~far[k][..., None] for k in SIDES]
    if any_awaited(xp.concat(leaning, axis=1)):
        # Points that had far ones for neighbours are judged again without them.
        lists = tuple(geom.neighbours(NEIGHBOURS, SIDES, without(weights, far)))
        reach = _at_least_nearest(reach, lists, lowest, far)
        stranded = [leaning[k][:, :, 0] & (GAP_RATIO * reach[k] >= fence.cut) for k in SIDES]
        far = judge([far[k] | stranded[k] for k in SIDES])

    vicinity, both = vicinity_of(lists, lowest), stacked(weights, 0)
    apart, outliers, scores = _by_vicinity(vicinity, both, stacked(far, False), trusted)
    reaches, cut = stacked(reach, 0), xp.concat([fence.cut] * 2)
    scores = _with_far_on_top(scores, apart, reaches, cut)
    pooled = xp.concat(reach, axis=1)
    roomy = GAP_RATIO * largest(xp.where(pooled < math.inf, pooled, 0.0))
    cost = xp.minimum(fence.cut, xp.maximum(fence.far_cost, roomy)) + lowest
    return Rejection(unstacked(outliers, weights), unstacked(scores, weights), cost)


def _by_vicinity(
    vicinity: Vicinity, weights: Array, far: Array, trusted: str | None
) -> tuple[Array, Array, Array]:
    """The `far` and the lone points, those with the near outliers too, and the scores."""
    xp, suspect = namespace(weights), weights > 0
    if trusted is not None:
        of_a = arange(weights.shape[0], weights)[:, None] < weights.shape[0] // 2
        suspect = suspect & (of_a if trusted == "b" else ~of_a)
    rest = normalized(xp.where(far, 0.0, weights))
    if weights.shape[1] < FEWEST_POINTS:
        scores = score_points(vicinity, rest)
        return far, far, xp.where(scores.weights > 0, scores.values, 0.0)
    far = far | (suspect & lone_points(vicinity, rest))
    rest = normalized(xp.where(far, 0.0, weights))
    mode, standardized = near_outliers(score_points(vicinity, rest), rest, trusted)
    if mode is None:
        return far, far, standardized
    near = suspect & snapped(mode, vicinity, rest)
    # All of a point's nearest partners may be rejected, as for junk on both sides.
    leaning = xp.all(vicinity.of_partners(near, SPACING_NEIGHBOURS), axis=2)
    outliers = far | near | (suspect & leaning)
    under_half = total(xp.where(outliers, weights, 0.0)) < 0.5
    return far, xp.where(under_half, outliers, far), standardized


def _with_far_on_top(scores: Array, far: Array, reach: Array, cut: Array) -> Array:
    """Far points score above all others, by their remoteness: inf if they have no allowed pair."""
    xp = namespace(scores)
    beyond = xp.log(clip_min(xp.where(reach < math.inf, reach / cut, math.inf), 1.0))
    return xp.where(far, largest(scores) + 1 + beyond, scores)


def _at_least_nearest(reach: Pair, lists: Sequence[Neighbours], lowest: Array, far: Pair) -> Pair:
    xp = namespace(lowest)
    rows, columns = (
        xp.where(far[k], reach[k], xp.maximum(reach[k], lists[k].costs[:, :, 0] - lowest))
        for k in SIDES
    )
    return rows, columns
