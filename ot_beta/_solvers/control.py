"""What the converged solver decides after each evaluation of its plan.

There are four questions, each with its own section: what rounding hides, which `eps` to aim at,
whether to stop, and how much to damp. `decide` asks them in that order. All go by a few numbers for
each problem, so an accelerator is read once an iteration. `benchmarks.quick` and `benchmarks.hard`
chose the tuned numbers.
"""

import math
from typing import NamedTuple

from .._backend.dispatch import Array, namespace, rounding
from .._backend.ops import as_counts, clip_max, clip_min, ratio
from .newton import Aim, Summary
from .problem import Pair, Problem
from .solution import Ending
from .tuning import GAP_SHARE, NEGLIGIBLE, NOISE_FACTOR, SHARPEST_GAP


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
    has_big_m: Array
    """Whether some costs are huge or forbidden."""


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
    lowers_early: bool = True
    """Whether `eps` may be lowered before the marginals are met."""


# What rounding hides.

RESOLVED_POTENTIALS = (
    1e-8  # Eps is raised until the support's width is this share of the potentials.
)
HARMLESS_WIDTH = 1e-7  # That width is no more than this share of the value.


class Resolution(NamedTuple):
    noise: Array
    """Rounding moves the dual objective by up to this."""
    floor: Array
    """It moves the marginals by up to this."""
    least_eps: Array
    """Under this, the potentials are too large to resolve the support's width."""


def _resolution(problem: Problem, summary: Summary, scales: CostScales, peak: Array) -> Resolution:
    # Where little mass moves, eps is large for the same support.
    xp, size = (
        namespace(peak),
        summary.magnitude + summary.eps * summary.moving**problem.regularizer.q,
    )
    noise = NOISE_FACTOR * rounding(size) * size
    value = (
        summary.dual(problem) - scales.lowest if summary.soft is None else _value(summary, scales)
    )
    harmless = xp.minimum(HARMLESS_WIDTH * value, _allowed_gap(value, scales) / 10)
    width = xp.minimum(RESOLVED_POTENTIALS * size, harmless)
    return Resolution(
        noise * summary.moving, problem.regularizer.p * noise / (summary.eps * peak), width / peak
    )


# Which eps to aim at. It has no state but the iterate's own `eps`.

CONTRAST_SHARES = 0.002, 0.1  # The gap is under a share of the contrast, between these two.
SHIFTED = 40.0  # That share starts to fall where the value is this many contrasts.
ROUNDING_GAP = 5e3  # The gap need not be under this many roundings of the value.
GAP_AIM = 0.8  # A lower eps aims at this share of the allowed gap.
SHARPEST_CUT = 0.3  # One iteration lowers eps by no more than this factor.
SPARSITY_POWER = 1.5  # Eps falls by this power of the factor by which the pairs are too many.
DEGENERATE_GAP = 1e-3  # Under this share of the allowed gap, as with ties, they may be more.
SETTLED_ERROR = 0.15  # Eps is lowered once the marginal error is under this.
SMOOTH_POWER = 5.0  # Under this p, it waits for a smaller error.


def _wanted_eps(
    problem: Problem, summary: Summary, criteria: StoppingCriteria, least_eps: Array
) -> Array:
    """The given `eps`, or one at which the duality gap would be small enough.

    A crowded plan asks for a lower one, but not for one that would be raised to `least_eps` again.
    """
    xp, eps, scales = namespace(summary.eps), summary.eps, criteria.scales
    value = _value(summary, scales)
    # Lowering each u by its peak makes the potentials feasible for exact transport, so this bounds
    # how much of the value is due to the regularization.
    gap = eps * (summary.peaks - summary.penalty) / summary.moving
    if summary.soft is None:
        gap = xp.minimum(gap, value - (scales.least_value if problem.bounds is None else 0.0))
    else:  # The regularizer is a cost too, and keeps this share of the mass from moving.
        gap = xp.maximum(gap, value * eps * summary.penalty / summary.soft.worth)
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


def _value(summary: Summary, scales: CostScales) -> Array:
    """What an error is a share of. Under soft marginals, it is for a unit of moving mass."""
    value = summary.value - scales.lowest * summary.mass
    if summary.soft is None:
        return value
    return (
        namespace(value).minimum(value + summary.soft.divergence, summary.soft.worth)
        / summary.moving
    )


def _is_settled(problem: Problem, summary: Summary, criteria: StoppingCriteria) -> Array:
    """Whether the marginals are close enough to lower `eps`."""
    error, scales = summary.error, criteria.scales
    # Towards beta = 2 a light point is easily left empty, so eps waits for a smaller error.
    settled = error < SETTLED_ERROR * min(1.0, problem.regularizer.p / SMOOTH_POWER) ** 2
    # Between close histograms, the mass that is still misplaced can be most of the value.
    settled = settled & (error * scales.least_positive < _positive_value(summary, scales))
    if problem.bounds is None or not criteria.is_final:
        return settled
    # A whole point too many or too few is not put right once a given eps is small.
    return settled & ((criteria.eps <= 0) | (error < 1 / sum(x.shape[1] for x in problem.weights)))


def _lowered(eps: Array, wanted: Array, floor: Array, criteria: StoppingCriteria) -> Array:
    """The next `eps` on the way to the `wanted` one."""
    xp = namespace(eps)
    # Under this, rounding would swamp the marginals.
    finest = xp.where(
        criteria.eps > 0, 0.0, eps * clip_max(floor / NOISE_FACTOR / SETTLED_ERROR, 1.0)
    )
    return xp.minimum(xp.maximum(xp.maximum(wanted, SHARPEST_CUT * eps), finest), eps)


# Whether to stop.

MISPLACED_SHARE = 50.0  # The marginal residual could add at most this many tolerances to the value.
BRIDGED = 1e-6  # Where mass may have to cross a gap, the error may have to be as low as this.
PROGRESS = 0.99  # An error counts as lower if it is under this share of the least so far.
PATIENCE = 60  # A run is given up after so many iterations without a lower error.
ROUNDING_PATIENCE = 4  # It is given up after so many if the error is near what rounding allows.
RISING_STALL = 0.2  # An iteration that raises the dual objective counts as this much of one.
POOR_ERROR = 0.5  # An iteration counts as slow once more for each multiple of this in its error.


class Stopping(NamedTuple):
    least_error: Array
    """Since `eps` was last lowered."""
    stalls: Array
    """Iterations since the error was at its least."""
    slow: Array
    iterations: Array
    ending: Array
    running: Array

    def afresh(self, flags: Array) -> "Stopping":
        """The flagged problems have a lower `eps`, so their errors so far say nothing."""
        where = namespace(flags).where
        return self._replace(
            least_error=where(flags, math.inf, self.least_error),
            stalls=where(flags, 0.0, self.stalls),
        )


def _positive_value(summary: Summary, scales: CostScales) -> Array:
    return clip_min(_value(summary, scales), 0.0) + NEGLIGIBLE * scales.least_positive


def _judge_marginals(
    problem: Problem, summary: Summary, criteria: StoppingCriteria, floor: Array
) -> Pair:
    """Whether the marginals are close enough to stop, and whether every gap has been bridged."""
    xp, scales, tolerance = namespace(floor), criteria.scales, criteria.tolerance
    error, value = summary.error, _positive_value(summary, scales)
    # The marginal residual would still have to be moved. Along a chain of short moves that costs
    # little for each unit of mass, but a move between far clusters costs in full.
    unit_cost = xp.maximum(xp.sqrt(value) * xp.sqrt(scales.highest), scales.longest_move)
    harmless = ratio(value, unit_cost)
    # Newton's method bridges a gap between clusters only while eps is still wide.
    bridged = (scales.longest_move == 0) | (error < clip_min(xp.maximum(harmless, floor), BRIDGED))
    if not criteria.is_final:
        return bridged & (error < tolerance), bridged

    is_given = criteria.eps > 0
    strict = tolerance * clip_max(MISPLACED_SHARE * harmless, 1.0)
    strict = xp.where(is_given | (unit_cost == 0), tolerance, strict)
    # Rounding may excuse an error above the stricter tolerance, but never one above the given one.
    accurate = error < xp.maximum(strict, xp.minimum(floor, tolerance))
    # To first order, meeting the marginals would change the value by <residual, potentials>.
    change = xp.abs(summary.residual_term) / summary.moving - math.ulp(1.0) * summary.magnitude
    steady = change <= MISPLACED_SHARE * tolerance * value
    if summary.soft is not None:  # A large penalty magnifies the residual in the plan's objective.
        accurate = accurate & (
            (summary.soft.excess / summary.moving <= MISPLACED_SHARE * tolerance * value)
            | (error < floor)
        )
    return accurate & (steady | is_given | (problem.bounds is not None)), bridged


def _next_stopping(
    before: Stopping,
    error: Array,
    floor: Array,
    rose: Array,
    converged: Array,
    criteria: StoppingCriteria,
) -> Stopping:
    """`rose` is whether the last step raised the dual objective."""
    xp, better = namespace(error), error < PROGRESS * before.least_error
    stalls = xp.where(
        better, 0.0, before.stalls + xp.where(rose, RISING_STALL, xp.ones_like(error))
    )
    # Newton's method mends a very poor start slowly, so a large error counts several times.
    slow = before.slow + as_counts(2 * error > before.least_error, error) + error // POOR_ERROR
    spent = (before.iterations + 1 >= criteria.max_iterations) | (slow >= criteria.most_slow)
    rounds = (error < floor) & (stalls >= ROUNDING_PATIENCE)
    # Where forbidden pairs leave no coupling, the potentials grow until they round too.
    may_be_infeasible = (criteria.scales.longest_move == math.inf) & (error > criteria.tolerance)
    ending = xp.full_like(error, -1.0)  # To go on. A later reason takes the place of an earlier.
    for flags, reason in (
        (spent, Ending.OUT_OF_ITERATIONS),
        (stalls >= PATIENCE, Ending.STALLED),
        (rounds, Ending.ROUNDING),
        (rounds & may_be_infeasible, Ending.STALLED),
        (converged, Ending.CONVERGED),
        (xp.isnan(error), Ending.NOT_A_NUMBER),
    ):
        ending = xp.where(flags, float(reason), ending)
    return Stopping(
        least_error=xp.where(better, error, before.least_error),
        stalls=stalls,
        slow=slow,
        iterations=before.iterations + as_counts(before.running, error),
        ending=xp.where(before.running, ending, before.ending),
        running=before.running & (ending < 0),
    )


# How much to damp.

FIRST_DAMPING, MOST_DAMPING = 0.1, 44.0
DAMPING_FACTOR = 4.0  # The damping falls by this after a full step.


class Damping(NamedTuple):
    level: Array
    may_fall: Array
    """False after a step that lowered `eps`, which makes the problem harder."""


def _next_damping(before: Damping, length: Array, lowers_eps: Array) -> Damping:
    """If the line search cut the last step to some `length`, the damping rises by that factor."""
    xp = namespace(length)
    factor = 1 / xp.where(length > 0, length, 1 / DAMPING_FACTOR)
    factor = xp.where((length == 1) & before.may_fall, 1 / DAMPING_FACTOR, factor)
    level = clip_max(clip_min(before.level * factor, rounding(length) ** 2), MOST_DAMPING)
    return Damping(level, ~lowers_eps)


# The four together.


class Control(NamedTuple):
    stopping: Stopping
    damping: Damping


class Decision(NamedTuple):
    control: Control
    aim: Aim
    next_eps: Array
    """That of the aim, unless the potentials have grown too large to resolve it."""
    shift: Array
    """``u - shift`` and ``v + shift`` give the same plan, and small potentials round the least."""
    converged: Array
    fell: Array
    """Whether the last step lowered the dual objective, and must be taken back."""


def first_control(eps: Array) -> Control:
    zero = namespace(eps).zeros_like(eps)
    stopping = Stopping(
        zero + math.inf, zero, zero, zero, zero + float(Ending.NOT_A_NUMBER), eps > 0
    )
    return Control(stopping, Damping(zero + FIRST_DAMPING, zero > 0))


def decide(
    problem: Problem,
    criteria: StoppingCriteria,
    peak: Array,
    before: Control,
    summary: Summary,
    last_step: Pair,
    is_sparse: bool,
) -> Decision:
    """`peak` is the `usual_peak`. `last_step` is the dual objective before it, and its length."""
    xp, eps, (last_dual, length) = namespace(peak), summary.eps, last_step
    noise, floor, least_eps = _resolution(problem, summary, criteria.scales, peak)
    wanted = _wanted_eps(problem, summary, criteria, least_eps)

    accurate, bridged = _judge_marginals(problem, summary, criteria, floor)
    converged, dual = accurate & (wanted >= eps), summary.dual(problem)
    slack = noise if summary.soft is None else noise + NOISE_FACTOR * rounding(dual) * xp.abs(dual)
    rose = dual > last_dual + slack
    stopping = _next_stopping(before.stopping, summary.error, floor, rose, converged, criteria)
    # On a working set, a step may have run into pairs that its line search did not know of.
    fell = stopping.running & (dual < last_dual - slack) & is_sparse
    stepping = stopping.running & ~fell

    settled = bridged & _is_settled(problem, summary, criteria)
    may_lower = stepping & (accurate | settled if criteria.lowers_early else accurate)
    aimed = xp.where(may_lower, _lowered(eps, wanted, floor, criteria), eps)
    damping = _next_damping(before.damping, length, aimed < eps)

    may_shift = stepping & (problem.bounds is None)
    return Decision(
        Control(stopping.afresh(aimed < eps), damping),
        Aim(aimed, damping.level, as_counts(stepping, eps), noise),
        xp.maximum(aimed, xp.where(may_shift & (criteria.eps == 0), least_eps, 0.0)),
        xp.where(may_shift & problem.is_balanced, summary.row_term - summary.linear_term / 2, 0.0),
        converged,
        fell,
    )
