"""The converged solver's loop: project on both marginals, look at the plan, take a Newton step."""

import math
import operator
from typing import NamedTuple

from .._backend import progress
from .._backend.dispatch import Array, any_concrete, any_or_traced, is_traced, namespace, rounding
from .._backend.loops import repeat_while
from .._backend.ops import as_counts, clip_max, clip_min, largest, weighted_total
from .._geometry.base import COLUMNS, ROWS, SIDES, FixedGeometry, FullGeometry
from .._geometry.working_set import WorkingSet
from .annealing import Ending, StoppingCriteria, Verdict, check_convergence, resolvable
from .newton import Step, dual_noise, newton_step
from .plan_stats import PlanStats, Residuals, dual_objective, plan_stats, residuals
from .problem import Point, Problem, chosen, typical_slack
from .projection import project, trimmed
from .tuning import (
    DAMPING_FACTOR,
    FIRST_DAMPING,
    MARGIN,
    MOST_DAMPING,
    PATIENCE,
    PROGRESS,
    RISING_STALL,
    ROUNDING_PATIENCE,
)


class Run(NamedTuple):
    point: Point
    fallback: Point
    """Where the last step came from."""
    fallback_dual: Array
    damping: Array
    least_error: Array
    stalls: Array
    """Iterations since the error was last at its least, or `eps` was lowered."""
    iterations: Array
    ending: Array
    running: Array


def converge(
    geom: FullGeometry, problem: Problem, start: Point, criteria: StoppingCriteria
) -> tuple[Run, FixedGeometry, list[Array]]:
    """The final state, the pairs that carry mass there, and the errors where they can be kept."""
    xp, slack = namespace(start.u), typical_slack(problem)
    working, errors = WorkingSet(geom, slack), []

    def iterate(run: Run) -> Run:
        before = resolvable(problem, _recentred(problem, run.point), run.fallback_dual, criteria)
        margin = MARGIN * slack * before.eps
        local = working.around(before.duals, (margin, margin))
        point = before
        for side in SIDES:
            point = project(geom, local, problem, point, side)
        stats, gradient, verdict = _examined(local, problem, point, criteria)
        if working.lists and _outgrew(point, before, margin, verdict, stats):
            local = working.around(point.duals, (margin, margin))
            stats, gradient, verdict = _examined(local, problem, point, criteria)
        progress.advance()
        progress.show_error(error := gradient.error)
        if not is_traced(error):
            errors.append(error)

        # A step may have run into pairs that its line search did not know of.
        dual = dual_objective(problem, point, stats.height)
        fell = (
            ~verdict.met & (dual < run.fallback_dual - dual_noise(problem, point)) & working.lists
        )
        better = error < PROGRESS * run.least_error
        rose = dual > run.fallback_dual + dual_noise(problem, point)
        stalls = xp.where(better, 0.0, xp.where(rose, run.stalls + RISING_STALL, run.stalls + 1))
        ending = _ending(verdict, error, stalls, run.iterations + 1, criteria)
        running = run.running & (ending < 0)
        stepping = running & ~fell
        eps = xp.where(stepping, verdict.eps, point.eps)

        step = Step(point, point, dual, 0 * dual)
        if any_or_traced(stepping):
            step = newton_step(local, problem, point, stats, gradient, eps, run.damping, stepping)
        narrowed = eps < point.eps
        factor = xp.where(
            step.length == 1,
            1 / DAMPING_FACTOR,
            xp.where(fell, DAMPING_FACTOR**2, DAMPING_FACTOR + 0 * dual),
        )
        return Run(
            chosen(run.running, chosen(fell & running, run.fallback, step.point), run.point),
            chosen(fell, run.fallback, step.origin),
            xp.where(fell, -math.inf, step.origin_dual),
            clip_max(clip_min(run.damping * factor, rounding(dual) ** 2), MOST_DAMPING),
            xp.where(narrowed, math.inf, xp.where(better, error, run.least_error)),
            xp.where(narrowed, 0.0, stalls),
            run.iterations + as_counts(run.running, dual),
            xp.where(run.running, ending, run.ending),
            running,
        )

    zero = xp.zeros_like(start.eps)
    nan = zero + float(Ending.NOT_A_NUMBER)
    run = Run(
        start,
        start,
        zero - math.inf,
        zero + FIRST_DAMPING,
        zero + math.inf,
        zero,
        zero,
        nan,
        start.eps > 0,
    )
    run = repeat_while(operator.attrgetter("running"), iterate, run)
    point = _finished(geom, working, problem, run.point, criteria)
    return run._replace(point=point), working.around(point.duals), errors[:-1]


def _examined(
    local: FixedGeometry, problem: Problem, point: Point, criteria: StoppingCriteria
) -> tuple[PlanStats, Residuals, Verdict]:
    stats = plan_stats(local, problem, point.duals)
    gradient = residuals(problem, point, stats.masses)
    return stats, gradient, check_convergence(problem, point, stats, gradient, criteria)


def _outgrew(
    point: Point, before: Point, margin: Array, verdict: Verdict, stats: PlanStats
) -> bool:
    """Whether the list may lack pairs where that matters: at the end, or for points without any."""
    risen = [point[k] > before[k] + margin for k in SIDES]
    return any(any_concrete(risen[k] & (verdict.met | (stats.masses[k] == 0))) for k in SIDES)


def _ending(
    verdict: Verdict, error: Array, stalls: Array, iterations: Array, criteria: StoppingCriteria
) -> Array:
    """An `Ending`, or -1 to go on. A later reason takes the place of an earlier one."""
    xp = namespace(error)
    rounds = verdict.near_rounding & (stalls >= ROUNDING_PATIENCE)
    # Where forbidden pairs leave no coupling, the potentials grow until they round too.
    may_be_infeasible = (criteria.scales.beyond_jump == math.inf) & (error > criteria.tolerance)
    reasons = (
        (iterations >= criteria.max_iterations, Ending.OUT_OF_ITERATIONS),
        (stalls >= PATIENCE, Ending.STALLED),
        (rounds, Ending.ROUNDING),
        (rounds & may_be_infeasible, Ending.STALLED),
        (verdict.met, Ending.CONVERGED),
        (xp.isnan(error), Ending.NOT_A_NUMBER),
    )
    ending = xp.full_like(error, -1.0)
    for flags, reason in reasons:
        ending = xp.where(flags, float(reason), ending)
    return ending


def _recentred(problem: Problem, point: Point) -> Point:
    """``u + c`` and ``v - c`` give the same plan, and small potentials round the least."""
    u, v, eps, price = point
    if problem.partial is None:
        shift = (weighted_total(problem.a.weights, u) - weighted_total(problem.b.weights, v)) / 2
        return Point(u - shift, v + shift, eps, price)
    if problem.slack is None:
        return point
    # With a given mass, some point of each side is at its ceiling.
    shift = largest(v)
    return Point(u + shift, v - shift, eps, largest(u + shift))


def _finished(
    geom: FullGeometry,
    working: WorkingSet,
    problem: Problem,
    point: Point,
    criteria: StoppingCriteria,
) -> Point:
    """Even a run that was cut short ends at the reg that was asked for, and under its bounds."""
    early = (criteria.eps > 0) & (criteria.eps < point.eps)
    if criteria.is_final and any_or_traced(early):
        local = working.around(point.duals)
        drop = (point.eps - criteria.eps) * problem.regularizer.sums(local, point.duals, ROWS)[2]
        narrow = point._replace(
            u=point.u - drop, eps=namespace(drop).where(early, criteria.eps, point.eps)
        )
        point = chosen(early, project(geom, local, problem, narrow, COLUMNS), point)
    if problem.partial is None:
        return point
    return trimmed(working.around(point.duals), problem, point)
