"""The converged solver's loop: project on both marginals, evaluate the plan, decide, and step."""

import math
import operator
from functools import partial
from typing import NamedTuple

from .._backend import progress
from .._backend.conversion import numbers_to_device, numbers_to_host, to_like
from .._backend.dispatch import Array, any_set, is_traced, may_be_set, namespace, rounding
from .._backend.ops import find, largest, total
from .._backend.transforms import repeat_while
from .._geometry.base import COLUMNS, ROWS, SIDES
from .._geometry.full import FixedGeometry, FullGeometry
from .._geometry.sparse import SparseCost, join
from .._geometry.working_set import WorkingSet, stays_sparse
from .control import DAMPING_FACTOR, Control, Decision, StoppingCriteria, decide, first_control
from .newton import PlanStats, Step, Summary, newton_step, plan_stats, project, trimmed
from .problem import (
    Iterate,
    Joint,
    Pair,
    Problem,
    chosen,
    concatenate_sides,
    joint_of,
    split_sides,
    usual_peak,
)
from .soft import best_scale, moving_mass, penalty_of
from .solution import DualPlan, Ending, Solution
from .tuning import MARGIN, NOISE_FACTOR


class _Task(NamedTuple):
    """What no iteration changes. The working set only remembers the pairs that it has read."""

    working: WorkingSet
    problem: Problem
    joint: Joint
    peak: Array
    criteria: StoppingCriteria
    """On the host, as is the next, wherever the decisions are taken there."""
    host_peak: Array


class _Run(NamedTuple):
    """What one iteration hands to the next. Under a trace the last two stay empty."""

    step: Step
    control: Control
    blocking: SparseCost | None = None
    """The pairs that made the last step fail, if it did."""
    errors: tuple[Array, ...] = ()


class _Evaluation(NamedTuple):
    local: FixedGeometry
    """The pairs that were read."""
    stats: PlanStats
    summary: Summary
    """That of `stats`, where the decisions are taken."""
    last_step: Pair


def converge(
    geom: FullGeometry, problem: Problem, start: Iterate, criteria: StoppingCriteria
) -> Solution:
    xp, peak = namespace(start.u), usual_peak(problem)
    on_host, host_peak, eps = numbers_to_host((criteria, peak, start.eps), peak)
    task = _Task(WorkingSet(geom, peak), problem, joint_of(problem), peak, on_host, host_peak)
    unmoved = Step(start, start, xp.full_like(start.eps, -math.inf), xp.ones_like(start.eps))
    is_running = operator.attrgetter("control.stopping.running")
    run = repeat_while(is_running, partial(_iteration, task), _Run(unmoved, first_control(eps)))
    return _solution(task, run, criteria.eps, criteria.tolerance)


def _iteration(task: _Task, run: _Run) -> _Run:
    before, is_sparse = run.step.iterate, stays_sparse(task.working.geom)
    margin = MARGIN * task.peak * before.eps if is_sparse else 0.0
    local = task.working.around(before.duals, margin)
    if run.blocking is not None:
        local = _with_pairs(local, run.blocking, before.u + margin, before.v + margin)

    x = _project(task, run, local)
    evaluation = _evaluate(task, run, local, x)
    decision = _decide(task, run, evaluation)
    if is_sparse and _outgrew(x, before, margin, decision.converged, evaluation.stats):
        evaluation = _evaluate(task, run, task.working.around(x.duals, margin), x)
        decision = _decide(task, run, evaluation)
    step, blocking = _step(task, run, x, evaluation, decision), None

    if any_set(decision.fell):
        fell = to_like(decision.fell, x.eps)
        step = _retreat(fell, run.step, step)
        if isinstance(evaluation.local, SparseCost):
            blocking = evaluation.local.under(
                namespace(fell).where(fell, before.u, -math.inf), before.v
            )
    progress.advance()
    progress.show_error(error := evaluation.summary.error)
    return _Run(step, decision.control, blocking, () if is_traced(error) else (*run.errors, error))


def _project(task: _Task, run: _Run, local: FixedGeometry) -> Iterate:
    x, running = run.step.iterate, run.control.stopping.running
    for side in SIDES:
        x = project(task.working.geom, local, task.problem, x, side)
    return chosen(running, x, run.step.iterate) if may_be_set(~running) else x


def _evaluate(task: _Task, run: _Run, local: FixedGeometry, x: Iterate) -> _Evaluation:
    stats = plan_stats(local, task.problem, task.joint, x, task.criteria.most_pairs < math.inf)
    last_step = run.step.origin_dual, run.step.length
    return _Evaluation(local, stats, *numbers_to_host((stats.summary, last_step), x.eps))


def _decide(task: _Task, run: _Run, evaluation: _Evaluation) -> Decision:
    known = task.problem, task.criteria, task.host_peak, run.control
    return decide(*known, evaluation.summary, evaluation.last_step, stays_sparse(task.working.geom))


def _step(task: _Task, run: _Run, x: Iterate, evaluation: _Evaluation, decision: Decision) -> Step:
    if not may_be_set(decision.aim.longest > 0):
        return run.step._replace(iterate=x)
    problem, narrows = task.problem, may_be_set(decision.aim.eps < evaluation.summary.eps)
    aim, eps, shift = numbers_to_device((decision.aim, decision.next_eps, decision.shift), x.eps)
    step = newton_step(evaluation.local, problem, task.joint, x, evaluation.stats, aim, narrows)
    x = step.iterate._replace(u=step.iterate.u - shift, v=step.iterate.v + shift, eps=eps)
    if problem.mass is not None:
        x = chosen(aim.longest > 0, _least_multiplier(problem, x, evaluation.stats.masses), x)
    elif problem.softness is not None:
        x = chosen(aim.longest > 0, problem.shifted(x), x)
    return step._replace(iterate=x)


def _solution(task: _Task, run: _Run, given_eps: Array, tolerance: Array) -> Solution:
    working, problem, x, stopping = (
        task.working,
        task.problem,
        run.step.iterate,
        run.control.stopping,
    )
    iterations, ending = numbers_to_device((stopping.iterations, stopping.ending), x.eps)
    if task.criteria.is_final and may_be_set(stopping.ending != float(Ending.CONVERGED)):
        x = _at_given_eps(working, problem, x, given_eps)
    if problem.bounds is not None:
        x = trimmed(working.around(x.duals), problem, x)

    support, m = working.around(x.duals), x.u.shape[1]
    stats = plan_stats(support, problem, task.joint, x)
    divergence = 0 * iterations
    if stats.summary.soft is not None:
        divergence, is_short = stats.summary.soft.divergence, ending != float(Ending.CONVERGED)
        if task.criteria.is_final and may_be_set(stopping.ending != float(Ending.CONVERGED)):
            x = chosen(is_short, _no_worse_than_empty(task, x, stats), x)
            stats = plan_stats(support, problem, task.joint, x)
            paid = penalty_of(stats.masses, task.joint.weights, task.joint.softness)
            divergence = namespace(paid).where(is_short, paid, divergence)
    # A run that was cut short still ends at a given reg, where its marginals may happen to hold.
    solved = (given_eps > 0) & (stats.summary.error < tolerance)
    return Solution(
        plan=DualPlan(support, problem.regularizer, x.duals),
        marginals=split_sides(stats.masses, m),
        value=stats.summary.value,
        problem=problem,
        potentials=(x.u - x.eps, x.v),
        empty=split_sides((stats.masses == 0) & task.joint.present, m),
        reg=x.eps * problem.regularizer.q,
        iterations=iterations,
        ending=namespace(ending).where(solved, float(Ending.CONVERGED), ending),
        errors=(*run.errors[:-1], stats.summary.error),
        multiplier=x.multiplier,
        divergence=divergence,
    )


def _no_worse_than_empty(task: _Task, x: Iterate, stats: PlanStats) -> Iterate:
    """`x`, with its plan scaled down by a larger `eps` if moving nothing would cost less."""
    problem, value, (weights, *_, softness) = task.problem, stats.summary.value, task.joint
    assert problem.softness is not None
    is_worse = value + penalty_of(stats.masses, weights, softness) > penalty_of(
        0 * weights, weights, softness
    )
    scale = best_scale(
        value, split_sides(stats.masses, x.u.shape[1]), problem.weights, problem.softness
    )
    return chosen(is_worse, x._replace(eps=x.eps / moving_mass(scale) ** problem.regularizer.q), x)


def _with_pairs(local: FixedGeometry, more: SparseCost, u: Array, v: Array) -> FixedGeometry:
    """`local`, which has the pairs that cost under ``u + v``, and `more`."""
    if not isinstance(local, SparseCost):
        return local
    return join([local, more.take(find(more.slack(u, v) <= 0))])


def _outgrew(x: Iterate, before: Iterate, margin: Array, done: Array, stats: PlanStats) -> bool:
    """Whether the working set may lack pairs that matter: at the end, or for a massless point."""
    risen = concatenate_sides(x[:2]) > concatenate_sides(before[:2]) + margin
    return any_set(risen & (to_like(done, margin) | (stats.masses == 0)))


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
    for own, w, mass in zip(x[:2], problem.weights, split_sides(masses, x.u.shape[1]), strict=True):
        enough = total(xp.where(mass > 0, w, 0.0)) >= needed
        tops.append(largest(xp.where(enough & (mass == 0), -math.inf, own)))
    return problem.feasible(Iterate(x.u + tops[COLUMNS], x.v - tops[COLUMNS], x.eps, sum(tops)))


def _at_given_eps(working: WorkingSet, problem: Problem, x: Iterate, eps: Array) -> Iterate:
    """Even a run that was cut short ends at the reg that was asked for."""
    early = (eps > 0) & (eps < x.eps)
    if not may_be_set(early):
        return x
    local = working.around(x.duals)
    drop = (x.eps - eps) * problem.regularizer.sums(local, x.duals, ROWS)[2]
    narrow = x._replace(u=x.u - drop, eps=namespace(drop).where(early, eps, x.eps))
    return chosen(early, project(working.geom, local, problem, narrow, COLUMNS), x)
