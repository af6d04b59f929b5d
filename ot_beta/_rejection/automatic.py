"""The automatic rule: reject the far points, and then a second mode among the scores of the rest.

Every step is a function of the costs and the weights alone, and treats both sides alike. So the
verdicts depend neither on the order of the rows, nor on which side is which, nor on the unit.
"""

import math
from collections.abc import Sequence
from functools import partial

from .._backend.dispatch import Array, any_or_traced, namespace
from .._backend.ops import clip_min, largest, normalized, total
from .._backend.ordering import take_along
from .._geometry.base import COLUMNS, ROWS, SIDES, FullGeometry, Neighbours
from .._geometry.survey import Survey
from .._solvers.problem import Pair
from .cover import in_shared_cluster
from .far import far_fence
from .lone import lone_points, snapped
from .near import near_outliers
from .scores import score_points
from .tuning import GAP_RATIO, NEIGHBOURS, SPACING_NEIGHBOURS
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
    if any(map(any_or_traced, leaning)):
        # Points that had far ones for neighbours are judged again without them.
        lists = tuple(geom.neighbours(NEIGHBOURS, SIDES, without(weights, far)))
        reach = _at_least_nearest(reach, lists, lowest, far)
        stranded = [leaning[k][:, :, 0] & (GAP_RATIO * reach[k] >= fence.cut) for k in SIDES]
        far = judge([far[k] | stranded[k] for k in SIDES])

    rest = _among_rest(weights, far)
    far = judge([far[k] | lone_points(lists[k], rest[k], lowest) for k in SIDES])
    rest = _among_rest(weights, far)
    modes, scores = near_outliers(score_points(lists, rest, lowest), rest, trusted)
    near = judge([snapped(modes[k], lists[k], rest[k], lowest) for k in SIDES])
    outliers = []
    for k in SIDES:
        both = far[k] | near[k] | _leans_on(near[1 - k], lists[k])
        outliers.append(xp.where(total(xp.where(both, weights[k], 0.0)) < 0.5, both, far[k]))

    rows, columns = (_with_far_on_top(scores[k], far[k], reach[k], fence.cut) for k in SIDES)
    pooled = xp.concat(reach, axis=1)
    roomy = GAP_RATIO * largest(xp.where(pooled < math.inf, pooled, 0.0))
    cost = xp.minimum(fence.cut, xp.maximum(fence.far_cost, roomy)) + lowest
    return Rejection(judge(outliers), (rows, columns), cost)


def _with_far_on_top(scores: Array, far: Array, reach: Array, cut: Array) -> Array:
    """Far points score above all others, by their remoteness: inf if they have no allowed pair."""
    xp = namespace(scores)
    beyond = xp.log(clip_min(xp.where(reach < math.inf, reach / cut, math.inf), 1.0))
    return xp.where(far, largest(scores) + 1 + beyond, scores)


def _leans_on(rejected: Array, lists: Neighbours) -> Array:
    """Whether all of a point's nearest partners are rejected, as for junk on both sides."""
    partners = take_along(rejected, lists.indices[:, :, :SPACING_NEIGHBOURS])
    return namespace(rejected).all(partners, axis=2)


def _among_rest(weights: Pair, masks: Pair) -> Pair:
    a, b = without(weights, masks)
    return normalized(a), normalized(b)


def _at_least_nearest(reach: Pair, lists: Sequence[Neighbours], lowest: Array, far: Pair) -> Pair:
    xp = namespace(lowest)
    rows, columns = (
        xp.where(far[k], reach[k], xp.maximum(reach[k], lists[k].costs[:, :, 0] - lowest))
        for k in SIDES
    )
    return rows, columns
