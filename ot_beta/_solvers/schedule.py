"""Settle an early stop's `reg`, count and `outlier_cost` from those that were given."""

import math
from typing import Any, NamedTuple

from .._backend.dispatch import Array, is_traced, namespace, rounding
from .._backend.ops import clip_max
from .._geometry.survey import Survey
from .bound import allowed_count, fitting_eps, safe_cost
from .problem import Options, Problem
from .tuning import DEFAULT_COUNT, MOST_ITERATIONS


class Schedule(NamedTuple):
    lowest: Array
    eps: Array
    counts: Array
    longest: Any
    """The largest count: an int, unless it depends on traced values."""
    outlier_cost: Array


def make_schedule(problem: Problem, survey: Survey, options: Options) -> Schedule:
    """The options may lack `outlier_cost` only if they have both `reg` and `iterations`."""
    lowest, reg, count = survey.lowest, options.reg, options.iterations
    xp, zero = namespace(lowest), namespace(lowest).zeros_like(lowest)
    outlier_cost = None if options.outlier_cost is None else zero + options.outlier_cost
    if reg is None:
        count = count or DEFAULT_COUNT
        eps, counts = fitting_eps(problem, count, outlier_cost - lowest), zero + count
    else:
        eps = zero + reg / problem.regularizer.q
        if outlier_cost is None:
            counts = zero + count
            safe = safe_cost(problem, eps, counts)
            outlier_cost = lowest + safe + 32 * rounding(safe) * (safe - lowest)
        else:
            counts = allowed_count(problem, eps, outlier_cost - lowest, rounding(lowest))
            if count is not None:
                counts = clip_max(counts, float(count))
            counts = xp.where(counts <= (count or MOST_ITERATIONS), counts, 0.0)
            if count is None or not is_traced(counts):
                count = xp.astype(xp.max(counts), xp.int32)
                count = count if is_traced(count) else int(count)
    # Traced values cannot raise an error, so a problem that would have comes out as NaN.
    eps = xp.where(survey.valid & (counts > 0) & (eps > 0), eps, math.nan)
    return Schedule(lowest, eps, counts, count, outlier_cost)
