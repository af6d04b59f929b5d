"""How much farther a point lies from its neighbours than they lie from theirs."""

import math
from typing import NamedTuple

from .._backend.conversion import convert
from .._backend.dispatch import Array, namespace, rounding
from .._backend.ops import as_counts, clip_max, clip_min, largest, ratio, segment_sum, total
from .._backend.ordering import distribution
from .both_sides import Vicinity, opposed
from .tuning import COPY_DEMAND, COPY_RATIO, CROWDING, DEMAND_FLOOR, LOCAL_SHARE


class Scores(NamedTuple):
    values: Array
    weights: Array
    """0 for the points whose score is no evidence, such as those that have a copy."""


def score_points(vicinity: Vicinity, weights: Array) -> Scores:
    xp, logs = namespace(weights), vicinity.log_spacing
    usable = weights * as_counts(vicinity.known, weights)
    shares = _shares(vicinity.costs, vicinity.of_partners(usable))

    def over_neighbours(x: Array) -> Array:
        return xp.sum(shares * vicinity.of_partners(x), axis=2)

    demand = _demand(vicinity, weights[:, :, None] * shares, weights)
    wanted = vicinity.of_partners(demand, 1)[:, :, 0]
    copied = (vicinity.costs[:, :, 0] < COPY_RATIO * vicinity.spacing) & (wanted < COPY_DEMAND)
    counted = xp.where(copied | (xp.sum(shares, axis=2) == 0), 0.0, usable)

    relative = logs - LOCAL_SHARE * over_neighbours(logs)
    levels = convert([[0.16, 0.5]], weights)  # Of a normal law, one standard deviation apart.
    low = distribution(relative, counted).quantiles(levels)
    spread = low[:, 1:] - low[:, :1]
    # Outliers of one kind all ask for the same few neighbours, and so give each other away.
    crowding = over_neighbours(xp.log(demand + DEMAND_FLOOR))
    return Scores(relative + CROWDING * xp.minimum(spread, opposed(spread)) * crowding, counted)


def _shares(costs: Array, weights: Array) -> Array:
    """Each neighbour's say. It fades to 0 at the last, so that no tie there can matter."""
    xp = namespace(costs)
    say = clip_min(largest(xp.where(costs < math.inf, costs, 0.0)) - costs, 0.0) * weights
    return ratio(say, total(say))


def _demand(vicinity: Vicinity, asked: Array, weights: Array) -> Array:
    """The weight that the other side asks of each point, over its own."""
    xp = namespace(weights)
    asked, targets = (xp.reshape(x, (-1,)) for x in (asked, vicinity.partners))
    sums = xp.reshape(segment_sum(asked, targets, math.prod(weights.shape)), weights.shape)
    return clip_max(ratio(sums, weights), 1 / rounding(weights))


def effective_size(weights: Array) -> Array:
    """The number of even weights that would tell as much."""
    return ratio(total(weights) ** 2, total(weights * weights))
