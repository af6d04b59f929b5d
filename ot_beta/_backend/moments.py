"""Sums and maxima of the powers of ``s = max(0, u + v - costs) * scale``, in array code."""

from collections.abc import Collection, Sequence
from enum import IntEnum
from typing import TypeAlias

import numpy as np

from .buffers import buffered
from .dispatch import Array, is_numpy, is_traced
from .ops import as_counts, clip_min, dot_along, finite, positive_part, power, reduce_each


class Moment(IntEnum):
    """For an exponent `p`. A kernel gives them in this order."""

    MASS = 0
    """The sum of ``s ** p``."""
    SLOPE = 1
    """The sum of ``s ** (p - 1)``."""
    PEAK = 2
    """The largest `s`. It takes no factors."""
    PENALTY = 3
    """The sum of ``s ** (p + 1)``."""
    VALUE = 4
    """The sum of ``s ** p * costs``."""
    COUNT = 5
    """The number of pairs with a positive `s`. It takes no factors."""

    @property
    def operation(self) -> str:
        return "max" if self is Moment.PEAK else "sum"


Wanted: TypeAlias = tuple[tuple[Moment, int], ...]
"""Moments, each for every row (0) or for every column (1)."""


def scaled_slack(costs: Array, u: Array, scale: Array, v: Array) -> Array:
    s = buffered("subtract", u, costs)
    if is_traced(s) or is_traced(v) or is_traced(scale):
        return clip_min(s + v, 0.0) * scale
    s += v
    s = positive_part(s)
    s *= scale
    return s


def pair_terms(
    p: float, moments: Collection[Moment], s: Array, costs: Array, factors: Sequence[Array]
) -> dict[Moment, Array]:
    """Each pair's part of the `moments`."""
    terms = {Moment.PEAK: s}
    lowest = Moment.SLOPE if Moment.SLOPE in moments else Moment.MASS
    terms[lowest] = power(s, p - 1 if lowest is Moment.SLOPE else p)
    for factor in factors:
        terms[lowest] = terms[lowest] * factor
    if lowest is Moment.SLOPE and any(x is not Moment.SLOPE for x in moments):
        terms[Moment.MASS] = buffered("multiply", terms[Moment.SLOPE], s)
    if Moment.PENALTY in moments:
        terms[Moment.PENALTY] = buffered("multiply", terms[Moment.MASS], s)
    if Moment.VALUE in moments:
        terms[Moment.VALUE] = buffered("multiply", terms[Moment.MASS], finite(costs))
    if Moment.COUNT in moments:
        terms[Moment.COUNT] = as_counts(s > 0, s)
    return terms


def step_moments(side: int) -> Wanted:
    """What a step on one side's potentials needs. The solvers spend their time on these."""
    return (Moment.MASS, side), (Moment.SLOPE, side), (Moment.PEAK, side)


def tile_moments(
    p: float, wanted: Wanted, s: Array, costs: Array, factors: Sequence[Array]
) -> tuple[Array, ...]:
    """For a stack of matrices."""
    side = wanted[0][1]
    if is_numpy(s) and not factors and wanted == step_moments(side):
        lower, axis = power(s, p - 1), 2 - side  # The plan is never written.
        # Along a row, a product is twice as quick as a sum.
        slopes = lower.sum(axis) if side else np.vecdot(lower, np.ones(s.shape[axis], s.dtype))
        return dot_along(lower, s, axis), slopes, s.max(axis)
    terms = pair_terms(p, [moment for moment, _ in wanted], s, costs, factors)
    how = [(moment.operation, 2 - side) for moment, side in wanted]
    return reduce_each([terms[moment] for moment, _ in wanted], how)
