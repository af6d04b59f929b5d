"""The converged solver's loop: project on both marginals, look at the plan, take a Newton step."""

import math
import operator
from typing import NamedTuple

from .._backend import progress
from .._backend.conversion import adopted
from .._backend.dispatch import Array, any_concrete, any_or_traced, is_traced, namespace, rounding
from .._backend.loops import repeat_while
from .._backend.ops import clip_max, largest, total
from .._backend.scalars import fetched, sent
from .._geometry.base import COLUMNS, ROWS, SIDES, FixedGeometry, FullGeometry
from .._geometry.working_set import WorkingSet
from .annealing import Ending, StoppingCriteria
from .joint import joined, joint_of, parted
from .newton import Step, newton_step
from .plan_stats import PlanStats, Summary, plan_stats
from .problem import Pair, Point, Problem, chosen, typical_slack
from .projection import project, trimmed
from .steering import Decision, Progress, decide, first_progress
from .tuning import DAMPING_FACTOR, MARGIN, NOISE_FACTOR


class Run(NamedTuple):
    step: Step
    progress: Progress


class Converged(NamedTuple):
    point: Point
    support: FixedGeometry
    """The pairs that carry mass."""
    iterations: Array
    ending: Array
    errors: list[Array]
    """Those of all iterations but the last, where they can be kept."""


def converge(
    geom: FullGeometry, problem: Problem, start: Point, criteria: StoppingCriteria
) -> Converged:
    xp, like = namespace(start.u), start.eps
    slack, joint = typical_slack(problem), joint_of(problem)
    working, errors = WorkingSet(geom, slack), []
    known, usual_peak, first_eps = fetched((criteria, slack, start.eps), like)

    def examine(
        local: FixedGeometry, point: Point, run: Run
    ) -> tuple[PlanStats, Summary, Decision]:
        stats = plan_stats(local, problem, joint, point, criteria.most_pairs < math.inf)
        summary, last = fetched((stats.summary, (run.step.origin_dual, run.step.length)), like)
        decision = decide(problem, known, usual_peak, run.progress, summary, last, working.lists)
        return stats, summary, decision

    def iterate(run: Run) -> Run:
        point = before = run.step.point
        margin = MARGIN * slack * point.eps if working.lists else 0.0
        local = working.around(point.duals, (margin, margin))
        for side in SIDES:
            point = project(geom, local, problem, point, side)
        if any_or_traced(~run.progress.running):
            point = chosen(run.progress.running, point, run.step.point)
        stats, summary, decision = examine(local, point, run)
        if working.lists and _outgrew(point, before, margin, decision.met, stats):
            local = working.around(point.duals, (margin, margin))
            stats, summary, decision = examine(local, point, run)
        progress.advance()
        progress.show_error(summary.error)
        if not is_traced(summary.error):
            errors.append(summary.error)

        step = run.step._replace(point=point)
        if any_or_traced(decision.aim.longest > 0):
            aim, eps, shift = sent((decision.aim, decision.next_eps, decision.shift), like)
            narrows = any_or_traced(decision.aim.eps < summary.eps)
            step = newton_step(local, problem, joint, point, stats, aim, narrows)
            u, v, _, price = step.point
            point = Point(u - shift, v + shift, eps, price)
            if problem.partial is not None and (to_move := problem.partial.mass) is not None:
                lowered = _at_ceilings(problem.weights, to_move, point, stats.masses)
                point = chosen(aim.longest > 0, lowered, point)
            step = step._replace(point=point)
        if any_concrete(decision.fell):
            fell = adopted(decision.fell, like)
            working.beware(local, before.duals._replace(u=xp.where(fell, before.u, -math.inf)))
            step = _retreat(fell, run.step, step)
        return Run(step, decision.progress)

    unmoved = Step(start, start, xp.full_like(like, -math.inf), xp.ones_like(like))
    run = Run(unmoved, first_progress(first_eps))
    run = repeat_while(operator.attrgetter("progress.running"), iterate, run)
    point = run.step.point
    iterations, ending = sent((run.progress.iterations, run.progress.ending), like)
    if criteria.is_final and any_or_traced(run.progress.ending != float(Ending.CONVERGED)):
        point = _at_given_eps(geom, working, problem, point, criteria.eps)
    if problem.partial is not None:
        point = trimmed(working.around(point.duals), problem, point)
    return Converged(point, working.around(point.duals), iterations, ending, errors[:-1])


def _outgrew(point: Point, before: Point, margin: Array, met: Array, stats: PlanStats) -> bool:
    """Whether the list may lack pairs where that matters: at the end, or for points without any."""
    risen = joined(point[:2]) > joined(before[:2]) + margin
    return any_concrete(risen & (adopted(met, margin) | (stats.masses == 0)))


def _retreat(fell: Array, last: Step, step: Step) -> Step:
    """Go back to where the `last` step began, and count it as a short one."""
    where = namespace(fell).where
    return Step(
        chosen(fell, last.origin, step.point),
        chosen(fell, last.origin, step.origin),
        where(fell, -math.inf, step.origin_dual),
        where(fell, 1 / DAMPING_FACTOR, step.length),
    )


def _at_ceilings(weights: Pair, to_move: Array, point: Point, masses: Array) -> Point:
    """With a given mass, some point of each side is at its ceiling.

    If the points that carry mass weigh enough, it is one of those. Any price in the gap between
    them and the far points would do, and the least rounds the least.
    """
    xp, (u, v, eps, _), tops = namespace(masses), point, []
    needed = to_move * (1 - NOISE_FACTOR * rounding(masses))
    for x, w, mass in zip((u, v), weights, parted(masses, u.shape[1]), strict=True):
        enough = total(xp.where(mass > 0, w, 0.0)) >= needed
        tops.append(largest(xp.where(enough & (mass == 0), -math.inf, x)))
    price, shift = sum(tops), tops[COLUMNS]
    return Point(xp.minimum(u + shift, price), clip_max(v - shift, 0.0), eps, price)


def _at_given_eps(
    geom: FullGeometry, working: WorkingSet, problem: Problem, point: Point, eps: Array
) -> Point:
    """Even a run that was cut short ends at the reg that was asked for."""
    early = (eps > 0) & (eps < point.eps)
    if not any_or_traced(early):
        return point
    local = working.around(point.duals)
    drop = (point.eps - eps) * problem.regularizer.sums(local, point.duals, ROWS)[2]
    narrow = point._replace(u=point.u - drop, eps=namespace(drop).where(early, eps, point.eps))
    return chosen(early, project(geom, local, problem, narrow, COLUMNS), point)
