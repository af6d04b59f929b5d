"""Fit a side's scores as the other side's, moved and scaled, plus a second mode above them."""

import math
from typing import Any, NamedTuple

from .._backend.dispatch import Array, namespace, rounding
from .._backend.ops import as_counts, clip_max, clip_min, total
from .._backend.ordering import even_levels
from .._backend.transforms import repeat
from .tuning import (
    BANDWIDTH,
    FIRST_SHARE,
    FIT_STEPS,
    HEAVY_TAIL,
    NARROWEST_MODE,
    SHARED_SPREAD,
    UNIT_LEVELS,
    WIDEST_MODE,
    WIDEST_NULL,
)


class Mixture(NamedTuple):
    share: Array
    """The weight of the second mode."""
    centre: Array
    spread: Array
    """The mean and the standard deviation of the good scores."""
    separation: Array
    """How many spreads above the centre the second mode lies."""


def fit_mixture(scores: Array, null: Array) -> Mixture:
    """By expectation-maximization. Both arguments are even quantiles, in rising order."""
    xp = namespace(scores)
    x, origin, unit = _standardized(scores, WIDEST_MODE)
    shape, _, null_unit = _standardized(null, WIDEST_NULL)
    even = xp.ones_like(shape)
    null_mean, null_spread = _moments(shape, even)
    shape = (shape - null_mean) / null_spread * math.sqrt(1 - BANDWIDTH**2)
    null_spread = null_spread * null_unit / unit

    def maximized(odd: Array) -> tuple[Array, Array, Array, Array]:
        centre, spread = _moments(x, 1 - odd)
        mode, width = _moments(x, odd)
        spread = spread ** (1 - SHARED_SPREAD) * null_spread**SHARED_SPREAD
        return centre, spread, mode, xp.maximum(width, NARROWEST_MODE * spread)

    def step(_: Any, odd: Array) -> Array:
        centre, spread, mode, width = maximized(odd)
        z = (x - centre) / spread
        smoothed = xp.mean(_bell((z[:, :, None] - shape[:, None, :]) / BANDWIDTH), axis=2)
        good = (smoothed / BANDWIDTH + HEAVY_TAIL / (1 + z * z)) * total(1 - odd) / spread
        bad = xp.where(z > 0, _bell((x - mode) / width) * total(odd) / width, 0.0)
        return bad / (good + bad)

    first = as_counts(even_levels(x.shape[1], x) > 1 - FIRST_SHARE, x) + 0 * x
    odd = repeat(step, first, FIT_STEPS)
    centre, spread, mode, _ = maximized(odd)
    share = xp.mean(odd, axis=1, keepdims=True)
    return Mixture(share, origin + unit * centre, unit * spread, (mode - centre) / spread)


def _standardized(rising: Array, widest: float) -> tuple[Array, Array, Array]:
    low, high = (rising[:, int(level * rising.shape[1]), None] for level in UNIT_LEVELS)
    unit = high - low + rounding(rising)
    return clip_max(clip_min((rising - high) / unit, -WIDEST_NULL), widest), high, unit


def _moments(x: Array, weights: Array) -> tuple[Array, Array]:
    shares = weights / (total(weights) + rounding(x))
    mean = total(shares * x)
    return mean, namespace(x).sqrt(total(shares * (x - mean) ** 2)) + rounding(x)


def _bell(z: Array) -> Array:
    return namespace(z).exp(clip_min(z * z * -0.5, -60.0))  # Underflow is slow.
