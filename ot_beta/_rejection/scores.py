"""How much farther a point lies from its neighbours than they lie from theirs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._backend.conversion import convert
from .._backend.dispatch import Array, namespace, rounding
from .._backend.ops import arange, clip_max, largest, ratio, segment_sum, total
from .._backend.ordering import distribution, take_along
from .._geometry.base import SIDES, Neighbours
from .._solvers.problem import Pair
from .tuning import COPY_DEMAND, COPY_RATIO, CROWDING, DEMAND_FLOOR, LOCAL_SHARE, SPACING_NEIGHBOURS


class Scores(NamedTuple):
    values: Array
    weights: Array
    """0 for the points whose score is no evidence, such as those that have a copy."""


def score_points(lists: Sequence[Neighbours], weights: Pair, lowest: Array) -> list[Scores]:
    xp = namespace(lowest)
    costs = [x.costs - lowest[:, :, None] for x in lists]
    spacing = [spacing_of(x, lowest) for x in lists]
    known = [(x > 0) & (x < math.inf) for x in spacing]
    logs = [xp.log(xp.where(flags, x, 1.0)) for flags, x in zip(known, spacing, strict=True)]
    usable = [xp.where(flags, w, 0.0) for flags, w in zip(known, weights, strict=True)]
    shares = [_shares(costs[k], take_along(usable[1 - k], lists[k].indices)) for k in SIDES]

    def over_neighbours(x: Sequence[Array], side: int) -> Array:
        return xp.sum(shares[side] * take_along(x[1 - side], lists[side].indices), axis=2)

    demand = [
        _demand(lists[1 - k], weights[1 - k][:, :, None] * shares[1 - k], weights[k]) for k in SIDES
    ]
    counted = []
    for k in SIDES:
        wanted = take_along(demand[1 - k], lists[k].indices[:, :, 0])
        copied = (costs[k][:, :, 0] < COPY_RATIO * spacing[k]) & (wanted < COPY_DEMAND)
        counted.append(xp.where(copied | (xp.sum(shares[k], axis=2) == 0), 0.0, usable[k]))

    relative = [logs[k] - LOCAL_SHARE * over_neighbours(logs, k) for k in SIDES]
    levels = convert([[0.16, 0.5]], lowest)  # Of a normal law, one standard deviation apart.
    low = [distribution(x, w).quantiles(levels) for x, w in zip(relative, counted, strict=True)]
    spread = xp.minimum(*(x[:, 1:] - x[:, :1] for x in low))
    # Outliers of one kind all ask for the same few neighbours, and so give each other away.
    crowding = [xp.log(x + DEMAND_FLOOR) for x in demand]
    return [
        Scores(relative[k] + CROWDING * spread * over_neighbours(crowding, k), counted[k])
        for k in SIDES
    ]


def _shares(costs: Array, weights: Array) -> Array:
    """Each neighbour's say. It fades to 0 at the last, so that no tie there can matter."""
    xp = namespace(costs)
    finite = xp.where(costs < math.inf, costs, 0.0)
    say = xp.where(costs < math.inf, (largest(finite) - finite) * weights, 0.0)
    return ratio(say, total(say))


def _demand(lists: Neighbours, asked: Array, weights: Array) -> Array:
    """The weight that the other side asks of each point, over its own."""
    xp, (batch, size) = namespace(weights), weights.shape
    targets = lists.indices + size * arange(batch, weights)[:, None, None]
    sums = segment_sum(xp.reshape(asked, (-1,)), xp.reshape(targets, (-1,)), batch * size)
    return clip_max(ratio(xp.reshape(sums, (batch, size)), weights), 1 / rounding(weights))


def spacing_of(lists: Neighbours, lowest: Array) -> Array:
    """The nearest point is left out, since it may be the same row."""
    return namespace(lowest).mean(lists.costs[:, :, 1:SPACING_NEIGHBOURS], axis=2) - lowest
