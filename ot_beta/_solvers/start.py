"""Where the converged solver starts: a eps to anneal from, and potentials to go with it."""

import math

from .._backend.dispatch import Array, namespace
from .._backend.ops import absent, clip_min, normalised, total, weighted_total
from .._geometry.base import COLUMNS, ROWS, Duals, FullGeometry
from .._geometry.cost_sample import CostSample, opposite
from .._geometry.survey import Survey
from .converged import eps_for, touching
from .problem import Problem
from .tuning import NARROW_START, SPARSE_SHARE


def starting_point(
    geom: FullGeometry,
    problem: Problem,
    survey: Survey,
    sample: CostSample,
    wanted: Array,
    warm: tuple[Array, Array] | None,
) -> tuple[Duals, Array, Array]:
    """Duals at which every point carries mass, and the mean and the contrast of the costs.

    `wanted` is the final eps, or 0 if that is to be chosen.
    """
    a, b = problem.a.weights, problem.b.weights
    xp = namespace(a)
    cost_scale, mean_cost, contrast = _scales(survey, sample, a, b)
    eps = eps_for(problem, cost_scale)
    eps = xp.maximum(eps, wanted) if warm is None else xp.where(wanted > 0, wanted, eps)
    # Traced values cannot raise an error, so a problem that would have comes out as NaN.
    solvable = survey.valid & (eps < math.inf) & (wanted >= 0) & (total(a) > 0)
    eps = xp.where(solvable, eps, math.nan)

    u = xp.where(a > 0, survey.nearest[ROWS], -math.inf)
    if warm is None:
        return touching(problem, u, geom.c_transform(u, COLUMNS), eps), mean_cost, contrast
    # At a solution each point's peak is between 0 and its cap, so this changes only a poor start.
    touch = geom.c_transform(warm[COLUMNS] + absent(b), ROWS)
    u = _clipped(warm[ROWS] + eps, xp.where(touch < math.inf, touch, u), eps * problem.a.cap)
    v = _clipped(warm[COLUMNS], geom.c_transform(u, COLUMNS), eps * problem.b.cap)
    return Duals(u, v, eps), mean_cost, contrast


def _scales(survey: Survey, sample: CostSample, a: Array, b: Array) -> tuple[Array, Array, Array]:
    """The cost_scale to start from, the mean cost and the contrast."""
    xp = namespace(a)

    def at_sample(rows: Array, columns: Array) -> tuple[Array, Array]:
        drawn = xp.take_along_axis(rows, sample.rows, axis=1)
        return drawn, xp.take_along_axis(columns, sample.columns, axis=1)

    counted = (sample.costs < math.inf) & (xp.minimum(*at_sample(a, b)) > 0)
    shares = normalised(xp.astype(counted, a.dtype))
    mean_cost = weighted_total(shares, sample.costs)
    # The sample can miss a few far points, whose least costs are known all the same.
    rows, columns = (x - survey.lowest for x in survey.nearest)
    least = xp.maximum(weighted_total(a, rows), weighted_total(b, columns))
    mean_cost = xp.maximum(xp.where(mean_cost > 0, mean_cost, 0.0), least)
    mean_cost = xp.where(mean_cost > 0, mean_cost, 1.0)
    spread = xp.maximum(mean_cost - xp.min(rows, axis=1, keepdims=True), mean_cost / 100)

    # A wide start saves iterations, but in high dimension it would make a sparse plan dense.
    narrow = NARROW_START * spread
    close = sample.costs < xp.maximum(*at_sample(rows, columns)) + narrow
    sparse = total(xp.where(close, shares, 0.0)) < SPARSE_SHARE
    return xp.where(sparse, narrow, spread), mean_cost, _contrast(sample, counted)


def _contrast(sample: CostSample, counted: Array) -> Array:
    """The mean change in a pair's cost when two pairs swap partners, which no offset affects."""
    xp = namespace(counted)
    change = sample.costs - sample.swapped
    change = xp.abs(change + opposite(change)) / 2
    counted = counted & opposite(counted) & (change < math.inf)
    shares = xp.astype(counted, change.dtype)
    return weighted_total(shares, change) / clip_min(total(shares), 1.0)


def _clipped(potential: Array, touch: Array, room: Array) -> Array:
    xp = namespace(potential)
    return xp.where(room > 0, xp.minimum(xp.maximum(potential, touch), touch + room), -math.inf)
