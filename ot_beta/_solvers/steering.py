"""Each iteration's decisions, from a few numbers for each problem."""

import math
from typing import NamedTuple

from .._backend.dispatch import Array, namespace, rounding
from .._backend.ops import as_counts, clip_max, clip_min
from .annealing import Ending, StoppingCriteria, Verdict, check_convergence, dual_noise, least_eps
from .newton import Aim
from .plan_stats import Summary
from .problem import Pair, Problem
from .tuning import (
    DAMPING_FACTOR,
    FIRST_DAMPING,
    MOST_DAMPING,
    PATIENCE,
    PROGRESS,
    RISING_STALL,
    ROUNDING_PATIENCE,
)


class Progress(NamedTuple):
    damping: Array
    least_error: Array
    """Since `eps` was last lowered."""
    stalls: Array
    """Iterations since the error was at its least."""
    iterations: Array
    ending: Array
    running: Array


class Decision(NamedTuple):
    progress: Progress
    aim: Aim
    next_eps: Array
    shift: Array
    """``u - shift`` and ``v + shift`` give the same plan, and small potentials round the least."""
    met: Array
    fell: Array
    """Whether the last step lowered the dual objective."""


def first_progress(eps: Array) -> Progress:
    zero = namespace(eps).zeros_like(eps)
    unsolved = zero + float(Ending.NOT_A_NUMBER)
    return Progress(zero + FIRST_DAMPING, zero + math.inf, zero, zero, unsolved, eps > 0)


def decide(
    problem: Problem,
    criteria: StoppingCriteria,
    slack: Array,
    progress: Progress,
    summary: Summary,
    last_step: Pair,
    on_list: bool,
) -> Decision:
    """`last_step` is the dual objective at which that began, and its length."""
    xp, error, (last_dual, length) = namespace(slack), summary.error, last_step
    verdict = check_convergence(problem, summary, criteria, slack)
    dual = summary.paid - summary.eps * summary.height / (problem.regularizer.p + 1)
    noise = dual_noise(summary)
    # A step may have run into pairs that its line search did not know of.
    fell = progress.running & ~verdict.met & (dual < last_dual - noise) & on_list
    better = error < PROGRESS * progress.least_error
    stall = xp.where(dual > last_dual + noise, RISING_STALL, xp.ones_like(dual))
    stalls = xp.where(better, 0.0, progress.stalls + stall)
    ending = _ending(verdict, error, stalls, progress.iterations + 1, criteria)
    running = progress.running & (ending < 0)
    stepping = running & ~fell

    eps = next_eps = xp.where(stepping, verdict.eps, summary.eps)
    shift = xp.zeros_like(eps)
    if problem.partial is None:
        next_eps = xp.where(
            stepping, xp.maximum(eps, least_eps(summary, dual, criteria, slack)), eps
        )
        shift = xp.where(stepping, summary.paid_by_rows - summary.paid / 2, shift)
    damping, narrowed = _damping(progress, length), eps < summary.eps
    progress = Progress(
        damping,
        xp.where(narrowed, math.inf, xp.where(better, error, progress.least_error)),
        xp.where(narrowed, 0.0, stalls),
        progress.iterations + as_counts(progress.running, dual),
        xp.where(progress.running, ending, progress.ending),
        running,
    )
    aim = Aim(eps, damping, as_counts(stepping, dual), noise)
    return Decision(progress, aim, next_eps, shift, verdict.met, fell & running)


def _damping(progress: Progress, length: Array) -> Array:
    """A step that was cut to some share of its length had about that share of the right damping.

    A lower `eps` makes the problem harder, so a full step towards it earns no relief.
    """
    xp = namespace(length)
    factor = 1 / xp.where(length > 0, length, 1 / DAMPING_FACTOR)
    factor = xp.where((length == 1) & (progress.least_error < math.inf), 1 / DAMPING_FACTOR, factor)
    return clip_max(clip_min(progress.damping * factor, rounding(length) ** 2), MOST_DAMPING)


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
