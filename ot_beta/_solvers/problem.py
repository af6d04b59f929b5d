"""What every solver takes: the regularizer, the marginals and their bounds."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from .._backend.conversion import to_like
from .._backend.dispatch import Array, namespace, rounding
from .._backend.moments import step_moments
from .._backend.ops import clip_max, clip_min, largest, power, ratio, total
from .._backend.ordering import distribution
from .._geometry.base import ROWS, SIDES, Duals, Factors, Geometry
from .soft import UNREACHABLE, best_shift
from .tuning import TYPICAL_PARTNERS


class BetaRegularizer(NamedTuple):
    """The exponents ``q = beta - 1`` and ``p = 1 / q``."""

    q: float
    p: float

    def sums(
        self, geom: Geometry, duals: Duals, side: int, copies: Factors = ((), ())
    ) -> tuple[Array, Array, Array]:
        """Each point's mass, that mass's slope in `s`, and the peak of its `s`."""
        mass, slope, peak = geom.moments(self.p, duals, step_moments(side), copies)
        return mass, self.p * slope, peak


def beta_regularizer(beta: float) -> BetaRegularizer:
    q = beta - 1
    # 1 / (1.2 - 1) is not quite 5, and whole powers are many times faster.
    whole = round(1 / q)
    return BetaRegularizer(q, float(whole) if abs(whole * q - 1) < 1e-12 else 1 / q)


Pair: TypeAlias = tuple[Array, Array]


class Iterate(NamedTuple):
    """The converged solver's variables. The `multiplier` is 0 unless the problem has `Bounds`."""

    u: Array
    v: Array
    eps: Array
    multiplier: Array

    @property
    def duals(self) -> Duals:
        return Duals(self.u, self.v, self.eps)

    def with_potential(self, x: Array, side: int) -> "Iterate":
        return self._replace(u=x) if side == ROWS else self._replace(v=x)


class Marginal(NamedTuple):
    """One side's weights, and ``weights ** q``: the `s` at which a pair carries all of one."""

    weights: Array
    cap: Array


class Bounds(NamedTuple):
    """Partial transport: the marginals are only upper limits, and so the potentials have bounds.

    They are ``u <= multiplier`` and ``v <= 0``, so no pair that costs the multiplier carries mass.
    Either it is given as a `cost`, or it is the Lagrange multiplier of a given `mass` to move.
    """

    cost: Array | None = None
    mass: Array | None = None


class WeightSlopes(NamedTuple):
    """The derivative of the value in each point's weight, and in a given mass to move."""

    rows: Array
    columns: Array
    mass: Array


class Problem(NamedTuple):
    regularizer: BetaRegularizer
    a: Marginal
    b: Marginal
    bounds: Bounds | None = None
    copies: Factors = ((), ())
    """If points stand for several equal ones, a vector for each side of how many."""
    softness: Pair | None = None
    """For soft marginals, one over each side's penalty. See `soft.py`."""
    attenuation: Any = 1.0
    """Under soft marginals, about the share of its weight that a point sends."""

    @property
    def marginals(self) -> tuple[Marginal, Marginal]:
        return self.a, self.b

    @property
    def weights(self) -> Pair:
        return self.a.weights, self.b.weights

    def pair_cap(self, side: int) -> Array:
        """The highest `s` at which no pair can carry more than its point's weight."""
        cap = self.marginals[side].cap
        for own, other in zip(self.copies[side], self.copies[1 - side], strict=True):
            cap = cap / (own * largest(other)) ** self.regularizer.q
        return cap

    @property
    def mass(self) -> Any:
        """The mass to move, if its multiplier is one of the unknowns."""
        return self.bounds and self.bounds.mass

    def unmoved(self) -> Array:
        """With a given `mass`, the weight of the rows that stays behind."""
        return total(self.a.weights) - self.mass

    def bounded(self, potential: Array, multiplier: Array, side: int) -> Array:
        """`potential`, cut down to its bound."""
        if self.bounds is None:
            return potential
        xp = namespace(potential)
        return xp.minimum(potential, multiplier) if side == ROWS else clip_max(potential, 0.0)

    def or_unreachable(self, c_transform: Array, side: int) -> Array:
        """A finite potential in place of the `c_transform` of each point with no allowed pair."""
        xp, softness = namespace(c_transform), self.softness
        instead = (
            0.0 if softness is None else ratio(UNREACHABLE + 0 * softness[side], softness[side])
        )
        return xp.where(c_transform < math.inf, c_transform, instead)

    def feasible(self, x: Iterate) -> Iterate:
        u, v = (self.bounded(x[side], x.multiplier, side) for side in SIDES)
        return x._replace(u=u, v=v)

    def under_bound(self, flags: Array, x: Iterate, side: int) -> Array:
        """`flags`, less the points that are at their bound."""
        if self.bounds is None:
            return flags
        return flags & (x.u < x.multiplier if side == ROWS else x.v < 0)

    def start_at(self, u: Array, v: Array, eps: Array) -> Iterate:
        """A feasible iterate near the potentials `u` and `v`."""
        xp = namespace(eps)
        if self.bounds is None:
            return self.shifted(Iterate(u, v, eps, xp.zeros_like(eps)))
        multiplier, mass = self.bounds
        if mass is None:
            shift = clip_min(xp.minimum(largest(v), multiplier - largest(u)), 0.0)
        else:
            multiplier, shift = (
                distribution(x, w).quantiles(clip_max(mass / total(w), 1 - rounding(w)))
                for x, w in zip((u, v), self.weights, strict=True)
            )
            multiplier = multiplier + shift
        return self.feasible(Iterate(u + shift, v - shift, eps, multiplier))

    def shifted(self, x: Iterate) -> Iterate:
        """Under soft marginals, the best of the iterates that have the plan of `x`."""
        if self.softness is None:
            return x
        shift = best_shift(self.weights, x[:2], self.softness)
        return x._replace(u=x.u - shift, v=x.v + shift)

    @property
    def is_balanced(self) -> bool:
        return self.bounds is None and self.softness is None

    def with_weights(self, a: Array, b: Array) -> "Problem":
        rows, columns = make_problem(self.regularizer, a, b).marginals
        return self._replace(a=rows, b=columns, copies=((), ()))


def chosen(flags: Array, first: Iterate, second: Iterate) -> Iterate:
    """The `flags` may be on the host."""
    where, flags = namespace(first.u).where, to_like(flags, first.u)
    return Iterate(*(where(flags, x, y) for x, y in zip(first, second, strict=True)))


def usual_peak(problem: Problem) -> Array:
    """The usual peak of `s`, where a point shares its weight among a dozen or so pairs."""
    usual = (total(w * problem.pair_cap(side)) for side, w in enumerate(problem.weights))
    return sum(usual) / 2 * (problem.attenuation / TYPICAL_PARTNERS) ** problem.regularizer.q


class Options(NamedTuple):
    """A solver's settings. It chooses those that are None."""

    reg: Any = None
    iterations: int | None = None
    tolerance: Any = 1e-4
    outlier_cost: Any = None
    warm: Pair | None = None


def make_problem(
    regularizer: BetaRegularizer, a: Array, b: Array, bounds: Bounds | None = None
) -> Problem:
    rows, columns = (Marginal(w, power(w, regularizer.q)) for w in (a, b))
    return Problem(regularizer, rows, columns, bounds)


class Joint(NamedTuple):
    """A problem's constants, `concatenate_sides`."""

    weights: Array
    present: Array
    zeros: Array
    divisors: Pair
    """The weights and the caps, with 1 for the points of no weight."""
    softness: Array | None


def joint_of(problem: Problem) -> Joint:
    weights, caps = map(concatenate_sides, zip(*problem.marginals, strict=True))
    xp, present = namespace(weights), weights > 0
    divisors = xp.where(present, weights, 1.0), xp.where(present, caps, 1.0)
    softness = problem.softness and concatenate_sides(
        [own + 0 * w for own, w in zip(problem.softness, problem.weights, strict=True)]
    )
    return Joint(weights, present, xp.zeros_like(weights), divisors, softness)


def concatenate_sides(sides: Sequence[Array]) -> Array:
    """Both sides' vectors end to end, so that one operation does for both."""
    return namespace(sides[ROWS]).concat(tuple(sides), axis=-1)


def split_sides(x: Array, rows: int) -> Pair:
    return x[..., :rows], x[..., rows:]
