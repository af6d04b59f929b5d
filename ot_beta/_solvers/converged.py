"""The converged solver's loop: project on both marginals, look at the plan, take a Newton step."""

import math
import operator
from typing import NamedTuple

from .._backend import progress
from .._backend.conversion import adopted, numbers_to_device, numbers_to_host
from .._backend.dispatch import Array, any_set, is_traced, may_be_set, namespace, rounding
from .._backend.ops import find, largest, total
from .._backend.transforms import repeat_while
from .._geometry.base import COLUMNS, ROWS, SIDES
from .._geometry.full import FixedGeometry, FullGeometry
from .._geometry.sparse import SparseCost, join
from .._geometry.working_set import WorkingSet, stays_sparse
from .control import Decision, Progress, StoppingCriteria, decide, first_progress
from .newton import PlanStats, Step, Summary, newton_step, plan_stats, project, trimmed
from .problem import Iterate, Problem, chosen, joined, joint_of, parted, usual_peak
from .solution import DualPlan, Ending, Solution
from .tuning import DAMPING_FACTOR, MARGIN, NOISE_FACTOR


class _Run(NamedTuple):
    step: Step
    progress: Progress


def converge(
    geom: FullGeometry, problem: Problem, start: Iterate, criteria: StoppingCriteria
) -> Solution:
    xp, like, m = namespace(start.u), start.eps, geom.shape[1]
    peak, joint, is_sparse = usual_peak(problem), joint_of(problem), stays_sparse(geom)
    working, errors = WorkingSet(geom, peak), []
    blocking: list[SparseCost] = []  # The pairs that made the last step fail, if it did.
    on_host, peak_on_host, first_eps = numbers_to_host((criteria, peak, start.eps), like)

    def examine(local: FixedGeometry, x: Iterate, run: _Run) -> tuple[PlanStats, Summary, Decision]:
        stats = plan_stats(local, problem, joint, x, criteria.most_pairs < math.inf)
        last = run.step.origin_dual, run.step.length
        summary, last = numbers_to_host((stats.summary, last), like)
        decision = decide(problem, on_host, peak_on_host, run.progress, summary, last, is_sparse)
        return stats, summary, decision

    def iteration(run: _Run) -> _Run:
        x = before = run.step.iterate
        margin = MARGIN * peak * x.eps if is_sparse else 0.0
        local = working.around(x.duals, margin)
        if blocking:
            local = _with_pairs(local, blocking.pop(), x.u + margin, x.v + margin)
        for side in SIDES:
            x = project(geom, local, problem, x, side)
        if may_be_set(~run.progress.running):
            x = chosen(run.progress.running, x, before)
        stats, summary, decision = examine(local, x, run)
        if is_sparse and _outgrew(x, before, margin, decision.converged, stats):
            local = working.around(x.duals, margin)
            stats, summary, decision = examine(local, x, run)
        progress.advance()
        progress.show_error(summary.error)
        if not is_traced(summary.error):
            errors.append(summary.error)

        step = run.step._replace(iterate=x)
        if may_be_set(decision.aim.longest > 0):
            aim, eps, shift = numbers_to_device(decision[1:4], like)
            narrows = may_be_set(decision.aim.eps < summary.eps)
            step = newton_step(local, problem, joint, x, stats, aim, narrows)
            x = step.iterate._replace(u=step.iterate.u - shift, v=step.iterate.v + shift, eps=eps)
            if problem.mass is not None:
                x = chosen(aim.longest > 0, _least_multiplier(problem, x, stats.masses), x)
            step = step._replace(iterate=x)
        if any_set(decision.fell):
            fell = adopted(decision.fell, like)
            if isinstance(local, SparseCost):
                blocking.append(local.under(xp.where(fell, before.u, -math.inf), before.v))
            step = _retreat(fell, run.step, step)
        return _Run(step, decision.progress)

    unmoved = Step(start, start, xp.full_like(like, -math.inf), xp.ones_like(like))
    run = _Run(unmoved, first_progress(first_eps))
    run = repeat_while(operator.attrgetter("progress.running"), iteration, run)
    x = run.step.iterate
    iterations, ending = numbers_to_device((run.progress.iterations, run.progress.ending), like)
    if criteria.is_final and may_be_set(run.progress.ending != float(Ending.CONVERGED)):
        x = _at_given_eps(geom, working, problem, x, criteria.eps)
    if problem.bounds is not None:
        x = trimmed(working.around(x.duals), problem, x)

    support = working.around(x.duals)
    stats = plan_stats(support, problem, joint, x)
    error = stats.summary.error
    # A run that was cut short still ends at a given reg, where its marginals may happen to hold.
    solved = (criteria.eps > 0) & (error < criteria.tolerance)
    return Solution(
        DualPlan(support, problem.regularizer, x.duals),
        parted(stats.masses, m),
        stats.summary.value,
        problem,
        (x.u - x.eps, x.v),
        parted((stats.masses == 0) & joint.present, m),
        x.eps * problem.regularizer.q,
        iterations,
        xp.where(solved, float(Ending.CONVERGED), ending),
        (*errors[:-1], error),
        x.multiplier,
    )


def _with_pairs(local: FixedGeometry, more: SparseCost, u: Array, v: Array) -> FixedGeometry:
    """`local`, which has the pairs that cost under ``u + v``, and `more`."""
    if not isinstance(local, SparseCost):
        return local
    return join([local, more.take(find(more.lift(u, v) <= 0))])


def _outgrew(x: Iterate, before: Iterate, margin: Array, done: Array, stats: PlanStats) -> bool:
    """Whether the working set may lack pairs that matter: at the end, or for a massless point."""
    risen = joined(x[:2]) > joined(before[:2]) + margin
    return any_set(risen & (adopted(done, margin) | (stats.masses == 0)))


def _retreat(fell: Array, last: Step, step: Step) -> Step:
    """Go back to where the `last` step began, and count it as a short one."""
    where = namespace(fell).where
    return Step(
        chosen(fell, last.origin, step.iterate),
        chosen(fell, last.origin, step.origin),
        where(fell, -math.inf, step.origin_dual),
        where(fell, 1 / DAMPING_FACTOR, step.length),
    )


def _least_multiplier(problem: Problem, x: Iterate, masses: Array) -> Iterate:
    """Shift the potentials and the multiplier so that some point of each side is at its bound.

    If the points that carry mass weigh enough, it is one of those. Any multiplier in the gap
    between them and the far points is optimal, and the least rounds the least.
    """
    xp, tops = namespace(masses), []
    needed = problem.mass * (1 - NOISE_FACTOR * rounding(masses))
    for own, w, mass in zip(x[:2], problem.weights, parted(masses, x.u.shape[1]), strict=True):
        enough = total(xp.where(mass > 0, w, 0.0)) >= needed
        tops.append(largest(xp.where(enough & (mass == 0), -math.inf, own)))
    return problem.feasible(Iterate(x.u + tops[COLUMNS], x.v - tops[COLUMNS], x.eps, sum(tops)))


def _at_given_eps(
    geom: FullGeometry, working: WorkingSet, problem: Problem, x: Iterate, eps: Array
) -> Iterate:
    """Even a run that was cut short ends at the reg that was asked for."""
    early = (eps > 0) & (eps < x.eps)
    if not may_be_set(early):
        return x
    local = working.around(x.duals)
    drop = (x.eps - eps) * problem.regularizer.sums(local, x.duals, ROWS)[2]
    narrow = x._replace(u=x.u - drop, eps=namespace(drop).where(early, eps, x.eps))
    return chosen(early, project(geom, local, problem, narrow, COLUMNS), x)
