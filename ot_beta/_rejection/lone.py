"""Points whose spacing lies beyond a gap from all the others'."""

import math

from .._backend.conversion import convert
from .._backend.dispatch import Array, namespace
from .._backend.ops import as_counts, clip_min, least, total
from .._backend.ordering import distribution
from .both_sides import Vicinity
from .scores import effective_size
from .tuning import (
    COPY_RATIO,
    FEWEST_POINTS,
    FEWEST_SCORED,
    LONE,
    LONE_RATIO,
    LONE_WIDEST_SPREAD,
    MODE_APART,
    MODE_MISMATCH,
)


def lone_points(
    vicinity: Vicinity, weights: Array, limits: tuple[float, float, float] = LONE
) -> Array:
    """By default only those so far apart that they need not be many enough to make a mode."""
    xp, logs = namespace(weights), vicinity.log_spacing
    counted = (weights > 0) & (vicinity.costs[:, :, 0] > COPY_RATIO * vicinity.spacing)
    weights = weights * as_counts(counted, weights)
    ranked = distribution(xp.where(counted, logs, least(logs)), weights)
    quartiles = ranked.quantiles(convert([[0.249, 0.499, 0.749]], weights))
    centre = quartiles[:, 1:2]
    spread = (quartiles[:, 2:] - quartiles[:, :1]) / 1.349  # As if normal.
    out, gap, share = limits
    values, gaps, shares = ranked.gaps()
    beyond = centre + clip_min(out * spread, math.log(LONE_RATIO))
    lone = (values > beyond) & (gaps > gap * spread) & (shares <= share)
    informed = (ranked.mass > FEWEST_SCORED) & (effective_size(weights) >= FEWEST_POINTS)
    lone = lone & (informed & (spread < LONE_WIDEST_SPREAD))
    return counted & (logs >= least(xp.where(lone, values, math.inf)))


def snapped(mode: Array, vicinity: Vicinity, weights: Array) -> Array:
    """The points of a `mode`, or those beyond a gap in the spacing if they weigh about as much."""
    xp = namespace(weights)
    apart = lone_points(vicinity, weights, MODE_APART)
    ours, theirs = (total(xp.where(mask, weights, 0.0)) for mask in (mode, apart))
    return xp.where(xp.abs(theirs - ours) < MODE_MISMATCH * ours, apart, mode)
