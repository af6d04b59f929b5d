"""What one pass over a plan tells about it."""

import operator
from functools import partial, reduce
from typing import NamedTuple

from .._backend.dispatch import Array, namespace
from .._backend.memory import buffered
from .._backend.ops import as_counts, power, total, weighted_total
from .._geometry.base import COLUMNS, ROWS, Duals, FixedGeometry, Vectors
from .problem import Pair, Point, Problem, ceilings
from .regularizer import BetaRegularizer


class PlanStats(NamedTuple):
    masses: Pair
    slopes: Pair
    """The derivative of each point's mass in its own `s`."""
    row_peak: Array
    value: Array
    height: Array
    """The sum of ``plan * s``."""
    pairs: Array
    """How many pairs carry mass."""


def plan_stats(geom: FixedGeometry, problem: Problem, duals: Duals) -> PlanStats:
    both, by_row = (("sum", ROWS), ("sum", COLUMNS)), ("sum", ROWS)
    outputs = (*both, *both, ("max", ROWS), by_row, by_row, by_row)
    terms = partial(_stat_terms, problem.regularizer)
    *sums, peak, value, height, pairs = geom.map_reduce(terms, outputs, duals, *problem.copies)
    p = problem.regularizer.p
    masses, slopes = (sums[0], sums[1]), (p * sums[2], p * sums[3])
    return PlanStats(masses, slopes, peak, total(value), total(height), total(pairs))


def _stat_terms(regularizer: BetaRegularizer, s: Array, costs: Array, *copies: Array) -> Vectors:
    plan, lower, _ = regularizer.terms(s, costs, *copies)
    carries = s > 0
    value = buffered("multiply", plan, namespace(s).where(carries, costs, 0.0))
    return plan, plan, lower, lower, s, value, buffered("multiply", plan, s), as_counts(carries, s)


def plan_height(geom: FixedGeometry, problem: Problem, duals: Duals) -> Array:
    terms = partial(_height_terms, problem.regularizer.p + 1)
    return total(geom.map_reduce(terms, (("sum", ROWS),), duals, *problem.copies)[0])


def _height_terms(exponent: float, s: Array, costs: Array, *copies: Array) -> Vectors:
    return (reduce(operator.mul, copies, power(s, exponent)),)


def dual_objective(problem: Problem, point: Point, height: Array) -> Array:
    paid = weighted_total(problem.a.weights, point.u) + weighted_total(problem.b.weights, point.v)
    if (slack := problem.slack) is not None:
        paid = paid - slack * point.price
    return paid - point.eps * height / (problem.regularizer.p + 1)


class Residuals(NamedTuple):
    """The gradient of the dual objective."""

    missing: Pair
    """Each point's weight less its mass, or 0 where a ceiling excuses that."""
    free: Pair
    """The points that have weight, and that no ceiling holds."""
    surplus: Array
    """By how much the rows at their ceiling leave more behind than they should."""

    @property
    def error(self) -> Array:
        absolute = namespace(self.surplus).abs
        return sum(total(absolute(x)) for x in self.missing) + absolute(self.surplus)


def residuals(problem: Problem, point: Point, masses: Pair) -> Residuals:
    xp, missing, free = namespace(point.u), [], []
    for side, (weights, ceiling) in enumerate(
        zip(problem.weights, ceilings(problem, point), strict=True)
    ):
        lacking, movable = weights - masses[side], weights > 0
        if problem.partial is not None:
            movable = movable & ~((point[side] >= ceiling) & (lacking >= 0))
            lacking = xp.where(movable, lacking, 0.0)
        missing.append(lacking)
        free.append(movable)
    surplus = xp.zeros_like(point.eps)
    if (slack := problem.slack) is not None:
        surplus = total(xp.where(free[ROWS], 0.0, problem.a.weights - masses[ROWS])) - slack
    return Residuals((missing[ROWS], missing[COLUMNS]), (free[ROWS], free[COLUMNS]), surplus)


def marginal_error(masses: Pair, weights: Pair) -> Array:
    absolute = namespace(masses[ROWS]).abs
    return sum(total(absolute(x - w)) for x, w in zip(masses, weights, strict=True))
