"""When to lower `eps`, and when to stop."""

import math
from enum import IntEnum
from typing import NamedTuple

from .._backend.dispatch import Array, namespace, rounding
from .._backend.ops import clip_max, clip_min, ratio
from .plan_stats import Summary
from .problem import Problem
from .tuning import (
    CONTRAST_SHARE,
    DEGENERATE_GAP,
    GAP_AIM,
    GAP_FLOOR,
    GAP_SHARE,
    HARMLESS_BLUR,
    MISPLACED_SHARE,
    NOISE_FACTOR,
    RESOLVED_POTENTIALS,
    ROUNDING_GAP,
    SETTLED_ERROR,
    SETTLED_LEAP,
    SHARPEST_CUT,
    SHARPEST_GAP,
    SMOOTH_POWER,
    SPARSITY_POWER,
)


class Ending(IntEnum):
    CONVERGED = 0
    OUT_OF_ITERATIONS = 1
    ROUNDING = 2
    STALLED = 3
    NOT_A_NUMBER = 4


class CostScales(NamedTuple):
    """All are measured from `lowest`, which no cost is under."""

    lowest: Array
    least_value: Array
    """A lower bound on the value."""
    least_positive: Array
    highest: Array
    beyond_jump: Array
    """The highest cost that mass may have to pay in one leap, as between far clusters.

    It is inf if some costs are huge or forbidden, so that the two are solved alike.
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


class Verdict(NamedTuple):
    eps: Array
    """The `eps` for the next step."""
    met: Array
    near_rounding: Array


def check_convergence(
    problem: Problem, summary: Summary, criteria: StoppingCriteria, slack: Array
) -> Verdict:
    """`slack` is the usual peak of `s`."""
    xp, eps, error, scales = namespace(slack), summary.eps, summary.error, criteria.scales
    value = summary.value - scales.lowest * summary.mass
    # Lowering each u by its peak makes the potentials feasible for exact transport, so this bounds
    # how much of the value is due to the regularization.
    gap = eps * (summary.peaks - summary.height)
    gap = xp.minimum(gap, value - (scales.least_value if problem.partial is None else 0.0))
    # Between clouds that lie far apart every plan has about the right value, even a mere blur.
    sharpest = max(SHARPEST_GAP, ROUNDING_GAP * rounding(eps)) * value
    allowed = xp.minimum(GAP_SHARE * value, xp.maximum(CONTRAST_SHARE * scales.contrast, sharpest))
    allowed = allowed + GAP_FLOOR * scales.least_positive

    wanted = xp.where(gap > allowed, eps * GAP_AIM * ratio(allowed, gap), eps)
    wanted = xp.where(criteria.eps > 0, criteria.eps, wanted)
    if summary.pairs is not None:
        crowded = (summary.pairs > criteria.most_pairs) & (gap > DEGENERATE_GAP * allowed)
        sparser = xp.where(
            crowded,
            eps * (GAP_AIM * ratio(criteria.most_pairs + 0 * eps, summary.pairs)) ** SPARSITY_POWER,
            eps,
        )
        if criteria.is_final:
            wanted = xp.where(criteria.eps > 0, wanted, xp.minimum(wanted, sparser))
        else:
            wanted = xp.maximum(sparser, xp.minimum(criteria.eps, eps))

    # Misplaced mass would have to travel. Along a chain of short moves that costs little, but a
    # leap between clusters costs in full.
    travel = xp.maximum(xp.sqrt(clip_min(value, 0.0)) * xp.sqrt(scales.highest), scales.beyond_jump)
    harmless = ratio(value + scales.least_positive, travel)
    tolerance = criteria.tolerance
    if criteria.is_final:
        strict = tolerance * clip_max(MISPLACED_SHARE * harmless, 1.0)
        tolerance = xp.where((criteria.eps > 0) | (travel == 0), tolerance, strict)
    else:
        tolerance = xp.where(
            scales.beyond_jump > 0,
            xp.minimum(tolerance, clip_min(harmless, SETTLED_LEAP)),
            tolerance,
        )
    floor = problem.regularizer.p * dual_noise(summary) / (eps * slack)
    # Rounding may excuse an error above the stricter tolerance, but never one above the given one.
    accurate = error < xp.maximum(tolerance, xp.minimum(floor, criteria.tolerance))
    if criteria.is_final:
        # Less than a double can tell apart in the potentials is no debt, even beside a value of 0.
        unpaid = xp.abs(summary.unpaid) - math.ulp(1.0) * summary.size
        trusted = unpaid <= MISPLACED_SHARE * criteria.tolerance * (value + scales.least_positive)
        accurate = accurate & (trusted | (criteria.eps > 0) | (problem.partial is not None))
    leaps_are_paid = (scales.beyond_jump == 0) | (
        error < clip_min(xp.maximum(harmless, floor), SETTLED_LEAP)
    )
    # Towards beta = 2 a light point is easily left empty, so the path is followed more closely.
    smoothness = min(1.0, problem.regularizer.p / SMOOTH_POWER) ** 2
    settled = accurate | ((error < SETTLED_ERROR * smoothness) & leaps_are_paid)
    # Below this, rounding would swamp the marginals.
    finest = xp.where(
        criteria.eps > 0, 0.0, eps * clip_max(floor / NOISE_FACTOR / SETTLED_ERROR, 1.0)
    )
    lower = xp.maximum(xp.maximum(wanted, SHARPEST_CUT * eps), finest)
    return Verdict(
        xp.where(settled, xp.minimum(lower, eps), eps), accurate & (wanted >= eps), error < floor
    )


def dual_noise(summary: Summary) -> Array:
    """How far rounding can move the dual objective, or the mean of ``u + v - costs``."""
    return NOISE_FACTOR * rounding(summary.eps) * (summary.size + summary.eps)


def least_eps(summary: Summary, dual: Array, criteria: StoppingCriteria, slack: Array) -> Array:
    """The potentials may outgrow an automatic `eps`, as when a huge cost is needed."""
    xp, size = namespace(dual), summary.size + summary.eps
    blur = xp.minimum(RESOLVED_POTENTIALS * size, HARMLESS_BLUR * (dual - criteria.scales.lowest))
    return xp.where(criteria.eps > 0, 0.0, blur / slack)
