"""What every solver takes, and one iteration on it under any step rule."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from .._backend import progress
from .._backend.conversion import adopted
from .._backend.dispatch import Array, namespace
from .._backend.ops import largest, power, total
from .._geometry.base import COLUMNS, ROWS, Duals, Geometry, Vectors
from .regularizer import BetaRegularizer
from .tuning import TYPICAL_PARTNERS


class Target(NamedTuple):
    """One side's weights, and ``weights ** q``: the `s` at which a pair carries all of one."""

    weights: Array
    cap: Array


class Partial(NamedTuple):
    """The marginals are only bounds. Either a `cost` or the `mass` to move says how much moves."""

    cost: Array | None = None
    mass: Array | None = None


class Problem(NamedTuple):
    regularizer: BetaRegularizer
    a: Target
    b: Target
    partial: Partial | None = None
    copies: tuple[Vectors, Vectors] = ((), ())
    """If points stand for several equal ones, a vector for each side of how many."""

    @property
    def targets(self) -> tuple[Target, Target]:
        return self.a, self.b

    @property
    def weights(self) -> "Pair":
        return self.a.weights, self.b.weights

    def stride(self, side: int) -> Array:
        """The highest `s` at which no pair can carry more than its point's weight."""
        stride = self.targets[side].cap
        for own, other in zip(self.copies[side], self.copies[1 - side], strict=True):
            stride = stride / (own * largest(other)) ** self.regularizer.q
        return stride

    @property
    def slack(self) -> Any:
        """The weight of the rows that stays behind, if the mass to move is given."""
        moved = self.partial and self.partial.mass
        return None if moved is None else total(self.a.weights) - moved


class Point(NamedTuple):
    """The converged solver's variables.

    Under partial transport ``u <= price`` and ``v <= 0``, so no pair of that cost carries mass.
    """

    u: Array
    v: Array
    eps: Array
    price: Array

    @property
    def duals(self) -> Duals:
        return Duals(self.u, self.v, self.eps)


def chosen(flags: Array, first: Point, second: Point) -> Point:
    """The `flags` may be on the host."""
    where, flags = namespace(first.u).where, adopted(flags, first.u)
    return Point(*(where(flags, x, y) for x, y in zip(first, second, strict=True)))


def typical_slack(problem: Problem) -> Array:
    """The usual peak of `s`, where a point shares its weight among a dozen or so pairs."""
    usual = (total(w * problem.stride(side)) for side, w in enumerate(problem.weights))
    return sum(usual) / 2 / TYPICAL_PARTNERS**problem.regularizer.q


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
    regularizer, a, b, *_ = problem
    u, v, eps = duals
    stride = namespace(u).where(active, eps, 0.0)
    u = u + stride * rule(a, *regularizer.sums(geom, Duals(u, v, eps), ROWS))
    v = v + stride * rule(b, *regularizer.sums(geom, Duals(u, v, eps), COLUMNS))
    progress.advance()
    return Duals(u, v, eps)
