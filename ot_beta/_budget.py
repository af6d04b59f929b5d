"""Settle an early stop's `reg`, count and `outlier_cost` from those that were given."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from . import _arrays as arrays
from . import _bound as bound
from ._arrays import Array, namespace, seen
from ._iterate import Problem, make_problem
from ._potential import beta_potential, total
from ._settings import Settings, check_beta, check_positive, lists_keywords
from ._survey import Survey
from ._validate import as_numbers, check_side, first_flagged


class Schedule(NamedTuple):
    lowest: Array
    width: Array
    counts: Array
    longest: Any
    """The largest count: an int, unless it depends on traced values."""
    outlier_cost: Array


def make_schedule(
    problem: Problem, survey: Survey, reg: Any, count: int | None, outlier_cost: Any
) -> Schedule:
    """`outlier_cost` may be None only if `reg` and `count` are both given."""
    lowest = survey.lowest
    xp, zero = namespace(lowest), namespace(lowest).zeros_like(lowest)
    if outlier_cost is not None:
        outlier_cost = zero + outlier_cost
        if seen(low := outlier_cost <= lowest):
            raise ValueError(
                f"outlier_cost must be above {first_flagged(lowest, low):g}, not "
                f"{first_flagged(outlier_cost, low):g}: no pair would be allowed to carry mass."
            )
    if reg is None:
        count = count or bound.DEFAULT_COUNT
        width, counts = bound.fitting_width(problem, count, outlier_cost - lowest), zero + count
    else:
        width = zero + reg / problem.potential.q
        if outlier_cost is None:
            counts = zero + count
            safe = bound.safe_cost(problem, width, counts)
            outlier_cost = lowest + safe + 32 * arrays.rounding(safe) * (safe - lowest)
        else:
            counts = _count_for(problem, width, outlier_cost - lowest, count)
            if count is None or not arrays.is_traced(counts):
                count = xp.astype(xp.max(counts), xp.int32)
                count = count if arrays.is_traced(count) else int(count)
    # Traced values cannot raise an error, so a problem that would have comes out as NaN.
    width = xp.where(survey.valid & (counts > 0) & (width > 0), width, math.nan)
    return Schedule(lowest, width, counts, count, outlier_cost)


def _count_for(problem: Problem, width: Array, cost: Array, limit: int | None) -> Array:
    counts = bound.allowed_count(problem, width, cost, arrays.rounding(cost))
    if limit is not None:
        counts = arrays.at_most(counts, float(limit))
    workable = (counts > 0) & (counts <= (limit or bound.MOST_ITERATIONS))
    if seen(~workable):
        q, found = problem.potential.q, first_flagged(counts, ~workable)
        fitting = q * bound.fitting_width(problem, bound.DEFAULT_COUNT, cost)
        raise ValueError(
            f"reg={q * first_flagged(width, ~workable):g} allows {found:,.0f} iterations under "
            f"outlier_cost={first_flagged(cost, ~workable):g}, which is too "
            f"{'many' if found else 'few'}. Use reg={first_flagged(fitting, ~workable):.3g}, which "
            f"allows about {bound.DEFAULT_COUNT}, or leave reg out."
        )
    return namespace(counts).where(workable, counts, 0.0)


def needs_automatic_cost(settings: Settings) -> bool:
    return settings.outlier_cost is None and (settings.reg is None or settings.iterations is None)


@lists_keywords
def iteration_budget(a: Any, b: Any, reg: float, beta: float, outlier_cost: float) -> int:
    r"""The most iterations after which no cost of `outlier_cost` or more carries mass.

    This is Proposition 1 of Nakamura, Bao and Sugiyama (2022): the largest :math:`T` with

    .. math::
        z > \frac{\lambda}{\beta - 1}
            \left(1 + T \left(\max_i a_i^{\beta - 1} + \max_j b_j^{\beta - 1}\right)\right)

    for weights that sum to 1 and costs that are not negative.

    Parameters
    ----------
    a, b : array-like or int
        Each side's weights, or its number of equally weighted points.
    reg : float
        The regularisation :math:`\lambda`.
    beta : float
        The exponent :math:`\beta > 1`.
    outlier_cost : float
        The cost :math:`z`.

    Returns
    -------
    int
        The count, which is 0 if `reg` is too large for even one iteration.

    Examples
    --------
    >>> from ot_beta import iteration_budget
    >>> iteration_budget(4000, 4000, reg=2, beta=1.2, outlier_cost=50)
    10
    """
    potential = beta_potential(check_beta(beta))
    (share_a, rounding_a), (share_b, rounding_b) = _heaviest("a", a), _heaviest("b", b)
    problem = make_problem(potential, np.array([[share_a]]), np.array([[share_b]]))
    width = check_positive("reg", reg) / potential.q
    cost = check_positive("outlier_cost", outlier_cost)
    return int(bound.allowed_count(problem, width, cost, max(rounding_a, rounding_b))[0, 0])


def _heaviest(name: str, side: Any) -> tuple[float, float]:
    """The largest share of a side's weight, and the precision that it is known to."""
    if isinstance(side, numbers.Integral) and int(side) >= 1:
        return 1 / int(side), math.ulp(1.0)
    weights = None if side is None else as_numbers(name, side)
    if weights is None or weights.ndim != 1 or weights.shape[0] == 0:
        raise ValueError(f"{name} must be a vector of weights or a number of points, not {side!r}.")
    weights = arrays.detach(check_side(name, weights, (), weights.shape[0]))
    return float(namespace(weights).max(weights / total(weights))), arrays.rounding(weights)
