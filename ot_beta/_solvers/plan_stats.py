"""What one pass over a plan tells about it."""

import operator
from functools import partial, reduce
from typing import NamedTuple

from .._backend.dispatch import Array, namespace
from .._backend.memory import buffered
from .._backend.ops import as_counts, finite, power, total, totals
from .._geometry.base import COLUMNS, ROWS, Duals, FixedGeometry, Vectors
from .joint import Joint, joined, parted
from .problem import Pair, Point, Problem
from .regularizer import BetaRegularizer


class Summary(NamedTuple):
    """A point, in a few numbers for each problem."""

    eps: Array
    error: Array
    """The L1 norm of the dual objective's gradient."""
    mass: Array
    value: Array
    height: Array
    """The sum of ``plan * s``."""
    peaks: Array
    """The sum of each row's highest `s`, times the mass that the row answers for."""
    paid: Array
    """The dual objective's linear part,"""
    paid_by_rows: Array
    size: Array
    """the same with each potential's absolute value,"""
    unpaid: Array
    """and the same for only the missing mass."""
    pairs: Array | None
    """How many pairs carry mass, if they were counted."""


class PlanStats(NamedTuple):
    """The vectors are `joined`."""

    masses: Array
    slopes: Array
    """The derivative of each point's mass in its own `s`."""
    missing: Array
    """Each point's weight less its mass, or 0 where a ceiling excuses that."""
    free: Array
    """The points that have weight, and that no ceiling holds."""
    surplus: Array | None
    """With a given mass, how much too much the rows at their ceiling leave behind."""
    summary: Summary


def plan_stats(
    geom: FixedGeometry, problem: Problem, joint: Joint, point: Point, count_pairs: bool = False
) -> PlanStats:
    xp, m, a = namespace(point.u), point.u.shape[1], problem.a.weights
    both, by_row = (("sum", ROWS), ("sum", COLUMNS)), ("sum", ROWS)
    outputs = (*both, *both, ("max", ROWS), *[by_row] * (2 + count_pairs))
    terms = partial(_stat_terms, problem.regularizer, count_pairs)
    sums = geom.map_reduce(terms, outputs, point.duals, *problem.copies)
    masses, slopes = joined(sums[:2]), problem.regularizer.p * joined(sums[2:4])

    missing, free, paying, surplus = joint.weights - masses, joint.present, sums[ROWS], None
    if problem.partial is not None:
        free = free & ~(joined((point.u >= point.price, point.v >= 0)) & (missing >= 0))
        missing = xp.where(free, missing, joint.zeros)
        paying = xp.where(free[:, :m], paying, a)
    potentials = xp.where(joint.present, joined(point[:2]), joint.zeros)
    payments = joint.weights * potentials
    error, paid, size, unpaid = totals(
        xp.abs(missing), payments, xp.abs(payments), missing * potentials
    )
    mass, paid_by_rows, peaks, value, height, *pairs = totals(
        sums[ROWS], parted(payments, m)[ROWS], paying * sums[4], *sums[5:]
    )
    if (slack := problem.slack) is not None:
        surplus = total(paying - sums[ROWS]) - slack
        error, paid = error + xp.abs(surplus), paid - slack * point.price
    counted = pairs[0] if count_pairs else None
    summary = Summary(
        point.eps, error, mass, value, height, peaks, paid, paid_by_rows, size, unpaid, counted
    )
    return PlanStats(masses, slopes, missing, free, surplus, summary)


def _stat_terms(
    regularizer: BetaRegularizer, count_pairs: bool, s: Array, costs: Array, *copies: Array
) -> Vectors:
    plan, lower, _ = regularizer.terms(s, costs, *copies)
    value, height = buffered("multiply", plan, finite(costs)), buffered("multiply", plan, s)
    terms = plan, plan, lower, lower, s, value, height
    return (*terms, as_counts(s > 0, s)) if count_pairs else terms


def plan_height(geom: FixedGeometry, problem: Problem, duals: Duals) -> Array:
    terms = partial(_height_terms, problem.regularizer.p + 1)
    return total(geom.map_reduce(terms, (("sum", ROWS),), duals, *problem.copies)[0])


def _height_terms(exponent: float, s: Array, costs: Array, *copies: Array) -> Vectors:
    return (reduce(operator.mul, copies, power(s, exponent)),)


def marginal_error(masses: Pair, weights: Pair) -> Array:
    return total(namespace(masses[ROWS]).abs(joined(masses) - joined(weights)))
