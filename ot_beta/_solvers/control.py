"""Step control and ε-scaling: when to lower `eps`, how much to damp, and when to stop.

Every decision is taken from a few numbers for each problem, so an accelerator is read once an
iteration.
"""

import math
from typing import NamedTuple

from .._backend.dispatch import Array, namespace, rounding
from .._backend.ops import as_counts, clip_max, clip_min, ratio
from .newton import Aim, Summary
from .problem import Pair, Problem
from .solution import Ending
from .tuning import (
    BRIDGED,
    CONTRAST_SHARES,
    DAMPING_FACTOR,
    DEGENERATE_GAP,
    FIRST_DAMPING,
    GAP_AIM,
    GAP_SHARE,
    HARMLESS_BLUR,
    MISPLACED_SHARE,
    MOST_DAMPING,
    NEGLIGIBLE,
    NOISE_FACTOR,
    PATIENCE,
    POOR_ERROR,
    PROGRESS,
    RESOLVED_POTENTIALS,
    RISING_STALL,
    ROUNDING_GAP,
    ROUNDING_PATIENCE,
    SETTLED_ERROR,
    SHARPEST_CUT,
    SHARPEST_GAP,
    SHIFTED,
    SMOOTH_POWER,
    SPARSITY_POWER,
)


class CostScales(NamedTuple):
    """All are measured from `lowest`, which no cost is under."""

    lowest: Array
    least_value: Array
    """A lower bound on the value."""
    least_positive: Array
    highest: Array
    longest_move: Array
    """The highest cost that mass may have to pay in one move, as between far clusters.

    It is inf if some costs are big-M or forbidden, so that the two are solved alike.
    """
    contrast: Array
    """How much it matters which point goes where: the usual cost of swapping two partners."""


class StoppingCriteria(NamedTuple):
    eps: Array
    """0 asks for an automatic one."""
    tolerance: Array
    max_iterations: int
    scales: CostScales
    most_pairs: float = math.inf
    """An automatic `eps` also leaves no more pairs than this carrying mass."""
    is_final: bool = True
    """A coarse level need only be sparse enough to start the next from."""
    most_slow: float = math.inf
    """The run is cut short after so many iterations that left the error large, or not halved."""


class Progress(NamedTuple):
    damping: Array
    least_error: Array
    """Since `eps` was last lowered."""
    stalls: Array
    """Iterations since the error was at its least."""
    slow: Array
    iterations: Array
    ending: Array
    running: Array


class Decision(NamedTuple):
    progress: Progress
    aim: Aim
    next_eps: Array
    """That of the aim, unless the potentials have grown too large to resolve it."""
    shift: Array
    """``u - shift`` and ``v + shift`` give the same plan, and small potentials round the least."""
    converged: Array
    fell: Array
    """Whether the last step lowered the dual objective, and must be taken back."""


def first_progress(eps: Array) -> Progress:
    zero = namespace(eps).zeros_like(eps)
    unsolved = zero + float(Ending.NOT_A_NUMBER)
    return Progress(zero + FIRST_DAMPING, zero + math.inf, zero, zero, zero, unsolved, eps > 0)


def decide(
    problem: Problem,
    criteria: StoppingCriteria,
    peak: Array,
    before: Progress,
    summary: Summary,
    last_step: Pair,
    is_sparse: bool,
) -> Decision:
    """`peak` is the `usual_peak`. `last_step` is the dual objective before it, and its length."""
    xp, eps, error, (last_dual, length) = namespace(peak), summary.eps, summary.error, last_step
    p, dual = problem.regularizer.p, summary.dual(problem)
    # Rounding moves the dual objective by up to `noise`, and the marginals by up to `floor`.
    noise = NOISE_FACTOR * rounding(eps) * (summary.magnitude + eps)
    floor = p * noise / (eps * peak)
    value = dual - criteria.scales.lowest
    harmless = xp.minimum(HARMLESS_BLUR * value, _allowed_gap(value, criteria.scales) / 10)
    blur = xp.minimum(RESOLVED_POTENTIALS * (summary.magnitude + eps), harmless)
    least_eps = blur / peak
    wanted = _wanted_eps(problem, summary, criteria, least_eps)
    accurate, settled = _judge_marginals(problem, summary, criteria, floor)
    converged = accurate & (wanted >= eps)

    # On a working set, a step may have run into pairs that its line search did not know of.
    fell = before.running & ~converged & (dual < last_dual - noise) & is_sparse
    better = error < PROGRESS * before.least_error
    stall = xp.where(dual > last_dual + noise, RISING_STALL, xp.ones_like(dual))
    stalls = xp.where(better, 0.0, before.stalls + stall)
    # Newton's method mends a very poor start slowly, so a large error counts several times.
    slow = before.slow + as_counts(2 * error > before.least_error, error) + error // POOR_ERROR
    spent = (before.iterations + 1 >= criteria.max_iterations) | (slow >= criteria.most_slow)
    ending = _ending(converged, error, floor, stalls, spent, criteria)
    running = before.running & (ending < 0)
    stepping = running & ~fell

    # Under this eps, rounding would swamp the marginals.
    finest = eps * clip_max(floor / NOISE_FACTOR / SETTLED_ERROR, 1.0)
    lower = xp.maximum(
        xp.maximum(wanted, SHARPEST_CUT * eps), xp.where(criteria.eps > 0, 0.0, finest)
    )
    next_eps = xp.where(stepping & settled, xp.minimum(lower, eps), eps)

    damping, lowered = _damping(before, length), next_eps < eps
    after = Progress(
        damping,
        xp.where(lowered, math.inf, xp.where(better, error, before.least_error)),
        xp.where(lowered, 0.0, stalls),
        slow,
        before.iterations + as_counts(before.running, dual),
        xp.where(before.running, ending, before.ending),
        running,
    )
    may_shift = stepping & (problem.bounds is None)
    shift = xp.where(may_shift, summary.row_term - summary.linear_term / 2, 0.0)
    aim = Aim(next_eps, damping, as_counts(stepping, dual), noise)
    resolved = xp.maximum(next_eps, xp.where(may_shift & (criteria.eps == 0), least_eps, 0.0))
    return Decision(after, aim, resolved, shift, converged, fell & running)


def _wanted_eps(
    problem: Problem, summary: Summary, criteria: StoppingCriteria, least_eps: Array
) -> Array:
    """The given `eps`, or one at which the duality gap would be small enough.

    A crowded plan asks for a lower one, but not for one that would be raised to `least_eps` again.
    """
    xp, eps, scales = namespace(summary.eps), summary.eps, criteria.scales
    value = summary.value - scales.lowest * summary.mass
    # Lowering each u by its peak makes the potentials feasible for exact transport, so this bounds
    # how much of the value is due to the regularization.
    gap = eps * (summary.peaks - summary.penalty)
    gap = xp.minimum(gap, value - (scales.least_value if problem.bounds is None else 0.0))
    allowed = _allowed_gap(value, scales)
    wanted = xp.where(gap > allowed, eps * GAP_AIM * ratio(allowed, gap), eps)
    if summary.pairs is not None:
        crowded = (summary.pairs > criteria.most_pairs) & (gap > DEGENERATE_GAP * allowed)
        crowded = crowded & (SHARPEST_CUT * eps > least_eps)
        share = GAP_AIM * ratio(criteria.most_pairs + 0 * eps, summary.pairs)
        sparser = xp.where(crowded, eps * share**SPARSITY_POWER, eps)
        if not criteria.is_final:
            return xp.maximum(sparser, xp.minimum(criteria.eps, eps))
        wanted = xp.minimum(wanted, sparser)
    return xp.where(criteria.eps > 0, criteria.eps, wanted)


def _allowed_gap(value: Array, scales: CostScales) -> Array:
    """A share of the value, and of the contrast, which is the part that decides the plan.

    A shift of one side adds to the value and not to the contrast. The more it adds, the less the
    value says about how sharp the plan should be, and so the sharper we make it.
    """
    xp, (least, most) = namespace(value), CONTRAST_SHARES
    share = clip_max(clip_min(SHIFTED * most * ratio(scales.contrast, value), least), most)
    sharpest = max(SHARPEST_GAP, ROUNDING_GAP * rounding(value)) * value
    allowed = xp.minimum(GAP_SHARE * value, xp.maximum(share * scales.contrast, sharpest))
    return allowed + NEGLIGIBLE * scales.least_positive


def _judge_marginals(
    problem: Problem, summary: Summary, criteria: StoppingCriteria, floor: Array
) -> Pair:
    """Whether the marginals are close enough to stop, and close enough to lower `eps`."""
    xp, scales, tolerance = namespace(floor), criteria.scales, criteria.tolerance
    error = summary.error
    value = (
        clip_min(summary.value - scales.lowest * summary.mass, 0.0)
        + NEGLIGIBLE * scales.least_positive
    )
    # The marginal residual would still have to be moved. Along a chain of short moves that costs
    # little for each unit of mass, but a move between far clusters costs in full.
    unit_cost = xp.maximum(xp.sqrt(value) * xp.sqrt(scales.highest), scales.longest_move)
    harmless = ratio(value, unit_cost)
    # Newton's method bridges a gap between clusters only while eps is still wide.
    bridged = (scales.longest_move == 0) | (error < clip_min(xp.maximum(harmless, floor), BRIDGED))
    # Towards beta = 2 a light point is easily left empty, so eps waits for a smaller error.
    smoothness = min(1.0, problem.regularizer.p / SMOOTH_POWER) ** 2
    settled = bridged & (error < SETTLED_ERROR * smoothness)
    # Between close histograms, the mass that is still misplaced can be most of the value.
    settled = settled & (error * scales.least_positive < value)
    if not criteria.is_final:
        accurate = bridged & (error < tolerance)
        return accurate, accurate | settled

    is_given = criteria.eps > 0
    if problem.bounds is not None:
        # A whole point too many or too few is not put right once eps is small.
        settled = settled & (~is_given | (error < 1 / sum(x.shape[1] for x in problem.weights)))
    strict = tolerance * clip_max(MISPLACED_SHARE * harmless, 1.0)
    strict = xp.where(is_given | (unit_cost == 0), tolerance, strict)
    # Rounding may excuse an error above the stricter tolerance, but never one above the given one.
    accurate = error < xp.maximum(strict, xp.minimum(floor, tolerance))
    # To first order, meeting the marginals would change the value by <residual, potentials>.
    change = xp.abs(summary.residual_term) - math.ulp(1.0) * summary.magnitude
    steady = change <= MISPLACED_SHARE * tolerance * value
    accurate = accurate & (steady | is_given | (problem.bounds is not None))
    return accurate, accurate | settled


def _damping(before: Progress, length: Array) -> Array:
    """If the line search cut the last step by some factor, the damping rises by that factor.

    It falls after a full step, unless that step lowered `eps`, which makes the problem harder.
    """
    xp = namespace(length)
    factor = 1 / xp.where(length > 0, length, 1 / DAMPING_FACTOR)
    factor = xp.where((length == 1) & (before.least_error < math.inf), 1 / DAMPING_FACTOR, factor)
    return clip_max(clip_min(before.damping * factor, rounding(length) ** 2), MOST_DAMPING)


def _ending(
    converged: Array,
    error: Array,
    floor: Array,
    stalls: Array,
    spent: Array,
    criteria: StoppingCriteria,
) -> Array:
    """An `Ending`, or -1 to go on. A later reason takes the place of an earlier one."""
    xp = namespace(error)
    rounds = (error < floor) & (stalls >= ROUNDING_PATIENCE)
    # Where forbidden pairs leave no coupling, the potentials grow until they round too.
    may_be_infeasible = (criteria.scales.longest_move == math.inf) & (error > criteria.tolerance)
    reasons = (
        (spent, Ending.OUT_OF_ITERATIONS),
        (stalls >= PATIENCE, Ending.STALLED),
        (rounds, Ending.ROUNDING),
        (rounds & may_be_infeasible, Ending.STALLED),
        (converged, Ending.CONVERGED),
        (xp.isnan(error), Ending.NOT_A_NUMBER),
    )
    ending = xp.full_like(error, -1.0)
    for flags, reason in reasons:
        ending = xp.where(flags, float(reason), ending)
    return ending
