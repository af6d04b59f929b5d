"""What every solver takes, and one iteration on it under any step rule."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from .._backend import progress
from .._backend.dispatch import Array, namespace
from .._backend.ops import power
from .._geometry.base import COLUMNS, ROWS, Duals, Geometry
from .regularizer import BetaRegularizer


class Target(NamedTuple):
    """One side's weights, and ``weights ** q``: the `s` at which a pair carries all of one."""

    weights: Array
    cap: Array


class Problem(NamedTuple):
    regularizer: BetaRegularizer
    a: Target
    b: Target


Pair = tuple[Array, Array]


class Options(NamedTuple):
    """A solver's settings. It chooses those that are None."""

    reg: Any = None
    iterations: int | None = None
    tolerance: Any = 1e-4
    outlier_cost: Any = None
    warm: Pair | None = None


Rule: TypeAlias = Callable[[Target, Array, Array, Array], Array]
"""How far to move each point's `s`, given its mass, slope and peak."""


def make_problem(regularizer: BetaRegularizer, a: Array, b: Array) -> Problem:
    return Problem(
        regularizer, Target(a, power(a, regularizer.q)), Target(b, power(b, regularizer.q))
    )


def iterate(geom: Geometry, problem: Problem, duals: Duals, rule: Rule, active: Array) -> Duals:
    """One iteration, rows and then columns, for the problems of the batch that are `active`."""
    regularizer, a, b = problem
    u, v, eps = duals
    stride = namespace(u).where(active, eps, 0.0)
    u = u + stride * rule(a, *regularizer.sums(geom, Duals(u, v, eps), ROWS))
    v = v + stride * rule(b, *regularizer.sums(geom, Duals(u, v, eps), COLUMNS))
    progress.advance()
    return Duals(u, v, eps)
