"""Where the converged solver starts: the scales of the costs, an `eps`, and potentials."""

import math

import numpy as np

from .._backend.dispatch import Array, namespace, rounding
from .._backend.ops import (
    absent,
    arange,
    as_counts,
    clip_max,
    clip_min,
    largest,
    least,
    ratio,
    total,
    weighted_total,
)
from .._backend.ordering import (
    arg_smallest,
    even_levels,
    running_total,
    search_rows,
    sort,
    take_along,
)
from .._geometry.base import COLUMNS, ROWS
from .._geometry.full import FullGeometry
from .._geometry.survey import opposite, sample_costs, without_big_m
from .._geometry.working_set import stays_sparse
from .control import CostScales
from .problem import Iterate, Pair, Problem, usual_peak
from .tuning import (
    COST_JUMP,
    FIRST_PARTNERS,
    NARROWEST_START,
    NOISE_FACTOR,
    SAMPLED_ROWS,
    TIED_SHARE,
    WARM_PARTNERS,
)


def cost_scales(
    geom: FullGeometry, problem: Problem, lowest: Array, nearest: Pair
) -> tuple[CostScales, Array]:
    """The scales, and an `eps` whose support spans them. A point's least cost is its `nearest`."""
    (a, b), xp = problem.weights, namespace(lowest)
    sample = sample_costs(geom, a, b, lowest)
    rows, columns = (
        xp.where((w > 0) & (x < math.inf), x - lowest, 0.0)
        for w, x in zip((a, b), nearest, strict=True)
    )
    drawn = xp.concat([sample.costs, sample.swapped], axis=1)
    if problem.bounds is not None and problem.bounds.cost is not None:
        drawn, rows, columns = (
            xp.minimum(x, problem.bounds.cost - lowest) for x in (drawn, rows, columns)
        )
    least_value = xp.maximum(total(a * rows), total(b * columns))

    drawn = without_big_m(drawn)
    ordered = sort(xp.where(drawn < math.inf, drawn, 0.0))
    lower, upper = ordered[:, :-1], ordered[:, 1:]
    is_above_the_lowest = arange(lower.shape[1], a) > lower.shape[1] // 10
    jumps = (upper > COST_JUMP * lower) & is_above_the_lowest
    least_positive = least(xp.where(ordered > 0, ordered, math.inf))

    costs, swapped = drawn[:, : sample.costs.shape[1]], drawn[:, sample.costs.shape[1] :]
    counted = costs < math.inf
    shares = ratio(as_counts(counted, a), total(as_counts(counted, a)))
    # The sample can miss a few far points, whose least costs are known all the same.
    mean_cost = xp.maximum(weighted_total(shares, costs), least_value)
    mean_cost = xp.where(mean_cost > 0, mean_cost, 1.0)
    spread = xp.maximum(
        mean_cost - least(xp.where(a > 0, rows, math.inf)), NARROWEST_START * mean_cost
    )
    if problem.softness is not None:  # Little mass goes much farther than the penalties.
        spread = xp.minimum(spread, 1 / problem.softness[ROWS] + 1 / problem.softness[COLUMNS])
    scales = CostScales(
        lowest,
        least_value,
        xp.where(least_positive < math.inf, least_positive, 1.0),
        ordered[:, -1:],
        xp.where(largest(drawn) < math.inf, largest(xp.where(jumps, upper, 0.0)), math.inf),
        _contrast(costs - swapped, counted),
    )
    return scales, _eps_for(problem, spread)


def has_many_ties(geom: FullGeometry) -> bool:
    """Whether a swap of partners often costs nothing, as with plain distances on a line.

    The optimal plans are then many, and the regularized one is dense at any `eps`. On the host.
    """
    # `sample_costs` swaps points half a side apart, which hides the ties once points are sorted.
    rows, columns = (np.random.default_rng(k).integers(geom.shape[k], size=1024) for k in (1, 2))
    before, after = (
        geom.costs_at(0 * rows, rows, x).reshape(2, -1).sum(axis=0)
        for x in (columns, np.roll(columns, len(columns) // 2))
    )
    return np.mean(np.abs(before - after) < 4 * rounding(before) * np.abs(before)) > TIED_SHARE


def first_eps(geom: FullGeometry, problem: Problem, nearest: Pair, widest: Array) -> Array:
    """A wide start saves iterations, but a working set must be able to hold its pairs.

    A narrow one saves a step on Gaussians, but can stall on clusters or on a line.
    """
    xp, (batch, m, n) = namespace(widest), geom.shape
    if not stays_sparse(geom):
        return widest
    rows = _some_rows(problem)
    u, v = (xp.where(x < math.inf, x, 0.0) for x in nearest)
    excess = geom.drawn(rows, ROWS).fill() - absent(problem.b.weights)[:, None, :]
    excess -= xp.maximum(take_along(u, rows)[:, :, None], v[:, None, :])
    excess = xp.reshape(excess, (batch, -1))
    count = SAMPLED_ROWS * FIRST_PARTNERS * (m + n) // (2 * m)
    reach = take_along(excess, arg_smallest(excess, count)[:, -1:])
    return xp.minimum(widest, xp.maximum(_eps_for(problem, reach), NARROWEST_START * widest))


def cold_start(geom: FullGeometry, problem: Problem, u: Array, eps: Array) -> Iterate:
    """From the rows' least costs `u`, a point at which every row and column carries mass."""
    (a, b), xp = problem.weights, namespace(eps)
    u = xp.where(a > 0, xp.where(u < math.inf, u, 0.0), -math.inf)
    if problem.softness is not None:
        # A lone pair splits its cost so that its two points demand the same.
        rows, columns = problem.softness
        u = xp.where(a > 0, u * (1 - ratio(rows, rows + columns)), u)
    v = geom.c_transform(u, COLUMNS)
    v = xp.where(b > 0, xp.where(v < math.inf, v, 0.0), -math.inf)
    slack = eps * usual_peak(problem) / 2
    return problem.start_at(u + slack, v + slack, eps)


def warm_start(
    geom: FullGeometry, problem: Problem, warm: Pair, wanted: Array, widest: Array
) -> Iterate:
    """At a solution each point's peak is between 0 and its cap, so only a poor start changes."""
    (a, b), xp = problem.weights, namespace(wanted)
    v = warm[COLUMNS] + absent(b)
    v = xp.where((b > 0) & (largest(v) == -math.inf), 0.0, v)
    eps = xp.where(
        wanted > 0, wanted, xp.minimum(eps_for_partners(geom, problem, v, WARM_PARTNERS), widest)
    )
    u = _clipped(warm[ROWS] + eps, geom.c_transform(v, ROWS), eps * problem.a.cap)
    v = _clipped(v, geom.c_transform(u, COLUMNS), eps * problem.b.cap)
    return problem.start_at(xp.where(a > 0, u, -math.inf), v, eps)


def _eps_for(problem: Problem, cost_scale: Array) -> Array:
    """The `eps` at which pairs whose costs are within about `cost_scale` share a point's mass."""
    return cost_scale / usual_peak(problem)


def eps_for_partners(geom: FullGeometry, problem: Problem, v: Array, count: int) -> Array:
    """The `eps` at which a row has `count` partners on average, given the columns' potential."""
    xp = namespace(v)
    reduced = geom.drawn(_some_rows(problem), ROWS).fill() - v[:, None, :]
    # No eps parts the pairs that tie with a row's best, so they count as one.
    noise = NOISE_FACTOR * rounding(v) * (xp.abs(best := least(reduced)) + xp.abs(v[:, None, :]))
    excess = xp.reshape(
        xp.where(reduced - best > noise, reduced - best, math.inf), (v.shape[0], -1)
    )
    reach = take_along(excess, arg_smallest(excess, SAMPLED_ROWS * (count - 1))[:, -1:])
    return _eps_for(problem, reach)


def _some_rows(problem: Problem) -> Array:
    a = problem.a.weights
    rows = search_rows(running_total(a), even_levels(SAMPLED_ROWS, a) * total(a))
    return clip_max(rows, a.shape[1] - 1)


def _contrast(change: Array, counted: Array) -> Array:
    """The mean change in a pair's cost when two pairs swap partners, which no offset affects."""
    xp = namespace(counted)
    change = xp.abs(change + opposite(change)) / 2
    shares = as_counts(counted & opposite(counted) & (change < math.inf), change)
    return weighted_total(shares, change) / clip_min(total(shares), 1.0)


def _clipped(potential: Array, c_transform: Array, room: Array) -> Array:
    xp = namespace(potential)
    c_transform = xp.where(c_transform < math.inf, c_transform, 0.0)
    return xp.where(
        room > 0, xp.minimum(xp.maximum(potential, c_transform), c_transform + room), -math.inf
    )
