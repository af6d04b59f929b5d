"""One safeguarded Newton step on the dual objective, which may lower `eps` as it goes."""

import operator
from collections.abc import Sequence
from typing import NamedTuple

from .._backend.dispatch import Array, any_or_traced, namespace, rounding
from .._backend.loops import repeat_while
from .._backend.ops import absent, as_counts, clip_max, clip_min, ratio, total, weighted_total
from .._geometry.base import COLUMNS, ROWS, SIDES, Duals, FixedGeometry, Vectors
from .hessian import hessian, least_damping, solve_newton
from .plan_stats import PlanStats, Residuals, dual_objective, plan_height
from .problem import Point, Problem, typical_slack
from .tuning import CG_PRECISION, MOST_CUTS, NEWTON_CG_STEPS, NOISE_FACTOR, STEP_CUT


class Step(NamedTuple):
    point: Point
    origin: Point
    """The point from which the step went, at the new `eps`."""
    origin_dual: Array
    length: Array


def newton_step(
    local: FixedGeometry,
    problem: Problem,
    point: Point,
    stats: PlanStats,
    gradient: Residuals,
    eps: Array,
    damping: Array,
    active: Array,
) -> Step:
    """Aim at the solution for `eps`, and go as far towards it as raises the dual objective."""
    xp, p = namespace(eps), problem.regularizer.p
    system = hessian(local, problem, point.duals, stats.slopes)
    kept, error = eps / point.eps, gradient.error
    # To keep each s as it is at a lower eps, the potentials must fall by a share of it.
    right = [kept * gradient.missing[k] - (1 - kept) * p * stats.masses[k] for k in SIDES]
    fall = [xp.zeros_like(x) for x in right]
    origin, height = point, stats.height
    if any_or_traced(kept < 1):
        usual = [p * ratio(stats.masses[k], stats.slopes[k]) for k in SIDES]
        fall = [xp.where(gradient.free[k], (kept - 1) * usual[k] / 2, 0.0) for k in SIDES]
        origin = Point(
            point.u + point.eps * fall[0], point.v + point.eps * fall[1], eps, point.price
        )
        height = plan_height(local, problem, origin.duals)
        right = [x - y for x, y in zip(right, system.multiply(fall), strict=True)]

    # The damping bounds the steps of groups that have few links, and fades with the error.
    brakes = []
    for target, missing, floor in zip(
        problem.targets, gradient.missing, least_damping(stats.slopes), strict=True
    ):
        starved = ratio(clip_min(missing, 0.0), target.weights) * missing
        braked = ratio(starved + damping * (xp.abs(missing) + error * target.weights), target.cap)
        brakes.append(braked + floor)
    border = None
    if problem.slack is not None:
        surplus = kept * gradient.surplus + total(xp.where(gradient.free[ROWS], 0.0, right[ROWS]))
        border = surplus, damping * error / typical_slack(problem)
    (x, y), price = solve_newton(
        system,
        gradient.free,
        (brakes[0], brakes[1]),
        (right[0], right[1]),
        border,
        CG_PRECISION,
        NEWTON_CG_STEPS,
    )
    # An empty point took no part in the step, and must not hold it back: its projection comes next.
    hidden = [
        absent(as_counts((mass > 0) | ~free, mass))
        for mass, free in zip(stats.masses, gradient.free, strict=True)
    ]
    direction = Point(point.eps * x, point.eps * y, eps, point.eps * price)
    return _line_search(
        local, problem, origin, dual_objective(problem, origin, height), direction, hidden, active
    )


def dual_noise(problem: Problem, point: Point) -> Array:
    """How far rounding can move the dual objective, or the mean of ``u + v - costs``."""
    absolute = namespace(point.u).abs
    size = sum(
        weighted_total(w, absolute(x)) for w, x in zip(problem.weights, point[:2], strict=True)
    )
    return NOISE_FACTOR * rounding(point.u) * (size + point.eps)


def _line_search(
    local: FixedGeometry,
    problem: Problem,
    origin: Point,
    dual: Array,
    direction: Point,
    hidden: Sequence[Array],
    active: Array,
) -> Step:
    xp, floor = namespace(dual), dual - dual_noise(problem, origin)

    def moved(length: Array) -> Point:
        u, v, price = (
            origin[k] + xp.where(length > 0, length * direction[k], 0.0) for k in (0, 1, 3)
        )
        if problem.partial is not None:
            u, v = xp.minimum(u, price), clip_max(v, 0.0)
        return Point(u, v, origin.eps, price)

    def tried(state: Vectors) -> Vectors:
        length, searching = state
        point = moved(length)
        duals = Duals(point.u + hidden[ROWS], point.v + hidden[COLUMNS], point.eps)
        rose = dual_objective(problem, point, plan_height(local, problem, duals)) >= floor
        shorter = xp.where(length > STEP_CUT**MOST_CUTS, STEP_CUT * length, 0.0)
        length = xp.where(searching & ~rose, shorter, length)
        return length, searching & ~rose & (length > 0)

    length, _ = repeat_while(operator.itemgetter(1), tried, (as_counts(active, dual), active))
    return Step(moved(length), origin, dual, length)
