"""Both sides as one batch of 2B, padded with points of no weight, so that each is judged alike."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._backend.dispatch import Array, namespace
from .._backend.ops import arange, full, gather
from .._geometry.base import COLUMNS, ROWS, Neighbours
from .._solvers.problem import Pair
from .tuning import SPACING_NEIGHBOURS


class Vicinity(NamedTuple):
    """Each point's nearest points of the other side."""

    partners: Array
    """Their places in a flattened array of all points."""
    costs: Array
    spacing: Array
    """The mean of the first few costs. The least is left out, since it may be to the same row."""
    log_spacing: Array
    """0 where it is not `known`."""
    known: Array

    def of_partners(self, x: Array, count: int | None = None) -> Array:
        """The entries of `x` of each point's partners, or of its nearest `count`."""
        xp, places = namespace(x), self.partners[:, :, :count]
        return xp.reshape(gather(xp.reshape(x, (-1,)), xp.reshape(places, (-1,))), places.shape)


def vicinity_of(lists: Sequence[Neighbours], lowest: Array) -> Vicinity:
    xp, costs = namespace(lowest), stacked([x.costs - lowest[:, :, None] for x in lists], math.inf)
    count, size, _ = costs.shape
    starts = opposed(size * arange(count, lowest))[:, None, None]
    spacing = xp.mean(costs[:, :, 1:SPACING_NEIGHBOURS], axis=2)
    known = (spacing > 0) & (spacing < math.inf)
    logs = xp.log(xp.where(known, spacing, 1.0))
    return Vicinity(stacked([x.indices for x in lists], 0) + starts, costs, spacing, logs, known)


def stacked(sides: Sequence[Array], filling: Any) -> Array:
    xp, size, padded = namespace(sides[ROWS]), max(x.shape[1] for x in sides), []
    for x in sides:
        shape = x.shape[0], size - x.shape[1], *x.shape[2:]
        padded.append(xp.concat([x, full(shape, filling, x)], axis=1) if shape[1] else x)
    return xp.concat(padded)


def unstacked(x: Array, like: Pair) -> Pair:
    (batch, m), n = like[ROWS].shape, like[COLUMNS].shape[1]
    return x[:batch, :m], x[batch:, :n]


def opposed(x: Array) -> Array:
    """For each side of each problem, what `x` has for the other side."""
    return namespace(x).roll(x, x.shape[0] // 2, axis=0)
