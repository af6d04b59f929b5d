"""A first pass over the costs: each point's nearest partners, and a sample of all the pairs."""

import math
from typing import NamedTuple

import numpy as np

from .._backend.conversion import convert
from .._backend.dispatch import Array, namespace
from .._backend.ops import arange, clip_max, full, gather, largest, least, total
from .._backend.ordering import running_total, search_rows
from .base import ROWS
from .full import FullGeometry, nearest_costs, neighbours_among
from .passes import Neighbours
from .tuning import BIG_M_KINDS, BIG_M_RATIO, EVEN_SHARE, REPEATED_RATIO, SAMPLE_SIZE


class Survey(NamedTuple):
    nearest: tuple[Array, Array]
    """Each point's least cost to a point of positive weight: inf if it has no weight itself."""
    lowest: Array
    """What is taken off the costs to make them non-negative: 0, or their negative minimum."""
    valid: Array
    """Whether the problem is free of NaN and -inf."""
    neighbours: tuple[Neighbours, ...] = ()


def survey_costs(geom: FullGeometry, a: Array, b: Array, count: int = 0) -> Survey:
    """With a `count`, the same pass finds so many neighbours of each point."""
    xp = namespace(a)
    lists = tuple(neighbours_among(geom, count, a, b)) if count else ()
    rows, columns = (x.costs[:, :, 0] for x in lists) if count else nearest_costs(geom, a, b)
    valid = (least(rows) > -math.inf) & xp.isfinite(total(a) + total(b))
    return Survey((rows, columns), clip_max(least(rows), 0.0), valid, lists)


def even_survey(geom: FullGeometry) -> Survey:
    """The survey with every point present."""
    batch, m, n = geom.shape
    return geom.run(survey_costs, *(full((batch, size), 1, geom.like) for size in (m, n)))


# A lattice that is even in both directions and, being irrational, in step with no grid.
_ROW_LEVELS = (np.arange(SAMPLE_SIZE) + math.sqrt(0.2)) / SAMPLE_SIZE
_COLUMN_LEVELS = (np.arange(SAMPLE_SIZE) * (math.sqrt(5) - 1) / 2 + math.sqrt(0.1)) % 1

# Pairs are matched at random, so that the rows of sorted clusters also swap within their cluster.
_ORDER = np.random.default_rng(0).permutation(SAMPLE_SIZE).astype(np.int32)
_MATES = _ORDER[::-1][np.argsort(_ORDER)]


class CostSample(NamedTuple):
    """Pairs drawn by weight, and their costs less `Survey.lowest`: inf where forbidden."""

    rows: Array
    columns: Array
    costs: Array
    swapped: Array
    """The cost from each pair's row to the column of the `opposite` pair."""


def sample_costs(geom: FullGeometry, a: Array, b: Array, lowest: Array) -> CostSample:
    """The sample depends neither on points of no weight nor on the size of the problem."""
    xp = namespace(a)
    rows, columns = _draw(a, _ROW_LEVELS), _draw(b, _COLUMN_LEVELS)
    twice = xp.concat([rows, rows], axis=1), xp.concat([columns, opposite(columns)], axis=1)
    problems = arange(math.prod(twice[ROWS].shape), a) // (2 * SAMPLE_SIZE)
    costs = geom.costs_at(problems, *(xp.reshape(x, (-1,)) for x in twice))
    costs = xp.reshape(costs, twice[ROWS].shape) - lowest
    return CostSample(rows, columns, costs[:, :SAMPLE_SIZE], costs[:, SAMPLE_SIZE:])


def opposite(x: Array) -> Array:
    """For each pair of the sample, the entry of the pair that it swaps partners with."""
    return gather(x, convert(_MATES, x, keep_dtype=True), axis=1)


def without_big_m(costs: Array, kinds: int = BIG_M_KINDS) -> Array:
    """`costs` with inf for the huge values, of up to so many `kinds`. They must not set a scale."""
    xp = namespace(costs)
    ceiling = largest(rest := xp.where(costs < math.inf, costs, 0.0))
    for _ in range(kinds):
        # Those over half of the highest cost that is left stand or fall together.
        high = rest >= ceiling / 2
        below = largest(lower := xp.where(high, 0.0, rest))
        repeated = least(xp.where(high, rest, ceiling)) == ceiling
        huge = (BIG_M_RATIO * below < ceiling) | (repeated & (REPEATED_RATIO * below < ceiling))
        huge = huge & (below > 0)
        ceiling, rest = xp.where(huge, below, ceiling), xp.where(huge, lower, rest)
    return xp.where(costs > ceiling, math.inf, costs)


def _draw(weights: Array, levels: Array) -> Array:
    xp = namespace(weights)
    # A small even share lets the sample see the costs where one point has nearly all the weight.
    present = xp.astype(weights > 0, weights.dtype)
    rising = running_total(weights + EVEN_SHARE * present / total(present))
    drawn = search_rows(rising, convert(levels, weights) * rising[:, -1:])
    return clip_max(drawn, weights.shape[1] - 1)
