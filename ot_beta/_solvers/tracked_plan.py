"""A plan as a function of the caller's costs and weights, for weights that sum to 1."""

from functools import partial
from typing import Any

from .._backend.autodiff import detach, implicit_zero
from .._backend.dispatch import Array, any_or_traced, namespace, rounding
from .._backend.ops import absent, arange, as_counts, largest, power, total
from .._geometry.base import COLUMNS, ROWS, Duals, FixedGeometry, Vectors
from .early_stop import early_stop
from .hessian import hessian, least_damping, solve_newton
from .joint import joined, parted
from .plans import SmoothPlan
from .problem import Pair, make_problem
from .regularizer import BetaRegularizer
from .schedule import Schedule
from .sensitivity import linearized
from .solution import Solution
from .tuning import MOST_CG_STEPS


def replayed_plan(
    geom: FixedGeometry, regularizer: BetaRegularizer, schedule: Schedule, weights: Pair
) -> SmoothPlan:
    """Run the early stop again. The geometries keep only vectors for the backward pass."""
    lowest, eps, counts, longest, _ = schedule
    if any_or_traced(lowest < 0):
        start = Duals(
            lowest + eps + absent(detach(weights[ROWS])), absent(detach(weights[COLUMNS])), eps
        )
        (depths,) = geom.map_reduce(_depth, (("max", ROWS),), start)
        lowest = -largest(depths)
    duals = early_stop(geom, make_problem(regularizer, *weights), lowest, eps, counts, longest)
    return SmoothPlan(geom, regularizer, duals)


def plan_value(plan: SmoothPlan) -> Array:
    terms = partial(_value_terms, plan.regularizer)
    return total(plan.geom.map_reduce(terms, (("sum", ROWS),), plan.duals)[0])


def implicit_plan(
    geom: FixedGeometry, solution: Solution, weights: Pair, tolerance: Any
) -> SmoothPlan:
    """A converged plan, with the derivative that keeps its marginals true as the inputs move."""
    problem, point, stats = linearized(solution)
    assert isinstance(solution.plan, SmoothPlan)
    xp, m, regularizer = namespace(point.eps), point.u.shape[1], problem.regularizer
    system, free = hessian(solution.plan.geom, problem, point.duals, stats.slopes), stats.free
    held = as_counts(~free & (arange(free.shape[1], free) < m), point.eps)
    held = held * (problem.slack is not None)

    def packed(x: Array) -> Array:
        """A residual for each free point, and last the price's."""
        return xp.concat([xp.where(free, x, 0.0), total(held * x)], axis=1)

    def moves(x: Array) -> Array:
        return xp.where(free, x[:, :-1], held * x[:, -1:])

    def solve(right: Array) -> Array:
        zero = xp.zeros_like(right[:, -1:])
        border = None if problem.slack is None else (right[:, -1:], zero)
        precision = tolerance + 64 * rounding(right)
        damping = least_damping(stats.slopes, tolerance)
        x, price = solve_newton(
            system, free, damping, right[:, :-1], border, precision, MOST_CG_STEPS
        )
        return xp.concat([xp.where(free, x, 0.0), zero if price is None else price], axis=1)

    outputs = ("sum", ROWS), ("sum", COLUMNS)
    masses = geom.map_reduce(partial(_mass_terms, regularizer), outputs, point.duals)
    residual = packed(joined(masses) - joined(weights))
    change = implicit_zero(residual, lambda x: packed(system.multiply(moves(x))), solve)
    x, y = parted(moves(point.eps * change), m)
    return SmoothPlan(geom, regularizer, Duals(point.u - x, point.v - y, point.eps))


def _value_terms(regularizer: BetaRegularizer, s: Array, costs: Array) -> Vectors:
    return (power(s, regularizer.p) * namespace(s).where(s > 0, costs, 0.0),)


def _mass_terms(regularizer: BetaRegularizer, s: Array, costs: Array) -> Vectors:
    return regularizer.plan(s, costs) * 2


def _depth(s: Array, costs: Array) -> Vectors:
    return (namespace(s).where((s > 0) & (costs < 0), -costs, 0.0),)
