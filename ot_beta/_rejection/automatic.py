"""The automatic rule: from what cost on is a point an outlier?

A point is judged by its least cost to the other side, as in the paper's Definition 1. Every
quantity is a multiple of the costs themselves, so their unit does not matter.
"""

import math

import numpy as np

from .._backend.conversion import convert
from .._backend.dispatch import Array, any_or_traced, namespace
from .._backend.ops import clip_max, largest, search_rows, sort, total
from .._geometry.cost_sample import CostSample, quantiles
from .._geometry.survey import Survey

_NEAREST_MULTIPLE = 5.0  # No fence is nearer than this many times the usual least cost.
_WIDEST = 10.0  # The most by which long tails can push the fence out.
_MODE_WIDTH = 1.5  # A second mode is sought in windows whose ends are in this ratio,
_MODE_STARTS = 0.6 * 1.1 ** np.arange(32)  # which start at these multiples of the first fence,
_MODE_EVIDENCE = 3.0  # and must outnumber the window below by up to so many standard errors.
_FEW_POINTS = 4.0  # Among k points, the fence is wider by the share _FEW_POINTS / k.
_FAINT = 0.25  # A tail is faint if it costs under this share of one heaviest point at the fence,
_GAP = 4.0  # and its least costs do not jump by this factor there.
_EARLY_STOP_MULTIPLE = 20.0


def fence(survey: Survey, sample: CostSample, a: Array, b: Array) -> tuple[Array, Array]:
    """The `outlier_cost` for a refit, and the one for an early stop.

    A refit rejects just the points whose least cost is at or past its fence. An early stop also
    rejects points well short of its own, and so is given all the room that there is.
    """
    xp = namespace(a)
    rows, columns = (x - survey.lowest for x in survey.nearest)
    nearest = xp.concat([rows, columns], axis=1)
    counted = (sample.costs > 0) & (sample.costs < math.inf)
    quartile, typical = quantiles(sample.costs, counted, 0.25, 0.5)
    usual = xp.maximum(_median_at(rows, sample.rows), _median_at(columns, sample.columns))
    # With no positive cost in sight any scale will do.
    typical = xp.where(typical > 0, typical, xp.where(usual > 0, usual, 1.0))
    first = xp.maximum(typical, _NEAREST_MULTIPLE * usual)

    # Costs vary widely in low dimension, and there the tails of clean data reach past the first
    # fence. Follow them, but not across a gap.
    ratio = typical / xp.where(quartile > 0, quartile, typical)
    stretch = clip_max(ratio * ratio, _WIDEST)
    tail = largest(xp.where(nearest < first, nearest, 0.0))
    wide = xp.maximum(first, stretch * xp.minimum(tail, typical))
    # A few costs say little. This also keeps a point at just the median cost, as on a small grid.
    wide = wide * (1 + _FEW_POINTS / total(xp.astype(nearest < math.inf, nearest.dtype)))

    # Where tails are short, a crowd is less likely to be chance.
    evidence = clip_max(1 + stretch / 2, _MODE_EVIDENCE)
    refit = xp.minimum(wide, _second_mode(nearest, first, evidence))
    refit = _past_faint_tail(refit, nearest, xp.concat([a / largest(a), b / largest(b)], axis=1))
    early = xp.maximum(_EARLY_STOP_MULTIPLE * typical, refit)
    return refit + survey.lowest, xp.minimum(_least_from(refit, nearest), early) + survey.lowest


def _least_from(start: Array, costs: Array) -> Array:
    return -largest(namespace(costs).where(costs >= start, -costs, -math.inf))


def _past_faint_tail(cost: Array, nearest: Array, weights: Array) -> Array:
    """`cost`, or a higher one if all that lies beyond it is a histogram's fading tail."""
    xp = namespace(nearest)
    finite = xp.where(nearest < math.inf, nearest, 0.0)
    faint = total(xp.where(finite >= cost, weights * finite, 0.0)) < _FAINT * cost
    joined = _least_from(cost, nearest) < _GAP * largest(xp.where(finite < cost, finite, 0.0))
    return xp.where(faint & joined, 2 * largest(finite), cost)


def _median_at(nearest: Array, drawn: Array) -> Array:
    values = namespace(nearest).take_along_axis(nearest, drawn[:, ::3], axis=1)
    return quantiles(values, values < math.inf, 0.5)[0]


def _second_mode(nearest: Array, first: Array, needed: Array) -> Array:
    """The valley before a crowd of far points, or inf. A clean tail only thins out."""
    xp = namespace(nearest)
    starts = first * convert(_MODE_STARTS, first)
    if not any_or_traced(nearest >= starts[:, :1]):
        return first + math.inf
    ordered = sort(nearest)
    before, at, after = (
        xp.astype(search_rows(ordered, starts * factor), nearest.dtype)
        for factor in (1 / _MODE_WIDTH, 1.0, _MODE_WIDTH)
    )
    crowd, valley = after - at, at - before
    evidence = (crowd - valley) / xp.sqrt(crowd + valley + 1)
    best = largest(evidence)
    start = -largest(xp.where(evidence == best, -starts, -math.inf))
    return xp.where(best > needed, start / _MODE_WIDTH**0.5, math.inf)
