"""Step 3. Tests for a group of scores that stands apart above the rest.

Every distinct point counts once. An argument named `rising` holds scores in rising order.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._geometry.base import SIDES
from . import tuning
from .flags import Limits
from .scores import OwnScores, Scores, local_scores, quantile

_APART = math.log(tuning.SEPARATION)  # Scores are logarithms.
_PLAIN_EVIDENCE = 2 * tuning.DOUBT  # Drift can make a gap or a valley in the raw scores.
_BINS = 32
_STARTS = np.tile(np.arange(_BINS), (4, 1))
_ENDS = np.minimum(_STARTS + np.array([[1], [2], [4], [8]]), _BINS)


class Finding(NamedTuple):
    """What a test finds on each side."""

    outliers: Sequence[np.ndarray]
    unsure: Sequence[float] = (0.0, 0.0)
    """The share that has some evidence against it, and is kept."""


class Part(NamedTuple):
    """A side's points whose own scores are above the `cut`."""

    cut: float = math.inf
    is_sure: bool = False


def sparse_parts(
    own: Sequence[OwnScores], limits: Limits, largest_clutter: float = tuning.LARGE_SHARE
) -> Finding:
    """The points whose `own` scores lie beyond a valley, or in a bump above a fence.

    Weak evidence on one side is enough if the other side has strong evidence.
    """
    rising, nothing = (
        [np.sort(x.values[x.sampled]) for x in own],
        [x.values < -math.inf for x in own],
    )
    if min(map(len, rising)) < tuning.FEW_POINTS:
        return Finding(nothing)
    cuts, shares, is_sure = [math.inf, math.inf], [0.0, 0.0], False
    for k, bump in enumerate(_bumps(rising)):
        is_line = own[k].dimension < 1.3  # Wide gaps come by chance there.
        evidence, cut = valley_test(rising[k], limits.most[k])
        is_valley = evidence > (tuning.EVIDENCE if is_line else tuning.DOUBT)
        valley = Part(cut, evidence > tuning.EVIDENCE) if is_valley else Part()
        parts = [valley] if is_line else [valley, bump]
        cut = min(part.cut for part in parts)
        if (share := np.count_nonzero(rising[k] > cut) / len(rising[k])) < limits.most_near[k]:
            is_sure |= any(part.is_sure for part in parts)
            cuts[k], shares[k] = (cut, share) if limits.judged[k] else (math.inf, 0.0)
    if max(shares) < 2 * min(shares):
        # Both sides have a sparse part. Clutter is a small one, and is very sparse.
        lead = min(quantile(rising[k], 1 - shares[k] / 2) - quantile(rising[k], 0.5) for k in SIDES)
        if lead < math.log(tuning.CLUTTER_RATIO) or min(shares) > largest_clutter:
            return Finding(nothing)
    return (
        Finding([own[k].values > cuts[k] for k in SIDES]) if is_sure else Finding(nothing, shares)
    )


def _bumps(rising: Sequence[np.ndarray]) -> Iterator[Part]:
    """Both sides get the fence of the wider one, so that neither is judged by a narrow sample."""
    fence = max(tuning.FENCE * max(map(_deviation, rising)), _APART)
    cuts = [quantile(x, 0.5) + fence for x in rising]
    excess = [x[x > cut] - cut for x, cut in zip(rising, cuts, strict=True)]
    variations = [bump_test(excess[k], fence, len(rising[k])) for k in SIDES]
    tails, (sure, likely) = [len(excess[k]) / len(rising[k]) for k in SIDES], tuning.VARIATION
    for k in SIDES:
        # A bump is chance if the other side has an ordinary tail of about its size.
        is_matched = variations[1 - k] >= likely and 2 * tails[1 - k] > tails[k]
        is_lone = _surplus(tails[k], tails[1 - k], rising) > tuning.EVIDENCE
        is_bump = variations[k] < likely and not is_matched
        yield Part(cuts[k], is_lone or variations[k] < sure) if is_bump else Part()


def beyond_gaps(
    scores: Sequence[Scores], kept: Sequence[np.ndarray], limits: Limits, is_high_dimensional: bool
) -> Finding:
    """The points beyond a gap in the raw scores, or beyond a valley that only their side has."""
    raw = [np.sort(x.raw[x.counted]) for x in scores]
    valleys = [valley_test(raw[k], limits.most[k]) for k in SIDES if is_high_dimensional]
    outliers = []
    for k, side in enumerate(scores):
        # The group must lie beyond the other side's scores too.
        floor = quantile(np.sort(scores[1 - k].raw[kept[1 - k]]), 1 - tuning.SPIKE)
        cut = gap_test(side, floor, limits.most[k], is_high_dimensional)
        beyond = (side.raw > cut) & (side.least > floor)
        has_valley = is_high_dimensional and valleys[k].evidence > _PLAIN_EVIDENCE
        if has_valley and valleys[1 - k].evidence < tuning.EVIDENCE:
            beyond |= side.least > valleys[k].cut
        outliers.append(beyond & side.counted & limits.judged[k])
    return Finding(outliers)


def spikes(
    scores: Sequence[Scores], kept: Sequence[np.ndarray], limits: Limits, floor: float
) -> Finding:
    """The rank test on the raw or the local scores of the `kept`, whichever has more evidence.

    It takes only points whose least score is above the `floor`.
    """
    outliers, unsure = [np.zeros_like(x) for x in kept], [0.0, 0.0]
    high = [kept[k] & (scores[k].least > floor) for k in SIDES]
    if min(map(np.count_nonzero, kept)) < tuning.NEAR or not any(x.any() for x in high):
        return Finding(outliers)
    raw, local = [x.raw for x in scores], local_scores(scores, kept)
    rising_raw, rising_local = ([np.sort(x[k][kept[k]]) for k in SIDES] for x in (raw, local))
    for k in SIDES:
        by_raw, by_local = (rank_test(x[k], x[1 - k]) for x in (rising_raw, rising_local))
        best, values = (by_local, local) if by_local.evidence > by_raw.evidence else (by_raw, raw)
        is_small = max(by_raw.share, by_local.share) < limits.most_near[k]
        agree = min(by_raw.evidence, by_local.evidence) > -tuning.DOUBT
        if not (limits.judged[k] and is_small and agree and best.slope < tuning.MOST_SLOPE):
            continue
        both_are_flat = by_raw.slope * by_local.slope < tuning.MOST_SLOPE**2
        needed = tuning.EVIDENCE if all(limits.judged) else tuning.DOUBT
        if both_are_flat and best.evidence > needed:
            outliers[k] = high[k] & (values[k] > best.cut)
            if len(rising_raw[k]) >= 2 * len(rising_raw[1 - k]):
                # A smaller side may have a class in fewer points than a raw score takes in.
                outliers[k] &= scores[k].least > quantile(rising_raw[k], 0.5)
        elif best.evidence > tuning.DOUBT:
            unsure[k] = min(best.share, high[k].sum() / kept[k].sum())
    return Finding(outliers, unsure)


def _deviation(rising: np.ndarray) -> float:
    """The bulk's standard deviation, from below or from above: either may have a second mode."""
    middle = quantile(rising, 0.5)
    return min(middle - quantile(rising, 0.16), (quantile(rising, 0.75) - middle) / 0.67)


def _surplus(share: float, other: float, samples: Sequence[np.ndarray]) -> float:
    """By how many standard errors one sample's `share` exceeds the `other`, after the arcsine."""
    variance = sum(1 / min(len(x), tuning.MOST_EVIDENT) for x in samples)
    return 2 * (math.asin(math.sqrt(share)) - math.asin(math.sqrt(other))) / math.sqrt(variance)


def bump_test(excess: np.ndarray, fence: float, size: int) -> float:
    """The coefficient of variation of the `excess` over the `fence`, or inf if it is no bump.

    A clean tail decays from the fence, with a coefficient near 1. Clutter lies well above it.
    """
    if len(excess) < max(8, size / 50) or quantile(excess, 0.5) <= fence / 2:
        return math.inf
    return excess.std() / excess.mean() + 1 / len(excess)  # That of a few scores is too low.


class Valley(NamedTuple):
    evidence: float
    cut: float


def valley_test(rising: np.ndarray, most: float) -> Valley:
    """A window that holds under half as many scores as a window on each side of it does.

    Windows of several widths are tried, after Dümbgen and Walther (2008). Anscombe's transform
    gives each count a standard error of 1/2. The group is under the share `most` of the points.
    """
    low, middle, size = quantile(rising, (1 - most) / 2), quantile(rising, 1 - most), len(rising)
    if rising[-1] - middle <= _APART:
        return Valley(0.0, math.inf)
    width = (rising[-1] - low) * (1 + 1e-5) / _BINS
    under = rising.searchsorted(low + width * np.arange(_BINS + 1), "right")
    counts = under[_ENDS] - under[_STARTS]
    before = np.maximum.accumulate(counts, axis=1)
    after = np.maximum.accumulate(counts[:, ::-1], axis=1)[:, ::-1]
    peaks, cuts = np.minimum(before, after), low + width * (_STARTS + _ENDS) / 2
    medians = rising[(rising.searchsorted(cuts, "right") + size - 1) // 2]
    valid = (cuts > middle) & (medians - middle > _APART) & (peaks > 2 * counts)
    evidence = valid * (np.sqrt(2 * peaks + 0.75) - np.sqrt(2 * counts + 0.75))
    return Valley(evidence.max(), cuts.flat[evidence.argmax()])


def gap_test(side: Scores, floor: float, most: float, is_high_dimensional: bool) -> float:
    """The middle of a gap in the raw scores, above `floor`, that no exponential tail has; or inf.

    In such a tail, the gap under the top k scores times k is exponential, with the tail's own
    scale. The evidence is minus the log of that gap's p-value. A point with many copies counts as
    up to three.
    """
    order = np.flatnonzero(side.counted)[side.raw[side.counted].argsort()]
    rising, size = side.raw[order], len(order)
    middle, rounding = quantile(rising, 1 - most), float(np.finfo(rising.dtype).eps)
    beyond = np.arange(math.ceil(most * size) - 2, 0, -1)
    above, below = rising[size - beyond], rising[size - beyond - 1]
    gaps = above - np.maximum(below, floor)
    scales = np.maximum((below - middle) / np.log(most * size / (beyond + 1)), rounding)
    least_gap = _APART * np.minimum(scales, 1)
    if middle - quantile(rising, (1 - most) / 2) < math.sqrt(rounding):
        # The steps between the tied scores of a lattice are no gaps, unless the distance doubles.
        least_gap = 2 * _APART
    copies = np.clip(side.weights[order[size - beyond]] * size, 1, 3)
    evidence = (gaps > least_gap) * gaps * (beyond - 1 + copies) / scales
    # In few dimensions the last points of a clean tail lie far apart, so a gap counts for half.
    if evidence.max(initial=0) <= _PLAIN_EVIDENCE * (1 if is_high_dimensional else 2):
        return math.inf
    return (above - gaps / 2)[evidence.argmax()]


class Spike(NamedTuple):
    evidence: float
    slope: float
    """The density of the p-values just above the spike, over that in the middle."""
    share: float
    """Storey's estimate of the share of junk."""
    cut: float


def rank_test(rising: np.ndarray, others: np.ndarray) -> Spike:
    """A score's p-value is the share of the `others` that are higher.

    Junk makes a spike at 0 over a flat rest, and drift makes a slope (Bates et al., 2023).
    """
    thresholds = [quantile(others, 1 - p) for p in (tuning.SPIKE, 0.25, 0.75)]
    spike, quarter, most = (1 - rising.searchsorted(thresholds, "right") / len(rising)).tolist()
    # A few points are added, so that a small sample does not look flat by chance.
    added = tuning.NEAR / min(len(rising), tuning.MOST_EVIDENT)
    shoulder = (quarter - spike + added) / (0.25 - tuning.SPIKE)
    slope = shoulder / (2 * (most - quarter)) if most > quarter else math.inf
    share = max((spike - tuning.SPIKE) / (1 - tuning.SPIKE), (quarter - 0.25) / 0.75, 0)
    evidence = _surplus(spike, tuning.SPIKE, (rising, others))
    return Spike(evidence, slope, share, quantile(rising, 1 - share))
