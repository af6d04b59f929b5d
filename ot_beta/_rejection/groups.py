"""Three tests for a group of scores that stands apart above the rest.

Each gives its evidence, and the cut at which the group begins. Every distinct point counts once.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._backend.conversion import convert
from .._backend.dispatch import Array, namespace, rounding
from .._backend.ops import arange, as_counts, clip_max, clip_min, ratio, total
from .._backend.ordering import argsort, search_rows, take_along
from .tuning import GAP_SCALES, MOST_EVIDENT, NEAR, SEPARATION, SPIKE, VALLEY_DEPTH

_BINS = 32
_WIDTHS = np.array([1, 2, 4, 8])[:, None]
_STARTS = np.broadcast_to(np.arange(_BINS), (len(_WIDTHS), _BINS))
_ENDS = np.minimum(_STARTS + _WIDTHS, _BINS)
_EARLIER = np.tri(_BINS)


class Ranked(NamedTuple):
    """Each side's scores in rising order, and then inf for the points that do not count."""

    order: Array
    values: Array
    count: Array

    def at(self, levels: Any) -> Array:
        """The quantiles. No level falls just between two points, where rounding would decide."""
        xp = namespace(self.count)
        levels = convert([levels], self.count) if isinstance(levels, list) else levels
        ranks = xp.astype(levels * self.count * (1 - 1e-5), self.order.dtype)
        return take_along(self.values, ranks)

    def under(self, cuts: Array) -> Array:
        """How many scores are at most each of `cuts`."""
        return namespace(cuts).minimum(as_counts(search_rows(self.values, cuts), cuts), self.count)


def ranked(scores: Array, counted: Array) -> Ranked:
    scores = namespace(scores).where(counted, scores, math.inf)
    order = argsort(scores)
    return Ranked(order, take_along(scores, order), total(as_counts(counted, scores)))


Found = TypeVar("Found", "Valley", "Spike")


def in_one_batch(test: Callable[..., Found], *calls: Sequence[Array]) -> list[Found]:
    """`test` of each list of arguments. In their joint batch the sides are still the two halves."""
    xp, count = namespace(calls[0][0]), len(calls)
    joint = (xp.stack(x, axis=1) for x in zip(*calls, strict=True))
    found = test(*(xp.reshape(x, (-1, x.shape[2])) for x in joint))
    return [type(found)(*(x[k::count, :] for x in found)) for k in range(count)]


def _best(evidence: Array, *others: Array) -> list[Array]:
    best = namespace(evidence).argmax(evidence, axis=1, keepdims=True)
    return [take_along(x, best) for x in (evidence, *others)]


class Valley(NamedTuple):
    evidence: Array
    cut: Array
    lead: Array
    """How far the median of the group lies above the `middle`."""
    middle: Array
    """The score that no group reaches down to: by default, the median."""


def valley_test(values: Array, counted: Array, most: Array) -> Valley:
    """A window that holds fewer scores than a window on each side of it does.

    Windows of several widths are tried, after Dümbgen and Walther (2008). Anscombe's transform
    gives each count a standard error of 1/2. The group is under the share `most` of the points.
    """
    xp, shape, scores = namespace(most), (most.shape[0], -1), ranked(values, counted)
    marks = scores.at(xp.concat([(1 - most) / 2, 1 - most, xp.ones_like(most)], axis=1))
    low, middle = marks[:, :1], marks[:, 1:2]
    width = (marks[:, 2:] - low) * ((1 + 1e-5) / _BINS)
    starts, ends = (low + width * convert(x.reshape(1, -1), most) for x in (_STARTS, _ENDS))
    counts = xp.reshape(scores.under(ends) - scores.under(starts), (-1, 1, _BINS))
    earlier = convert(_EARLIER, most)
    peaks = xp.minimum(xp.max(counts * earlier, axis=2), xp.max(counts * earlier.T, axis=2))
    counts, peaks, cuts = xp.reshape(counts, shape), xp.reshape(peaks, shape), (starts + ends) / 2
    evidence = xp.sqrt(2 * peaks + 0.75) - xp.sqrt(2 * counts + 0.75)
    leads = scores.at((1 + ratio(scores.under(cuts), scores.count)) / 2) - middle
    valid = (cuts > middle) & (leads > math.log(SEPARATION)) & (peaks > VALLEY_DEPTH * counts)
    return Valley._make([*_best(xp.where(valid, evidence, 0.0), cuts, leads), middle])


class Gap(NamedTuple):
    evidence: Array
    cut: Array


def gap_test(
    scores: Ranked, weights: Array, floor: Array, most: Array, is_high_dimensional: Array
) -> Gap:
    """A gap above `floor` that is too wide for an exponential tail.

    In such a tail, the gap under the top k scores times k is exponential, with the tail's own
    scale. The evidence is minus the log of that gap's p-value. A point with many copies counts as
    up to three.
    """
    xp, values = namespace(most), scores.values
    below = xp.roll(values, 1, axis=1)
    beyond = scores.count - as_counts(arange(values.shape[1], values), values)
    heavier = clip_max(clip_min(take_along(weights, scores.order) * scores.count, 1.0), 3.0)
    middle, bulk = scores.at(1 - most), most * scores.count
    gaps, scale = values - xp.maximum(below, floor), (below - middle) / xp.log(bulk / (beyond + 1))
    # The steps between the tied scores of a lattice are no gaps, unless the distance doubles.
    is_tied = middle - scores.at((1 - most) / 2) < math.sqrt(rounding(most))
    least_gap = clip_max(GAP_SCALES * scale, math.log(SEPARATION))
    least_gap = xp.where(is_tied, 2 * math.log(SEPARATION), least_gap)
    # In few dimensions the last points of a clean tail lie far apart, so a gap counts for half.
    scale = xp.where(is_high_dimensional, scale, 2 * scale)
    valid = (beyond > 0) & (beyond + 1 < bulk) & (gaps > least_gap)
    evidence = gaps * (beyond - 1 + heavier) / clip_min(scale, rounding(most))
    return Gap(*_best(xp.where(valid, evidence, 0.0), values - gaps / 2))


class Spike(NamedTuple):
    evidence: Array
    slope: Array
    """The density of the p-values just above the spike, over that in the middle."""
    share: Array
    """Storey's estimate of the share of junk."""
    cut: Array
    lead: Array
    """How far the score at the edge of the spike lies above the other side's."""


def rank_test(values: Array, counted: Array) -> Spike:
    """A score's p-value is the share of the other side's scores that are higher.

    Junk makes a spike at 0 over a flat rest, and drift makes a slope (Bates et al., 2023). The
    evidence compares two shares, each after the arcsine transform.
    """
    xp, scores = namespace(values), ranked(values, counted)
    own = scores.at([1 - SPIKE, 0.75, 0.25])
    thresholds = opposed(own)
    above = 1 - ratio(scores.under(thresholds), scores.count)
    spike, quarter, most = (above[:, k : k + 1] for k in range(3))
    variance = 1 / clip_max(scores.count, MOST_EVIDENT)
    excess = 2 * (xp.asin(xp.sqrt(spike)) - math.asin(math.sqrt(SPIKE)))
    # A few points are added, so that a small sample does not look flat by chance.
    shoulder = quarter - spike + NEAR * variance
    slope = shoulder / (0.25 - SPIKE) / clip_min(2 * (most - quarter), rounding(spike))
    share = clip_min(xp.maximum((spike - SPIKE) / (1 - SPIKE), (quarter - 0.25) / 0.75), 0.0)
    evidence = excess / xp.sqrt(variance + opposed(variance))
    return Spike(evidence, slope, share, scores.at(1 - share), own[:, :1] - thresholds[:, :1])


def opposed(x: Array) -> Array:
    """For each side of each problem, what `x` has for the other side."""
    return namespace(x).roll(x, x.shape[0] // 2, axis=0)
