"""The automatic rule: reject the far points, and then a second mode among the scores of the rest.

Every step is a function of the costs and the weights alone, and treats both sides alike. So the
verdicts depend neither on the order of the rows, nor on which side is which, nor on the unit.
"""

import math
from collections.abc import Sequence

from .._backend.dispatch import Array, any_or_traced, namespace
from .._backend.ops import clip_min, largest, normalised, total
from .._backend.ordering import take_along
from .._geometry.base import COLUMNS, ROWS, FullGeometry, Neighbours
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
    reach, found = far_fence(geom, survey, weights)
    remote = reach[ROWS] >= found.cut, reach[COLUMNS] >= found.cut
    shared = in_shared_cluster(geom, survey, weights, reach, remote, found)
    far = judged([x & ~y for x, y in zip(remote, shared, strict=True)], survey, weights, trusted)

    lists = survey.neighbours
    if any(
        any_or_traced(take_along(far[1 - k], lists[k].indices) & ~far[k][..., None])
        for k in (ROWS, COLUMNS)
    ):
        # Points that had far ones for neighbours are judged without them.
        leaned = [take_along(far[1 - k], lists[k].indices[:, :, 0]) for k in (ROWS, COLUMNS)]
        lists = tuple(geom.neighbours(NEIGHBOURS, (ROWS, COLUMNS), without(weights, far)))
        reach = _at_least_nearest(reach, lists, lowest, far)
        stranded = [
            far[k] | (leaned[k] & (GAP_RATIO * reach[k] >= found.cut)) for k in (ROWS, COLUMNS)
        ]
        far = judged(stranded, survey, weights, trusted)

    rest = _among_rest(weights, far)
    lone = [lone_points(lists[k], rest[k], lowest) for k in (ROWS, COLUMNS)]
    far = judged([x | y for x, y in zip(far, lone, strict=True)], survey, weights, trusted)
    rest = _among_rest(weights, far)
    near, scores = near_outliers(score_points(lists, rest, lowest), rest, trusted)
    near = [snapped(near[k], lists[k], rest[k], lowest) for k in (ROWS, COLUMNS)]
    near = [near[k] | _leans_on(near[1 - k], lists[k]) for k in (ROWS, COLUMNS)]
    outliers = []
    for k in (ROWS, COLUMNS):
        minority = total(xp.where(far[k] | near[k], weights[k], 0.0)) < 0.5
        outliers.append(far[k] | (near[k] & minority))
        beyond = 1 + xp.log(
            clip_min(xp.where(found.cut < math.inf, reach[k] / found.cut, 1.0), 1.0)
        )
        scores[k] = xp.where(far[k], largest(scores[k]) + beyond, scores[k])
        scores[k] = xp.where(far[k] & (survey.nearest[k] == math.inf), math.inf, scores[k])

    pooled = xp.concat(reach, axis=1)
    roomy = xp.maximum(
        found.far_cost, GAP_RATIO * largest(xp.where(pooled < math.inf, pooled, 0.0))
    )
    cost = xp.minimum(found.cut, roomy) + lowest
    return Rejection(
        judged(outliers, survey, weights, trusted), (scores[ROWS], scores[COLUMNS]), cost
    )


def _leans_on(rejected: Array, lists: Neighbours) -> Array:
    """Whether all of a point's nearest partners are rejected, as for junk on both sides."""
    partners = take_along(rejected, lists.indices[:, :, :SPACING_NEIGHBOURS])
    return namespace(rejected).all(partners, axis=2)


def _among_rest(weights: Pair, masks: Pair) -> Pair:
    a, b = without(weights, masks)
    return normalised(a), normalised(b)


def _at_least_nearest(reach: Pair, lists: Sequence[Neighbours], lowest: Array, far: Pair) -> Pair:
    xp = namespace(lowest)
    rows, columns = (
        xp.where(far[k], reach[k], xp.maximum(reach[k], lists[k].costs[:, :, 0] - lowest))
        for k in (ROWS, COLUMNS)
    )
    return rows, columns
