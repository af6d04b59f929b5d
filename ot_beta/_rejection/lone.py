"""Points whose spacing lies beyond a gap from all the others'."""

import math

from .._backend.conversion import convert
from .._backend.dispatch import Array, namespace
from .._backend.ops import least, ratio, total
from .._backend.ordering import distribution
from .._geometry.base import Neighbours
from .scores import spacing_of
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
    lists: Neighbours, weights: Array, lowest: Array, limits: tuple[float, float, float] = LONE
) -> Array:
    """By default only those so far apart that they need not be many enough to make a mode."""
    xp, spacing = namespace(weights), spacing_of(lists, lowest)
    if weights.shape[1] < FEWEST_POINTS:
        return weights < 0
    known = (spacing < math.inf) & (lists.costs[:, :, 0] - lowest > COPY_RATIO * spacing)
    logs, weights = xp.log(xp.where(known, spacing, 1.0)), xp.where(known, weights, 0.0)
    ranked = distribution(xp.where(weights > 0, logs, least(logs)), weights)
    quartiles = ranked.quantiles(convert([[0.249, 0.499, 0.749]], weights))
    centre, spread = (
        quartiles[:, 1:2],
        (quartiles[:, 2:] - quartiles[:, :1]) / 1.349,
    )  # As if normal.
    out, gap, share = limits
    values, gaps, shares = ranked.gaps()
    lone = (values > centre + out * spread) & (gaps > gap * spread) & (shares <= share)
    size = ratio(total(weights) ** 2, total(weights * weights))
    informed = (
        (ranked.mass > FEWEST_SCORED)
        & (size >= FEWEST_POINTS)
        & (values > centre + math.log(LONE_RATIO))
    )
    lone = lone & informed & (spread < LONE_WIDEST_SPREAD)
    return (weights > 0) & (logs >= least(xp.where(lone, values, math.inf)))


def snapped(mode: Array, lists: Neighbours, weights: Array, lowest: Array) -> Array:
    """The points of a `mode`, or those beyond a gap in the spacing if they weigh about as much."""
    xp = namespace(weights)
    apart = lone_points(lists, weights, lowest, MODE_APART)
    ours, theirs = (total(xp.where(mask, weights, 0.0)) for mask in (mode, apart))
    return xp.where(xp.abs(theirs - ours) < MODE_MISMATCH * ours, apart, mode)
