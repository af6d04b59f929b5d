"""Near outliers: a second mode of one side's scores, which the other side's scores lack."""

import math

from .._backend.conversion import convert, numbers_to_device, numbers_to_host
from .._backend.dispatch import Array, any_or_traced, namespace
from .._backend.ops import as_counts, clip_max, clip_min, largest, least, ratio, total
from .._backend.ordering import Distribution, distribution, even_levels
from .both_sides import opposed
from .mixture import Mixture, fit_mixture
from .scores import Scores, effective_size
from .tuning import (
    CUT_SLACK,
    EVIDENCE,
    FEWEST_POINTS,
    FEWEST_SCORED,
    FIT_POINTS,
    HEAVIEST_MODE,
    HEAVY_MODE,
    NULL_POINTS,
    PLAIN_EVIDENCE,
    PLAIN_SEPARATION,
    SEPARATION,
    TESTED_PARTS,
    TRUSTED_RELIEF,
    UNLIKE_CENTRE,
    UNLIKE_SPREAD,
    WIDE_SPREAD,
)


def near_outliers(
    scores: Scores, weights: Array, trusted: str | None
) -> tuple[Array | None, Array]:
    """The outliers, if there may be any, and the scores in spreads above the good points' mean."""
    xp, values, counted = namespace(weights), scores.values, scores.weights > 0
    # The points that are no evidence go to the bottom, where no cut reaches them.
    ranked = distribution(xp.where(counted, values, least(values)), scores.weights)
    own, null = (ranked.quantiles(even_levels(k, weights)) for k in (FIT_POINTS, NULL_POINTS))
    summary = own, null, effective_size(scores.weights), ratio(ranked.mass, total(weights))
    own, null, size, scored = numbers_to_host(summary, weights)
    fit, informed, needed = _judged_fit(own, null, size, scored, trusted)
    may_be_mode = any_or_traced(needed < math.inf)

    fit, other, size, informed, needed = numbers_to_device(
        (fit, Mixture(*map(opposed, fit)), size, as_counts(informed, size), needed), weights
    )
    z = xp.where(informed > 0, (values - fit.centre) / fit.spread, values)
    standardized = xp.where(counted, z, 0.0)
    if not may_be_mode:
        return None, standardized
    believed = _evidence(fit, other, ranked) > needed
    return believed & counted & (values >= _cut(ranked, fit.share, size)), standardized


def _judged_fit(
    own: Array, null: Array, size: Array, scored: Array, trusted: str | None
) -> tuple[Mixture, Array, Array]:
    """The fit, whether enough points are `scored`, and the evidence that the mode would need."""
    xp, fit = namespace(size), fit_mixture(own, opposed(null))
    apart = _needed_separation(fit, Mixture(*map(opposed, fit))) - (
        TRUSTED_RELIEF if trusted else 0
    )
    informed = (scored > FEWEST_SCORED) & (xp.minimum(size, opposed(size)) >= FEWEST_POINTS)
    errors = xp.where(fit.separation > apart, EVIDENCE, xp.full_like(size, math.inf))
    errors = xp.where(fit.separation > PLAIN_SEPARATION, PLAIN_EVIDENCE, errors)
    needed = errors * xp.sqrt(1 / size + 1 / opposed(size))
    return fit, informed, xp.where(informed & (fit.share < HEAVIEST_MODE), needed, math.inf)


def _evidence(fit: Mixture, other: Mixture, judged: Distribution) -> Array:
    """By how much the top of the mode outweighs the other side there, in stabilized units."""
    xp = namespace(fit.share)
    parts = fit.share * convert([TESTED_PARTS], fit.share)
    z = (judged.quantiles(1 - parts) - fit.centre) / fit.spread
    cuts = other.centre + z * xp.minimum(fit.spread, other.spread)
    matched = opposed(ratio(judged.mass_from(opposed(cuts)), judged.mass))
    ours, theirs = (2 * xp.asin(xp.sqrt(clip_max(x, 1.0))) for x in (parts, matched))
    return largest(ours - theirs)


def _needed_separation(fit: Mixture, other: Mixture) -> Array:
    """The less alike the good scores of the two sides are, the more a mere tail can look like."""
    unlike = (
        (fit.spread, WIDE_SPREAD),
        (fit.share, HEAVY_MODE),
        (namespace(fit.spread).log(fit.spread / other.spread), UNLIKE_SPREAD),
        ((fit.centre - other.centre) / other.spread, UNLIKE_CENTRE),
    )
    return SEPARATION + sum(rate * clip_min(x - start, 0.0) for x, (start, rate) in unlike)


def _cut(judged: Distribution, share: Array, size: Array) -> Array:
    """Rejecting as much as the mode weighs, and not all that is odd, leaves a distance unbiased."""
    xp = namespace(share)
    values, gaps, shares = judged.gaps()
    miss = xp.abs(shares - share)
    gaps = xp.where(miss <= least(miss) + CUT_SLACK + 1 / size, gaps, 0.0)
    return least(xp.where((gaps > 0) & (gaps == largest(gaps)), values, math.inf))
