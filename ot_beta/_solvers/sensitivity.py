"""The derivative of a solution's value, from the solution alone and in the solver's precision.

A converged plan is differentiated implicitly, so no iteration is kept.
"""

from typing import Any, NamedTuple

from .._backend.dispatch import Array, namespace, rounding
from .._backend.ops import as_counts, normalized, power, total, weighted_total
from .._geometry.base import COLUMNS, ROWS, Vectors
from .hessian import hessian, least_damping, solve_newton
from .joint import joined, joint_of, parted
from .plan_stats import PlanStats, plan_stats
from .plans import SmoothPlan
from .problem import Pair, Point, Problem, make_problem
from .regularizer import BetaRegularizer
from .solution import Solution
from .tuning import MOST_CG_STEPS


class Sensitivity(NamedTuple):
    """The derivative in a cost is ``own * plan + K * (x + y)``, with `K` as in the Hessian."""

    own: float
    shifts: Vectors
    """`x` and `y`, or nothing."""
    weights: Pair
    """The derivative in each point's weight."""

    def per_pair(self, regularizer: BetaRegularizer, s: Array, *shifts: Array) -> Array:
        if not shifts:
            return power(s, regularizer.p)
        return power(s, regularizer.p - 1) * (
            self.own * s + regularizer.p * (shifts[0] + shifts[1])
        )


def envelope_sensitivity(solution: Solution) -> Sensitivity:
    """The plan for the costs, and the centred potentials for the weights."""
    xp, centred = namespace(solution.value), []
    for target, x in zip(solution.targets, solution.potentials, strict=True):
        mean = weighted_total(normalized(as_counts(target > 0, x)), x)
        centred.append(xp.where(target > 0, x - mean, 0.0))
    return Sensitivity(1.0, (), (centred[ROWS], centred[COLUMNS]))


def true_sensitivity(solution: Solution, tolerance: Any) -> Sensitivity:
    """By the adjoint method.

    The potentials account for most of each cost, and are taken out first. What is left for the
    linear solve is small, and so is its error.
    """
    problem, point, stats = linearized(solution)
    xp, p, m = namespace(point.eps), problem.regularizer.p, point.u.shape[1]
    assert isinstance(solution.plan, SmoothPlan)
    system = hessian(solution.plan.geom, problem, point.duals, stats.slopes)
    free, right, border = parted(stats.free, m), -p * stats.masses, None
    held, held_price = xp.zeros_like(point.u), xp.zeros_like(point.eps)
    if problem.slack is not None:
        border = total(xp.where(free[ROWS], 0.0, right[:, :m])), held_price
    elif problem.partial is not None:
        held = xp.where(free[ROWS] | (problem.a.weights == 0), 0.0, -point.price / point.eps)
        right = joined((right[:, :m], right[:, m:] - system.times(held, COLUMNS)))
    damping = least_damping(stats.slopes, tolerance)
    precision = tolerance + 64 * rounding(point.eps)
    moves, price = solve_newton(
        system, stats.free, damping, right, border, precision, MOST_CG_STEPS
    )
    x, y = parted(moves, m)
    if price is not None:
        held_price = point.price + point.eps * price
    rows = xp.where(free[ROWS], point.u + point.eps * x - held_price, 0.0)
    columns = xp.where(free[COLUMNS], point.v + point.eps * y, 0.0)
    return Sensitivity(1 + p, (x + held, y), (rows, columns))


def linearized(solution: Solution) -> tuple[Problem, Point, PlanStats]:
    """A converged solution's problem, point and statistics."""
    assert isinstance(solution.plan, SmoothPlan)
    geom, regularizer, duals = solution.plan
    problem = make_problem(regularizer, *solution.targets)._replace(partial=solution.bounds)
    point = Point(*duals, solution.price)
    return problem, point, plan_stats(geom, problem, joint_of(problem), point)
