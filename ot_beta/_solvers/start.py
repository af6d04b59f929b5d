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
from .soft import least_potentials
from .tuning import (
    COST_JUMP,
    FIRST_PARTNERS,
    NARROWEST_START,
    NOISE_FACTOR,
    SAMPLED_ROWS,
    SAMPLED_SWAPS,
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
    mean_cost = xp.where(mean_cost > 0, mean_cost, _unit(problem, lowest))
    spread = xp.maximum(
        mean_cost - least(xp.where(a > 0, rows, math.inf)), NARROWEST_START * mean_cost
    )
    highest = ordered[:, -1:]
    longest = xp.where(largest(drawn) < math.inf, largest(xp.where(jumps, upper, 0.0)), math.inf)
    if problem.softness is not None:  # Little mass goes much farther than the penalties.
        reach = 1 / problem.softness[ROWS] + 1 / problem.softness[COLUMNS]
        spread, highest, longest = (xp.minimum(x, reach) for x in (spread, highest, longest))
    least_positive = xp.where(least_positive < math.inf, least_positive, _unit(problem, lowest))
    scales = CostScales(
        lowest,
        least_value,
        least_positive,
        highest,
        longest,
        _contrast(costs - swapped, counted),
        largest(drawn) == math.inf,
    )
    return scales, _eps_for(problem, spread)


def _unit(problem: Problem, like: Array) -> Array:
    """The unit of cost where all costs are 0: that of the penalties, if there are any."""
    return 1 / sum(problem.softness) if problem.softness else namespace(like).ones_like(like)


def tied_share(geom: FullGeometry) -> float:
    """How often a swap of partners costs nothing, as it does under the city-block distance.

    The optimal plans are then many, and the regularized one may be dense at any `eps`. On the host.
    """
    rows, columns = (_two_distinct(geom.shape[k], np.random.default_rng(k)) for k in (1, 2))
    before, after = (
        geom.costs_at(0 * rows, rows, x).reshape(2, -1).sum(axis=0)
        for x in (columns, np.roll(columns, len(columns) // 2))
    )
    return float(np.mean(np.abs(before - after) < 4 * rounding(before) * np.abs(before)))


def _two_distinct(size: int, generator: np.random.Generator) -> np.ndarray:
    """Random indices, of which each in the first half differs from its match in the second."""
    first, steps = generator.integers([[0], [1]], max(size, 2), (2, SAMPLED_SWAPS))
    return np.append(first, first + steps) % size


def first_start(
    geom: FullGeometry, problem: Problem, wanted: Array, widest: Array, nearest: Pair | None = None
) -> Iterate:
    """A cold start at no less than the `wanted` eps. `nearest` has the least costs, if known."""
    if nearest is None:
        zeros = 0 * problem.b.weights
        nearest = geom.c_transform(zeros, ROWS), zeros
    eps = namespace(widest).maximum(_first_eps(geom, problem, nearest, widest), wanted)
    return cold_start(geom, problem, nearest[ROWS], eps)


def _first_eps(geom: FullGeometry, problem: Problem, nearest: Pair, widest: Array) -> Array:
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
    if problem.softness is not None:
        # A lone pair splits its cost so that its two points demand the same.
        rows, columns = problem.softness
        u = u * (1 - ratio(rows, rows + columns))
    u = xp.where(a > 0, problem.or_unreachable(u, ROWS), -math.inf)
    v = xp.where(b > 0, problem.or_unreachable(geom.c_transform(u, COLUMNS), COLUMNS), -math.inf)
    slack = eps * usual_peak(problem) / 2
    return problem.start_at(u + slack, v + slack, eps)


def warm_start(
    geom: FullGeometry, problem: Problem, warm: Pair, wanted: Array, widest: Array, lowest: Array
) -> Iterate:
    """At a solution each point's peak is between 0 and its cap, so only a poor start changes."""
    b, xp = problem.b.weights, namespace(wanted)
    v = warm[COLUMNS] + absent(b)
    v = xp.where((b > 0) & (largest(v) == -math.inf), 0.0, v)
    eps = xp.minimum(eps_for_partners(geom, problem, v, WARM_PARTNERS), widest)
    eps = xp.where(wanted > 0, wanted, eps)
    return problem.start_at(
        *near_c_transforms(geom, problem, (warm[ROWS] + eps, v), eps, lowest), eps
    )


def near_c_transforms(
    geom: FullGeometry, problem: Problem, potentials: Pair, eps: Array, lowest: Array
) -> Pair:
    """The nearest potentials at which each point has a pair with mass, and none has too much."""
    xp, found = namespace(eps), list(potentials)
    floors = problem.softness and least_potentials(problem.weights, lowest, problem.softness)
    for side, (weights, cap) in enumerate(problem.marginals):
        if floors:
            found[1 - side] = xp.maximum(found[1 - side], floors[1 - side])
        low = problem.or_unreachable(geom.c_transform(found[1 - side], side), side)
        high = low + eps * cap * problem.attenuation**problem.regularizer.q
        found[side] = xp.where(
            weights > 0, xp.minimum(xp.maximum(found[side], low), high), -math.inf
        )
    return found[ROWS], found[COLUMNS]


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
