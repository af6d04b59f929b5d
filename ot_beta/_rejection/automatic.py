"""The automatic rule: reject the far points, then the groups that stand apart among the rest.

Every step treats both sides alike, and looks at distinct points and their weights. So the verdicts
depend neither on the order of the rows, nor on which side is which, nor on the unit of cost.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend.conversion import convert
from .._backend.dispatch import Array, any_awaited, namespace, rounding
from .._backend.ops import arange, as_counts, largest, least, normalized, total
from .._backend.ordering import take_along
from .._geometry.base import COLUMNS, ROWS, SIDES, FullGeometry
from .._geometry.survey import Survey
from .._solvers.problem import Pair
from .far import Threshold, distances_to_measure, find_threshold, in_shared_cluster, representatives
from .groups import Spike, Valley, gap_test, in_one_batch, opposed, rank_test, ranked, valley_test
from .scores import (
    Scores,
    local_scores,
    merge_copies,
    profiles_of,
    score_points,
    stacked,
    unstacked,
)
from .tuning import (
    CLUTTER_RATIO,
    DOUBT,
    EVIDENCE,
    FEW_POINTS,
    LARGE_SHARE,
    LIKE_WEIGHTS,
    MOST_SLOPE,
    NEIGHBOURS,
    PLAIN_EVIDENCE,
    SEPARATION,
    SPIKE,
)
from .verdicts import Rejection, judged


class Verdict(NamedTuple):
    """For both sides, `stacked`."""

    outliers: Array
    doubt: Array
    """The share that may be junk, and is kept."""


def reject_automatically(
    geom: FullGeometry,
    survey: Survey,
    weights: Pair,
    trusted: str | None,
    most: tuple[float, float],
) -> Rejection:
    """The survey must have each point's `NEIGHBOURS`. Under `most` of each side's weight goes."""
    xp, lowest, lists = namespace(survey.lowest), survey.lowest, survey.neighbours
    judge = partial(judged, survey=survey, weights=weights, trusted=trusted)
    marks = representatives(survey, weights)
    profiles, given = profiles_of(geom, marks, lowest), stacked(weights, 0)
    merged, standing = merge_copies(profiles, lists, lowest, given)

    distances = distances_to_measure(geom, marks, survey)
    threshold = find_threshold(geom, marks, distances, unstacked(merged, weights), lowest, most)
    remote = distances[ROWS] >= threshold.cut, distances[COLUMNS] >= threshold.cut
    shared = in_shared_cluster(geom, survey, weights, distances, remote, threshold)
    far = stacked(judge([remote[k] & ~shared[k] for k in SIDES]), False)

    rest = xp.where(far, 0.0, merged)
    gone = unstacked(rest == 0, weights)
    stale = [take_along(gone[1 - k], lists[k].indices) & ~gone[k][..., None] for k in SIDES]
    if any_awaited(xp.concat(stale, axis=1)):
        lists = tuple(geom.neighbours(NEIGHBOURS, SIDES, unstacked(rest, weights)))
        # A point whose only near partners were far is far too.
        cut = threshold.cut / SEPARATION + lowest
        alone = [~gone[k] & stale[k][:, :, 0] & (lists[k].costs[:, :, 0] >= cut) for k in SIDES]
        with_copies = far | take_along(stacked(alone, False), standing)
        far = stacked(judge(unstacked(with_copies, weights)), False)
        rest = xp.where(far, 0.0, merged)

    outliers, doubt = far, xp.zeros_like(given[:, :1])
    if 2 * min(geom.shape[1:]) >= FEW_POINTS:
        scores = score_points(geom, lists, profiles, lowest, unstacked(rest, weights))
        limits = convert(np.repeat(most, lowest.shape[0])[:, None], lowest)
        near, doubt = _near_outliers(scores, normalized(rest), trusted, limits)
        outliers = far | (take_along(near, standing) & (given > 0))
        outliers = xp.where(total(xp.where(outliers, given, 0.0)) < limits, outliers, far)

    masks = unstacked(outliers, weights)
    twice = _dropped_on_both_sides(masks, survey, xp.where(outliers, given, 0.0))
    doubt = xp.where(twice > 0, -twice, doubt)
    pooled = xp.concat(distances, axis=1)
    roomy = SEPARATION * largest(xp.where(pooled < math.inf, pooled, 0.0))
    return Rejection(
        masks,
        unstacked(
            _reported(survey, threshold, stacked(distances, 0), given, outliers, far), weights
        ),
        xp.minimum(threshold.cut, xp.maximum(threshold.far_cost, roomy)) + lowest,
        (doubt[: lowest.shape[0], :], doubt[lowest.shape[0] :, :]),
    )


def _near_outliers(scores: Scores, weights: Array, trusted: str | None, most: Array) -> Verdict:
    xp, counted, raw = namespace(weights), scores.counted, scores.raw
    size = total(as_counts(counted, raw))
    is_judged = 2 * xp.minimum(size, opposed(size)) >= FEW_POINTS
    if trusted is not None:
        of_a = arange(raw.shape[0], raw)[:, None] < raw.shape[0] // 2
        is_judged = is_judged & (of_a if trusted == "b" else ~of_a)
    in_own, valley = in_one_batch(
        valley_test, (scores.own, scores.sampled, most), (raw, counted, most)
    )
    outliers, doubt = sparse_part(scores.own, in_own, weights, trusted is not None)
    outliers = outliers & counted & is_judged

    # A group beyond a gap must lie beyond the other side's scores too, or both sides have it.
    floor = opposed(ranked(raw, counted & ~outliers).at([1 - SPIKE]))
    gap = gap_test(ranked(raw, counted), weights, floor, most, scores.is_high_dimensional)
    beyond_gap = (gap.evidence > PLAIN_EVIDENCE) & (raw > gap.cut) & (scores.least > floor)
    one_sided = (valley.evidence > PLAIN_EVIDENCE) & (opposed(valley.evidence) < EVIDENCE)
    beyond_valley = one_sided & scores.is_high_dimensional & (scores.least > valley.cut)
    outliers = outliers | (counted & is_judged & (beyond_gap | beyond_valley))

    spike = _spike(scores, counted & ~outliers, most, DOUBT if trusted else EVIDENCE)
    doubt = xp.where(is_judged, xp.maximum(doubt, spike.doubt), 0.0)
    return Verdict(outliers | (is_judged & spike.outliers), doubt)


def sparse_part(
    own: Array,
    valley: Valley,
    weights: Array,
    has_trusted: bool,
    largest_clutter: float = LARGE_SHARE,
) -> Verdict:
    """The points beyond the `valley` in the `own` scores, unless the other side has their like.

    Then they go only if they are few and very sparse, as clutter is, and no side is trusted.
    """
    xp, found = namespace(own), valley.evidence > EVIDENCE
    found = found | (opposed(found) & (valley.evidence > DOUBT))
    # Without a valley of its own, a side is cut as far above its median as the other is.
    beyond = own > xp.where(found, valley.cut, valley.middle + opposed(valley.cut - valley.middle))
    share = total(xp.where(beyond, weights, 0.0))
    shared = are_alike(share, opposed(share))
    clutter = found & (share < largest_clutter) & (valley.lead > math.log(CLUTTER_RATIO))
    goes = found & (~shared | (clutter & opposed(clutter) & (not has_trusted)))
    unsure = found & ~goes & (not has_trusted)
    return Verdict(goes & beyond, xp.where(unsure, share, 0.0))


def _spike(scores: Scores, kept: Array, most: Array, needed: float) -> Verdict:
    """The rank test on the raw or the local score, whichever has more evidence."""
    xp, local_score = namespace(kept), local_scores(scores, kept)
    # A shift, turn or scaling of a side only moves its own scores, so their medians are aligned.
    sampled = scores.sampled & kept
    aligned = scores.own - ranked(scores.own, sampled).at([0.5])
    raw, local, own = in_one_batch(
        rank_test, (scores.raw, kept), (local_score, kept), (aligned, sampled)
    )
    is_local = local.evidence > raw.evidence
    best = Spike(*(xp.where(is_local, x, y) for x, y in zip(local, raw, strict=True)))

    # A share near the limit is more likely the outer part of a wider sample.
    small = xp.maximum(raw.share, local.share) < xp.where(most > 0.5, most, 2 * LARGE_SHARE)
    agreed = xp.minimum(raw.evidence, local.evidence) > -DOUBT
    possible = small & (best.slope < MOST_SLOPE) & agreed & scores.is_high_dimensional
    goes = possible & (best.evidence > needed) & (raw.slope * local.slope < MOST_SLOPE**2)
    sparse = (xp.minimum(raw.evidence, own.evidence) > EVIDENCE) & (
        xp.maximum(raw.slope, own.slope) < MOST_SLOPE
    )
    unsure = ~goes & (
        (possible & (best.evidence > DOUBT)) | (small & sparse & (own.lead > math.log(SEPARATION)))
    )
    beyond = xp.where(is_local, local_score, scores.raw) > best.cut
    return Verdict(goes & kept & beyond, xp.where(unsure, best.share, 0.0))


def are_alike(first: Array, second: Array) -> Array:
    return (first < LIKE_WEIGHTS * second) & (second < LIKE_WEIGHTS * first)


def _dropped_on_both_sides(outliers: Pair, survey: Survey, dropped: Array) -> Array:
    """Each side's total of the `dropped` weights, if the two lie together and are alike."""
    xp, lists = namespace(survey.lowest), survey.neighbours
    paired = [take_along(outliers[1 - k], lists[k].indices[:, :, 0]) for k in SIDES]
    share, together = total(dropped), total(xp.where(stacked(paired, False), dropped, 0.0))
    both = are_alike(share, opposed(share)) & (xp.minimum(together, opposed(together)) > SPIKE)
    return xp.where(both, share, 0.0)


def _reported(
    survey: Survey,
    threshold: Threshold,
    distances: Array,
    weights: Array,
    outliers: Array,
    far: Array,
) -> Array:
    """The log of each least cost, with the outliers above the rest and the far ones on top."""
    xp, lowest = namespace(weights), survey.lowest
    unit = xp.concat([threshold.median_cost] * 2)
    costs = xp.where(far, distances, stacked([x - lowest for x in survey.nearest], 0))
    costs = xp.where(weights > 0, costs, 0.0)
    logs = xp.log(costs / unit + math.sqrt(rounding(unit)))
    known = xp.where(far, least(logs), logs)
    span = largest(known) - least(known) + 1
    return logs + span * (as_counts(outliers, span) + as_counts(far, span))
