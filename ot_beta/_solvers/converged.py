"""Run NASA until the marginals hold, annealing the regularisation on the way."""

import math
from functools import partial
from typing import Any, NamedTuple

from .._backend import progress
from .._backend.dispatch import Array, any_or_traced, is_traced, namespace
from .._backend.loops import repeat, repeat_while
from .._backend.ops import clip_max, largest, total, weighted_total
from .._geometry.base import COLUMNS, Duals, Geometry
from .plan_stats import PlanStats, marginal_error, plan_stats
from .problem import Problem, iterate
from .projection import projection_step
from .tuning import (
    CONTRAST_SHARE,
    DAMPING_CUT,
    DAMPING_GROWTH,
    GAP_AIM,
    GAP_FLOOR,
    GAP_SHARE,
    NOISE_FACTOR,
    PATIENCE,
    RAMP,
    ROUND,
    ROUNDING_GAP,
    SETTLED_ERROR,
    SETTLED_SHARE,
    SHARPEST_CUT,
    SHARPEST_GAP,
    TYPICAL_PARTNERS,
    WIDEST_Q,
)


class StoppingCriteria(NamedTuple):
    """When to stop. A `eps` of 0 asks for an automatic one."""

    eps: Array
    tolerance: Array
    max_iterations: int
    lowest: Array
    mean_cost: Array
    contrast: Array
    """How much it matters which point goes where: the usual cost of swapping two partners."""
    rounding: float


class RelaxationState(NamedTuple):
    """How boldly to step, and the record since the eps last changed that this is based on."""

    age: Array  # Iterations for which the over_relaxation has been growing.
    damping: Array  # The share of each step that is taken.
    dual: Array
    least_error: Array
    stalls: Array  # Rounds since the error was last at its least.


class Run(NamedTuple):
    duals: Duals
    relaxation: RelaxationState
    iterations: Array
    error: Array
    running: Array
    elapsed: Any


def eps_for(problem: Problem, cost_scale: Array) -> Array:
    """The eps at which pairs whose costs are within about `cost_scale` share a point's mass."""
    # Towards beta = 1 most of the support carries next to nothing, so it must be wider.
    return cost_scale * max(1.0, WIDEST_Q / problem.regularizer.q) / typical_slack(problem)


def typical_slack(problem: Problem) -> Array:
    """The usual peak of `s`, where a point shares its weight among a dozen or so pairs."""
    regularizer, a, b = problem
    return (largest(a.cap) + largest(b.cap)) / 2 / TYPICAL_PARTNERS**regularizer.q


def touching(problem: Problem, u: Array, v: Array, eps: Array) -> Duals:
    """A start at which every point carries mass, from potentials at which each is about to."""
    lift = eps * typical_slack(problem) / 2
    return Duals(u + lift, namespace(v).where(problem.b.weights > 0, v, -math.inf) + lift, eps)


def converge(
    geom: Geometry, problem: Problem, duals: Duals, criteria: StoppingCriteria
) -> tuple[Run, list[Array]]:
    """The final state, and the marginal errors on the way where they can be kept."""
    xp = namespace(duals.u)
    errors = []

    def step(index: Any, run: Run) -> Run:
        # The over_relaxation creeps up to 1, and so passes the best value for every rate of decay.
        age, damping, *_ = run.relaxation
        rule = partial(projection_step, problem.regularizer, age / (age + RAMP), damping)
        return run._replace(
            duals=iterate(geom, problem, run.duals, rule, run.running),
            relaxation=run.relaxation._replace(age=age + 1),
            iterations=xp.where(run.running, run.iterations + 1, run.iterations),
        )

    def play_round(run: Run) -> Run:
        left = criteria.max_iterations - run.elapsed
        count = clip_max(left, ROUND) if is_traced(left) else min(left, ROUND)
        run = repeat(step, run, count)._replace(elapsed=run.elapsed + count)
        run = check_convergence(
            run, plan_stats(geom, problem.regularizer, run.duals), problem, criteria
        )
        progress.show_error(run.error)
        if not is_traced(run.error):
            errors.append(run.error)
        return run

    def unfinished(run: Run) -> Array:
        return run.running & (run.elapsed < criteria.max_iterations)

    zero = xp.where(duals.eps > 0, 0.0, duals.eps)
    relaxation = RelaxationState(zero, zero + 1, zero - math.inf, zero + math.inf, zero)
    run = Run(duals, relaxation, zero, zero + math.inf, duals.eps > 0, 0)
    run = repeat_while(unfinished, play_round, run)
    return run._replace(duals=finish(geom, problem, run.duals, criteria)), errors[:-1]


def check_convergence(
    run: Run, stats: PlanStats, problem: Problem, criteria: StoppingCriteria
) -> Run:
    """Decide whether to stop, to narrow the eps or to go on."""
    xp = namespace(run.error)
    u, v, eps = run.duals
    a, b = problem.a.weights, problem.b.weights
    error = marginal_error(stats.row_mass, stats.column_mass, a, b)
    value = stats.value - criteria.lowest * total(stats.row_mass)

    # s is a small difference of large numbers, whose rounding puts a floor under the error.
    noise = criteria.rounding * (weighted_total(a, xp.abs(u)) + weighted_total(b, xp.abs(v)))
    at_floor = error * eps * typical_slack(problem) < NOISE_FACTOR * problem.regularizer.p * noise
    met = (error < criteria.tolerance) | (at_floor & (run.relaxation.stalls >= PATIENCE))
    penalty = eps * stats.height / (problem.regularizer.p + 1)
    dual = weighted_total(a, u) + weighted_total(b, v) - penalty

    # Between clouds that lie far apart every plan has about the right value, even a mere blur.
    sharp = xp.maximum(
        CONTRAST_SHARE * criteria.contrast,
        max(SHARPEST_GAP, ROUNDING_GAP * criteria.rounding) * value,
    )
    allowed = xp.minimum(GAP_SHARE * value, sharp) + GAP_FLOOR * criteria.mean_cost
    blurred = stats.gap > allowed
    needed = xp.where(blurred, GAP_AIM * allowed / xp.where(blurred, stats.gap, 1.0), 1.0)
    wanted = xp.where(criteria.eps > 0, criteria.eps, eps * needed)
    coarse = wanted < eps
    # Misplaced mass can cost up to the mean, so until then the value says too little.
    settled = met | (error < clip_max(SETTLED_SHARE * value / criteria.mean_cost, SETTLED_ERROR))
    narrow = run.running & coarse & settled
    eps = xp.where(narrow, xp.maximum(wanted, SHARPEST_CUT * eps), eps)
    return run._replace(
        duals=narrowed(run.duals, eps, stats),
        relaxation=next_relaxation(
            run.relaxation, dual, NOISE_FACTOR * noise, error, at_floor, narrow
        ),
        error=error,
        running=run.running & (coarse | ~met),
    )


def next_relaxation(
    relaxation: RelaxationState,
    dual: Array,
    noise: Array,
    error: Array,
    at_floor: Array,
    narrow: Array,
) -> RelaxationState:
    """Exact projections only ever raise the dual objective, so a fall calls for shorter steps."""
    xp = namespace(dual)
    fell, better = dual < relaxation.dual - noise, error < relaxation.least_error
    return RelaxationState(
        xp.where(
            fell | narrow | (at_floor & (relaxation.stalls > PATIENCE / 2)),
            relaxation.age / 2,
            relaxation.age,
        ),
        xp.where(
            fell,
            DAMPING_CUT * relaxation.damping,
            clip_max(DAMPING_GROWTH * relaxation.damping, 1.0),
        ),
        xp.where(narrow, -math.inf, dual),
        xp.where(narrow, math.inf, xp.where(better, error, relaxation.least_error)),
        xp.where(better | narrow, 0.0, relaxation.stalls + 1),
    )


def narrowed(duals: Duals, eps: Array, stats: PlanStats) -> Duals:
    """Move to a smaller `eps`, keeping each point's peak about as it was."""
    drop = (duals.eps - eps) / 2
    return Duals(duals.u - drop * stats.row_peak, duals.v - drop * stats.column_peak, eps)


def finish(geom: Geometry, problem: Problem, duals: Duals, criteria: StoppingCriteria) -> Duals:
    """End on a plain projection, as Sinkhorn does, so that the total mass is right."""
    regularizer = problem.regularizer
    # A run that was cut short must still end at the reg that was asked for.
    eps = namespace(duals.u).where((criteria.eps > 0) & (duals.eps > 0), criteria.eps, duals.eps)
    if any_or_traced(eps < duals.eps):
        duals = narrowed(duals, eps, plan_stats(geom, regularizer, duals))
    step = projection_step(
        regularizer, 0.0, 1.0, problem.b, *regularizer.sums(geom, duals, COLUMNS)
    )
    return Duals(duals.u, duals.v + eps * step, eps)
