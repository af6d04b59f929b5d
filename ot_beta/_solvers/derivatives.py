"""Derivatives of a solution, for weights that sum to 1.

A converged plan is differentiated implicitly, so no iteration is kept. An early stop is run again.
"""

import math
from typing import Any, NamedTuple

from .._backend.dispatch import Array, is_numpy, may_be_set, namespace, rounding
from .._backend.moments import Moment
from .._backend.ops import (
    absent,
    arange,
    as_counts,
    clip_max,
    largest,
    normalized,
    power,
    ratio,
    total,
)
from .._backend.ordering import take_along
from .._backend.transforms import detach, implicit_zero
from .._geometry.base import COLUMNS, ROWS, SIDES, Duals, Vectors
from .._geometry.full import FixedGeometry, FullGeometry, facing
from .._geometry.sparse import SparseCost
from .early_stop import early_stop
from .hessian import hessian, least_damping, solve_newton
from .newton import PlanStats, plan_stats
from .problem import (
    BetaRegularizer,
    Iterate,
    Pair,
    Problem,
    WeightSlopes,
    concatenate_sides,
    joint_of,
    split_sides,
)
from .soft import demand, divergences, response, saturated, yielding
from .solution import DualPlan, ExactPlan, Schedule, Solution, SparsePlan
from .tuning import FINE_PARTNERS, MOST_CG_STEPS


class Sensitivity(NamedTuple):
    """The derivative in a cost is ``own * plan + K * (x + y)``, with `K` as in the Hessian."""

    own: float
    shifts: Vectors
    """`x` and `y`, or nothing."""
    weights: WeightSlopes


def envelope_sensitivity(solution: Solution) -> Sensitivity:
    """The plan for the costs, and the potentials for the weights."""
    if isinstance(solution.plan, ExactPlan):
        return Sensitivity(1.0, (), solution.plan.slopes)
    xp, (a, b), (u, v) = namespace(solution.value), solution.problem.weights, solution.potentials
    if (softness := solution.problem.softness) is not None:
        assert isinstance(solution.plan, DualPlan)
        u, v = map(saturated, solution.plan.duals, softness)
    slopes = xp.where(a > 0, u, 0.0), xp.where(b > 0, v, 0.0), xp.zeros_like(solution.value)
    return Sensitivity(1.0, (), WeightSlopes(*slopes))


def centred_slopes(slopes: WeightSlopes, solved: Pair, given: Pair) -> list[Array]:
    """The gradient in the `given` weights that `ot.emd2` has, with 0 for the dropped points.

    Where points were dropped, the rest were scaled up. Only the weighted mean then centres the
    slopes so that a dropped point's weight has no effect.
    """
    xp, centred = namespace(slopes.rows), []
    for x, kept, w in zip(slopes[:2], solved, given, strict=True):
        share = total(xp.where(kept > 0, w, 0.0)) / total(w)
        mean = total(x * normalized(xp.where(share < 1, kept, as_counts(kept > 0, x))))
        centred.append(xp.where((kept > 0) | (w == 0), (x - mean) * (total(kept) / share), 0.0))
    return centred


def first_slopes(
    geom: FullGeometry, solution: Solution, slopes: WeightSlopes, side: int, is_linear: bool
) -> Array:
    """For each point of `side`, the slope of its first bit of weight, at its best partner."""
    problem, xp = solution.problem, namespace(slopes.rows)
    present = problem.weights[1 - side] > 0
    if problem.softness is None:
        best = geom.c_transform(xp.where(present, slopes[1 - side], -math.inf), side) - slopes.mass
        return best if problem.mass is None else clip_max(best, 0.0)  # The mass may stay behind.
    assert isinstance(solution.plan, DualPlan)
    others, softness = solution.plan.duals[1 - side], problem.softness[side]
    (nearest,) = geom.smallest(1, (side,), *facing(others, side))
    own, partners = nearest.costs[:, :, 0], nearest.indices[:, :, 0]
    # The partner's slope has a part that is due to the regularizer, which the new mass takes back.
    theirs = response(others, problem.softness[1 - side])
    plain = others * theirs if is_linear else saturated(others, problem.softness[1 - side])
    bias = take_along(ratio(slopes[1 - side] - plain, theirs), partners)
    return (own - bias) * response(own, softness) + (0 if is_linear else divergences(own, softness))


def true_sensitivity(solution: Solution, tolerance: Any, is_linear: bool) -> Sensitivity:
    """By the adjoint method. It is that of the cost alone if it `is_linear`.

    The potentials account for most of each cost, and are taken out first. What is left for the
    linear solve is small, and so is its error.
    """
    problem, point, stats = linearized(solution)
    xp, p, m = namespace(point.eps), problem.regularizer.p, point.u.shape[1]
    assert isinstance(solution.plan, DualPlan)
    system = hessian(solution.plan.geom, problem, point.duals, stats.slopes)
    free, right, border = split_sides(stats.free, m), -p * stats.masses, None
    held, held_multiplier = xp.zeros_like(point.u), xp.zeros_like(point.eps)
    if problem.mass is not None:
        border = total(xp.where(free[ROWS], 0.0, right[:, :m])), held_multiplier
    elif problem.bounds is not None:
        held = xp.where(free[ROWS] | (problem.a.weights == 0), 0.0, -point.multiplier / point.eps)
        right = concatenate_sides((right[:, :m], right[:, m:] - system.times(held, COLUMNS)))
    softness, potentials = (
        joint_of(problem).softness,
        xp.where(stats.free, concatenate_sides(point[:2]), 0.0),
    )
    if softness is not None and is_linear:
        right = right - softness * stats.masses * potentials
    damping = least_damping(stats.slopes, tolerance) + yielding(stats.demand, point.eps, softness)
    precision = tolerance + 64 * rounding(point.eps)
    moves, multiplier = solve_newton(
        system, stats.free, damping, right, border, precision, MOST_CG_STEPS
    )
    x, y = split_sides(moves, m)
    if multiplier is not None:
        held_multiplier = point.multiplier + point.eps * multiplier
    rows = xp.where(free[ROWS], point.u + point.eps * x - held_multiplier, 0.0)
    columns = xp.where(free[COLUMNS], point.v + point.eps * y, 0.0)
    if softness is not None:
        slopes = concatenate_sides((rows, columns)) * response(potentials, softness)
        rows, columns = split_sides(
            slopes if is_linear else slopes + divergences(potentials, softness), m
        )
    return Sensitivity(1 + p, (x + held, y), WeightSlopes(rows, columns, held_multiplier))


def linearized(solution: Solution) -> tuple[Problem, Iterate, PlanStats]:
    """A converged solution's problem, point and statistics."""
    assert isinstance(solution.plan, DualPlan)
    problem, point = solution.problem, Iterate(*solution.plan.duals, solution.multiplier)
    return problem, point, plan_stats(solution.plan.geom, problem, joint_of(problem), point)


def pair_derivatives(solution: Solution, sensitivity: Sensitivity) -> SparsePlan | None:
    """The derivative in each cost as a list, or None if no short list holds it."""
    plan = solution.plan
    if isinstance(plan, ExactPlan):
        return plan.sparse()
    assert isinstance(plan, DualPlan)
    pairs, (batch, m, n), p = plan.geom, plan.geom.shape, plan.regularizer.p
    if isinstance(pairs, FullGeometry) and is_numpy(plan.duals.u):
        # Such a sharp plan needs the float64 of the host, which the caller's tiles may lack.
        pairs = pairs.select(*plan.duals[:2], int(FINE_PARTNERS * batch * (m + n))) or pairs
    if not isinstance(pairs, SparseCost):
        return None
    s, shift = pairs.s_at(plan.duals), sum(map(pairs.spread, sensitivity.shifts, SIDES))
    return SparsePlan(pairs, power(s, p - 1) * (sensitivity.own * s + p * shift))


def through_tiles(
    geom: FullGeometry, regularizer: BetaRegularizer, duals: Duals, sensitivity: Sensitivity
) -> Array:
    """With the potentials held fixed, ``s ** (k + 1)`` has the slope ``-(k + 1) s ** k / eps``."""
    p, shifts = regularizer.p, sensitivity.shifts
    wanted = (Moment.PENALTY, ROWS), *((Moment.MASS, side) for side in range(len(shifts)))
    penalties, *masses = geom.moments(p, duals, wanted)
    moved = sum(total(x * mass) for x, mass in zip(shifts, masses, strict=True))
    return -duals.eps * (sensitivity.own / (p + 1) * total(penalties) + moved)


def replayed_plan(geom: FixedGeometry, problem: Problem, schedule: Schedule) -> DualPlan:
    """Run the early stop again. The geometries keep only vectors for the backward pass."""
    weights, (lowest, eps, counts, longest, _) = problem.weights, schedule
    if may_be_set(lowest < 0):
        start = Duals(
            lowest + eps + absent(detach(weights[ROWS])), absent(detach(weights[COLUMNS])), eps
        )
        # The highest `s` there is that of the lowest cost.
        peak = largest(geom.moments(1.0, start, ((Moment.PEAK, ROWS),))[0])
        lowest = namespace(eps).where(lowest < 0, lowest - eps * (peak - detach(peak)), 0.0)
    duals = early_stop(geom, problem, lowest, eps, counts, longest)
    return DualPlan(geom, problem.regularizer, duals)


def plan_value(plan: DualPlan) -> Array:
    return total(plan.geom.moments(plan.regularizer.p, plan.duals, ((Moment.VALUE, ROWS),))[0])


def plan_marginals(plan: DualPlan) -> Vectors:
    wanted = (Moment.MASS, ROWS), (Moment.MASS, COLUMNS)
    return plan.geom.moments(plan.regularizer.p, plan.duals, wanted)


def implicit_plan(
    geom: FixedGeometry, solution: Solution, tracked: Problem, tolerance: Any
) -> DualPlan:
    """A converged plan, with the derivative that keeps its marginals true as the inputs move."""
    problem, point, stats = linearized(solution)
    assert isinstance(solution.plan, DualPlan)
    xp, m, regularizer = namespace(point.eps), point.u.shape[1], problem.regularizer
    system, free = hessian(solution.plan.geom, problem, point.duals, stats.slopes), stats.free
    held = as_counts(~free & (arange(free.shape[1], free) < m), point.eps)
    held, softness = held * (problem.mass is not None), joint_of(problem).softness
    yields = yielding(stats.demand, point.eps, softness)

    def packed(x: Array) -> Array:
        """A residual for each free point, and last the multiplier's."""
        return xp.concat([xp.where(free, x, 0.0), total(held * x)], axis=1)

    def moves(x: Array) -> Array:
        return xp.where(free, x[:, :-1], held * x[:, -1:])

    def solve(right: Array) -> Array:
        zero = xp.zeros_like(right[:, -1:])
        border = None if problem.mass is None else (right[:, -1:], zero)
        precision = tolerance + 64 * rounding(right)
        damping = least_damping(stats.slopes, tolerance) + yields
        x, multiplier = solve_newton(
            system, free, damping, right[:, :-1], border, precision, MOST_CG_STEPS
        )
        return xp.concat(
            [xp.where(free, x, 0.0), zero if multiplier is None else multiplier], axis=1
        )

    masses = plan_marginals(DualPlan(geom, regularizer, point.duals))
    residual = packed(
        concatenate_sides(masses)
        - demand(concatenate_sides(tracked.weights), concatenate_sides(point[:2]), softness)
    )
    if problem.mass is not None:  # The rows at their bound leave the unmoved mass behind.
        residual = xp.concat([residual[:, :-1], residual[:, -1:] + tracked.unmoved()], axis=1)

    def multiply(x: Array) -> Array:
        return packed(system.multiply(moves(x)) + yields * moves(x))

    change = implicit_zero(residual, multiply, solve)
    x, y = split_sides(moves(point.eps * change), m)
    return DualPlan(geom, regularizer, Duals(point.u - x, point.v - y, point.eps))
