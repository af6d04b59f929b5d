"""Both sides' vectors end to end, of shape (B, m + n), so that one operation does for both."""

from collections.abc import Sequence
from typing import NamedTuple

from .._backend.dispatch import Array, namespace
from .._geometry.base import ROWS
from .problem import Pair, Problem


class Joint(NamedTuple):
    """A problem's constants in that form."""

    weights: Array
    present: Array
    zeros: Array
    divisors: Pair
    """The weights and the caps, with 1 for the points of no weight."""


def joint_of(problem: Problem) -> Joint:
    weights, caps = map(joined, zip(*problem.targets, strict=True))
    xp, present = namespace(weights), weights > 0
    divisors = xp.where(present, weights, 1.0), xp.where(present, caps, 1.0)
    return Joint(weights, present, xp.zeros_like(weights), divisors)


def joined(sides: Sequence[Array]) -> Array:
    return namespace(sides[ROWS]).concat(tuple(sides), axis=-1)


def parted(x: Array, rows: int) -> Pair:
    return x[..., :rows], x[..., rows:]
