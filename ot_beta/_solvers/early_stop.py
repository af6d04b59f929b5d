"""The paper's Algorithm 1, and Proposition 1, which says how long it may run."""

import math
from functools import partial
from typing import Any

from .._backend import progress
from .._backend.dispatch import Array, is_traced, namespace, rounding
from .._backend.moments import Moment
from .._backend.ops import absent, clip_max, clip_min, largest, total
from .._backend.transforms import repeat
from .._geometry.base import COLUMNS, ROWS, SIDES, Duals, Geometry
from .._geometry.full import FixedGeometry, FullGeometry
from .._geometry.survey import Survey
from .._geometry.tuning import RETRY_AFTER, RISING_SHARE
from .._geometry.working_set import WorkingSet, worth_screening
from .problem import BetaRegularizer, Marginal, Options, Pair, Problem
from .solution import EarlyStopPlan, Ending, Schedule, Solution, marginal_error
from .tuning import DEFAULT_COUNT, MOST_ITERATIONS


def capped_newton_step(marginal: Marginal, mass: Array, slope: Array, peak: Array) -> Array:
    """Lines 4 and 5 of Algorithm 1: ``min((weights - mass) / slope, weights ** q - peak)``.

    No step is more than the cap, which is all that Proposition 1 needs.
    """
    xp = namespace(mass)
    residual, room = marginal.weights - mass, marginal.cap - peak
    newton = residual < slope * room  # Compared without dividing, since the slope can be 0.
    return xp.where(newton, residual / xp.where(newton, slope, 1.0), room)


def iterate(geom: Geometry, problem: Problem, duals: Duals, active: Array) -> Duals:
    """One iteration, rows and then columns, for the problems of the batch that are `active`."""
    sums, (u, v, eps) = problem.regularizer.sums, duals
    unit = namespace(u).where(active, eps, 0.0)
    u = u + unit * capped_newton_step(problem.a, *sums(geom, Duals(u, v, eps), ROWS))
    v = v + unit * capped_newton_step(problem.b, *sums(geom, Duals(u, v, eps), COLUMNS))
    progress.advance()
    return Duals(u, v, eps)


def early_stop(
    geom: Geometry, problem: Problem, lowest: Array, eps: Array, counts: Array, longest: Any
) -> Duals:
    """Algorithm 1 on the costs less `lowest`: `counts` iterations each, and at most `longest`."""
    # Line 1: s = 1 - q * costs / reg.
    start = Duals(lowest + eps + absent(problem.a.weights), absent(problem.b.weights), eps)
    return repeat(lambda k, duals: iterate(geom, problem, duals, k < counts), start, longest)


def rise(problem: Problem) -> Array:
    """The most that an iteration adds to any `s`.

    So after T iterations no cost of ``eps * (1 + T * rise)`` or more carries mass.
    """
    return largest(problem.a.cap) + largest(problem.b.cap)


def allowed_count(problem: Problem, eps: Array, cost: Array, rounding: float) -> Array:
    # The inequality is strict, and rounding must not turn a whole-number bound into a bit more.
    bound = (cost * (1 - 16 * rounding) / eps - 1) / rise(problem)
    return clip_min(namespace(bound).ceil(bound) - 1, 0.0)


def fitting_eps(problem: Problem, count: int, cost: Array) -> Array:
    """The eps at which `count` iterations fit under `cost`, with one to spare."""
    return cost / (1 + (count + 1) * rise(problem))


def safe_cost(problem: Problem, eps: Array, counts: Array) -> Array:
    return eps * (1 + counts * rise(problem))


def clipped_to_bound(
    duals: Duals, outlier_cost: Array, problem: Problem, counts: Array, rounding: float
) -> Duals:
    """Take back any rounding that has piled up past the bound, which float32 does in long runs."""
    xp = namespace(duals.u)
    highest_v = duals.eps * counts * largest(problem.b.cap)
    highest_u = outlier_cost - highest_v - 4 * rounding * (xp.abs(outlier_cost) + highest_v)
    return Duals(xp.minimum(duals.u, highest_u), xp.minimum(duals.v, highest_v), duals.eps)


def make_schedule(problem: Problem, survey: Survey, options: Options) -> Schedule:
    """The options may lack `outlier_cost` only if they have both `reg` and `iterations`."""
    lowest, reg, count = survey.lowest, options.reg, options.iterations
    xp, zero = namespace(lowest), namespace(lowest).zeros_like(lowest)
    outlier_cost = None if options.outlier_cost is None else zero + options.outlier_cost
    if reg is None:
        count = count or DEFAULT_COUNT
        eps, counts = fitting_eps(problem, count, outlier_cost - lowest), zero + count
    else:
        eps = zero + reg / problem.regularizer.q
        if outlier_cost is None:
            counts = zero + count
            safe = safe_cost(problem, eps, counts)
            outlier_cost = lowest + safe + 32 * rounding(safe) * (safe - lowest)
        else:
            counts = allowed_count(problem, eps, outlier_cost - lowest, rounding(lowest))
            if count is not None:
                counts = clip_max(counts, float(count))
            counts = xp.where(counts <= (count or MOST_ITERATIONS), counts, 0.0)
            if count is None or not is_traced(counts):
                count = xp.astype(xp.max(counts), xp.int32)
                count = count if is_traced(count) else int(count)
    # Traced values cannot raise an error, so a problem that would have comes out as NaN.
    eps = xp.where(survey.valid & (counts > 0) & (eps > 0), eps, math.nan)
    return Schedule(lowest, eps, counts, count, outlier_cost)


def solve_early_stop(
    geom: FullGeometry, problem: Problem, survey: Survey, schedule: Schedule
) -> Solution:
    lowest, eps, counts, longest, outlier_cost = schedule
    run = partial(
        early_stop, problem=problem, lowest=lowest, eps=eps, counts=counts, longest=longest
    )
    working: FullGeometry | WorkingSet = geom
    if worth_screening(geom, longest):
        working_set = WorkingSet(geom, rise(problem), RETRY_AFTER, RISING_SHARE)
        with progress.stage("screening", longest):
            working_set.plan_ahead(run, survey.nearest, eps, outlier_cost)
        working = working_set if working_set.is_faster else geom
    with progress.stage("early stop", longest):
        duals = working.run(early_stop, problem, lowest, eps, counts, longest)
    duals = clipped_to_bound(duals, outlier_cost, problem, counts, rounding(eps))
    support = working.support(duals) if isinstance(working, WorkingSet) else geom
    masses, peaks, value = support.run(_early_stats, problem.regularizer, duals)
    a, b = problem.weights
    history = working.history() if isinstance(working, WorkingSet) else None
    return Solution(
        EarlyStopPlan(support, problem.regularizer, duals, schedule, history),
        masses,
        value,
        problem,
        (duals.u - eps, duals.v),
        ((peaks[ROWS] == 0) & (a > 0), (peaks[COLUMNS] == 0) & (b > 0)),
        eps * problem.regularizer.q,
        counts,
        namespace(eps).where(eps > 0, 0 * counts, float(Ending.NOT_A_NUMBER)),
        (marginal_error(masses, (a, b)),),
        multiplier=0 * counts,
        divergence=0 * counts,
    )


def _early_stats(
    geom: FixedGeometry, regularizer: BetaRegularizer, duals: Duals
) -> tuple[Pair, Pair, Array]:
    """The masses, the peaks and the value."""
    wanted = tuple((moment, side) for moment in (Moment.MASS, Moment.PEAK) for side in SIDES)
    sums = geom.moments(regularizer.p, duals, (*wanted, (Moment.VALUE, ROWS)))
    return (sums[0], sums[1]), (sums[2], sums[3]), total(sums[4])
