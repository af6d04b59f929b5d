"""Near outliers: a second mode of one side's scores, which the other side's scores lack."""

import math
from collections.abc import Sequence

from .._backend.conversion import convert
from .._backend.dispatch import Array, namespace
from .._backend.ops import clip_max, clip_min, largest, least, ratio, total
from .._backend.ordering import Distribution, distribution, even_levels
from .._geometry.base import ROWS, SIDES
from .._solvers.problem import Pair
from .mixture import Mixture, fit_mixture
from .scores import Scores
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
    scores: Sequence[Scores], weights: Pair, trusted: str | None
) -> tuple[list[Array], list[Array]]:
    """Each side's outliers, and its scores in spreads above the mean of its good points."""
    xp, like = namespace(weights[ROWS]), weights[ROWS]
    batch = like.shape[0]
    if min(w.shape[1] for w in weights) < FEWEST_POINTS:
        return [w < 0 for w in weights], [xp.where(w > 0, x, 0.0) for x, w in scores]
    # The points that are no evidence go to the bottom, where no cut reaches them.
    ranked = [distribution(xp.where(w > 0, x, least(x)), w) for x, w in scores]
    own = xp.concat([x.quantiles(even_levels(FIT_POINTS, like)) for x in ranked])
    null = xp.concat([x.quantiles(even_levels(NULL_POINTS, like)) for x in ranked[::-1]])
    both = fit_mixture(own, null)
    fits = [Mixture(*(x[k * batch : (k + 1) * batch, :] for x in both)) for k in SIDES]
    sizes = [ratio(total(w) ** 2, total(w * w)) for _, w in scores]

    outliers, standardized = [], []
    for k in SIDES:
        fit, other, judged = fits[k], fits[1 - k], ranked[k]
        evidence = _evidence(fit, other, judged, ranked[1 - k]) / xp.sqrt(
            1 / sizes[0] + 1 / sizes[1]
        )
        needed = _needed_separation(fit, other) - (TRUSTED_RELIEF if trusted else 0.0)
        plain = (evidence > PLAIN_EVIDENCE) & (fit.separation > PLAIN_SEPARATION)
        believed = plain | ((evidence > EVIDENCE) & (fit.separation > needed))
        cut = xp.where(
            believed & (fit.share < HEAVIEST_MODE), _cut(judged, fit.share, sizes[k]), math.inf
        )
        informed = (judged.mass > FEWEST_SCORED * total(weights[k])) & (
            xp.minimum(*sizes) >= FEWEST_POINTS
        )
        values, counted = scores[k].values, scores[k].weights > 0
        outliers.append(informed & counted & (values >= cut))
        z = xp.where(informed, (values - fit.centre) / fit.spread, values)
        standardized.append(xp.where(counted, z, 0.0))
    return outliers, standardized


def _evidence(fit: Mixture, other: Mixture, judged: Distribution, reference: Distribution) -> Array:
    """By how much the top of the mode outweighs the other side there, in stabilized units."""
    xp = namespace(fit.share)
    parts = fit.share * convert([TESTED_PARTS], fit.share)
    z = (judged.quantiles(1 - parts) - fit.centre) / fit.spread
    cuts = other.centre + z * xp.minimum(fit.spread, other.spread)
    matched = ratio(reference.mass_from(cuts), reference.mass)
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
