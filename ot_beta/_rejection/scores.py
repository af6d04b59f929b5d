"""Three scores for each distinct point, from its nearest neighbours. Each is the log of a cost.

Both sides are one batch of 2B, padded with absent points, so that each is judged alike.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend.conversion import convert
from .._backend.dispatch import Array, namespace, rounding
from .._backend.ops import (
    arange,
    as_counts,
    clip_min,
    full,
    gather,
    largest,
    matmul,
    ratio,
    segment_sum,
    total,
)
from .._backend.ordering import (
    argsort,
    even_levels,
    running_total,
    search_rows,
    take_along,
    take_rows,
)
from .._geometry.base import COLUMNS, ROWS, SIDES, FullGeometry, Neighbours
from .._geometry.from_points import geometry_of_points
from .._geometry.metrics import Metric
from .._geometry.survey import without_big_m
from .._solvers.problem import Pair
from .groups import opposed, ranked
from .tuning import CROWDING, LEAST_DIMENSION, LOCAL_SHARE, NEAR, NEIGHBOURS, OWN_SAMPLE


class Scores(NamedTuple):
    raw: Array
    """The mean cost to the nearest points of the other side."""
    least: Array
    """The cost to the very nearest."""
    own: Array
    """The mean squared distance to the nearest points of a sample of the same side."""
    sampled: Array
    """The points of that sample."""
    is_high_dimensional: Array
    """For each problem. In few dimensions, a mere shift gives many good points high raw scores."""
    partners: Array
    """The nearest points of the other side, as places in a flattened array of all points."""
    counted: Array
    """The points that have scores."""


def stacked(sides: Sequence[Array], filling: Any) -> Array:
    xp, size, padded = namespace(sides[ROWS]), max(x.shape[1] for x in sides), []
    for x in sides:
        shape = x.shape[0], size - x.shape[1], *x.shape[2:]
        padded.append(xp.concat([x, full(shape, filling, x)], axis=1) if shape[1] else x)
    return xp.concat(padded)


def unstacked(x: Array, like: Pair) -> Pair:
    (batch, m), n = like[ROWS].shape, like[COLUMNS].shape[1]
    return x[:batch, :m], x[batch:, :n]


def profiles_of(geom: FullGeometry, marks: Sequence[Array], lowest: Array) -> list[Array]:
    """The root of each point's costs to some landmarks. Near points have near profiles."""
    rows, columns = (
        geom.drawn(marks[1 - k][:, ::4], 1 - k).matrix(_root_of_excess, (lowest,)) for k in SIDES
    )
    return [rows, columns.mT]


def _root_of_excess(costs: Array, lowest: Array) -> tuple[Array]:
    return (namespace(costs).sqrt(clip_min(costs - lowest, 0.0)),)


def merge_copies(
    profiles: Sequence[Array], lists: Sequence[Neighbours], lowest: Array, weights: Array
) -> tuple[Array, Array]:
    """Give one point the weight of all that have its profile and its least costs.

    So repeated rows act just as a weight does. Also gives which point that is.
    """
    xp, (batch, size), width = namespace(weights), weights.shape, profiles[ROWS].shape[2]
    mixing = convert(2 + np.sin(np.arange(2.0 * (width + NEIGHBOURS)) ** 2).reshape(-1, 2), weights)
    keys = (
        xp.concat([x, y.costs - lowest[:, :, None]], axis=2)
        for x, y in zip(profiles, lists, strict=True)
    )
    hashes = stacked([matmul(xp.where(x < math.inf, x, 0.0), mixing) for x in keys], 0)
    first = xp.where(weights > 0, hashes[:, :, 0], math.inf)
    order = argsort(first)
    ordered = xp.stack([take_along(x, order) for x in (first, hashes[:, :, 1])])
    # A matrix product may round two equal rows differently.
    same = xp.abs(ordered - xp.roll(ordered, 1, axis=2)) <= 4 * rounding(weights) * ordered
    is_new = ~xp.all(same & (ordered < math.inf), axis=0) | (arange(size, order) == 0)
    groups = running_total(xp.astype(is_new, order.dtype))
    standing = take_along(take_along(order, search_rows(groups, groups, "left")), argsort(order))
    places = xp.reshape(standing + size * arange(batch, order)[:, None], (-1,))
    merged = segment_sum(xp.reshape(weights, (-1,)), places, batch * size)
    return xp.reshape(merged, weights.shape), standing


def score_points(
    geom: FullGeometry,
    lists: Sequence[Neighbours],
    profiles: Sequence[Array],
    lowest: Array,
    weights: Pair,
) -> Scores:
    """The neighbours in `lists` are among the points that have `weights`."""
    xp, costs = namespace(lowest), stacked([x.costs - lowest[:, :, None] for x in lists], math.inf)
    # The least cost is left out, since it may be to the same row on the other side.
    near, wide = (xp.mean(x, axis=2) for x in (costs[:, :, 1:NEAR], costs[:, :, NEAR:]))
    counted = (stacked(weights, 0) > 0) & (near > 0) & (wide < math.inf)
    near, wide = (xp.log(xp.where(counted, x, 1.0)) for x in (near, wide))
    # Against a larger side a point has nearer neighbours. Its costs grow as a power of their rank,
    # so they are extended to the rank that holds the same share of the points.
    count = clip_min(total(as_counts(counted, near)), 1.0)
    growth = math.log((NEAR + NEIGHBOURS + 1) / (NEAR + 2))
    raw = near + (wide - near) * (xp.log(clip_min(opposed(count) / count, 1.0)) / growth)

    keys = unstacked(xp.where(counted, raw, math.inf), weights)
    samples = [_even_sample(x) for x in keys]
    within = [x for k in SIDES if (x := geom.within(k, samples[k][0])) is not None]
    if from_matrix := not within:
        within = _between_profiles(profiles, [places for places, _ in samples])
    least_costs, in_sample = zip(*map(_own_costs, within, keys, samples), strict=True)
    squares = stacked(least_costs, math.inf) ** (1 if from_matrix else 2 / geom.degree)
    own, dimension = _own_scores(squares, sampled := stacked(in_sample, False))
    is_high = xp.maximum(dimension, opposed(dimension)) > LEAST_DIMENSION[from_matrix]
    starts = opposed(costs.shape[1] * arange(costs.shape[0], lowest))[:, None, None]
    return Scores(
        raw,
        xp.log(costs[:, :, 0]),
        own,
        sampled & xp.isfinite(own),
        is_high,
        stacked([x.indices for x in lists], 0) + starts,
        counted,
    )


def local_scores(scores: Scores, kept: Array) -> Array:
    """How much farther a point lies from its `kept` neighbours than they lie from theirs.

    Outliers of one kind all have the same few neighbours, so their in-degree is added.
    """
    xp, raw, places = namespace(kept), scores.raw, namespace(kept).reshape(scores.partners, (-1,))

    def over_partners(x: Array) -> Array:
        return xp.mean(
            xp.reshape(gather(xp.reshape(x, (-1,)), places), scores.partners.shape), axis=2
        )

    ones = as_counts(kept, raw)
    local = raw - LOCAL_SHARE * ratio(over_partners(ones * raw), over_partners(ones))
    votes = xp.broadcast_to(ratio(ones, total(ones))[:, :, None], scores.partners.shape)
    degrees = xp.reshape(
        segment_sum(xp.reshape(votes, (-1,)), places, math.prod(raw.shape)), raw.shape
    )
    crowding = over_partners(xp.log(degrees * total(ones) + NEIGHBOURS / 3))
    low = ranked(local, kept).at([0.16, 0.5])  # Of a normal law, one standard deviation apart.
    deviation = low[:, 1:] - low[:, :1]
    return local + CROWDING * xp.minimum(deviation, opposed(deviation)) * crowding


def _even_sample(keys: Array) -> Pair:
    """Points drawn evenly by `keys`, which are inf for the absent ones, and which of them count."""
    xp, size, present = namespace(keys), keys.shape[1], keys < math.inf
    wanted = max(OWN_SAMPLE, min(size // 8, 8 * OWN_SAMPLE))
    if wanted >= size:
        return xp.broadcast_to(arange(size, keys), keys.shape), present
    order = argsort(keys)
    ranks = xp.astype(even_levels(wanted, keys) * total(as_counts(present, keys)), order.dtype)
    return take_along(order, ranks), ranks != xp.roll(ranks, 1, axis=1)


def _between_profiles(profiles: Sequence[Array], samples: Sequence[Array]) -> list[FullGeometry]:
    """Where the points are not known, their `profiles` stand for them."""
    xp, batch = namespace(profiles[ROWS]), profiles[ROWS].shape[0]
    # Forbidden and big-M costs say nothing of where a point lies.
    drawn = xp.reshape(xp.concat(profiles, axis=1), (batch, -1))
    usable = largest(without_big_m(drawn * drawn, kinds=1)) < math.inf
    found = []
    for profile, sample in zip(profiles, samples, strict=True):
        points = xp.where(usable[:, :, None], profile, 0.0)
        chosen = take_rows(points, sample)
        if batch == 1:
            points, chosen = points[0, ...], chosen[0, ...]
        found.append(geometry_of_points(Metric("sqeuclidean", chosen[..., :1, :]), points, chosen))
    return found


def _own_costs(within: FullGeometry, keys: Array, sample: Pair) -> Pair:
    """Each point's least costs to the `sample` of its side, and whether it is in that."""
    xp, (places, counts) = namespace(keys), sample
    weights = xp.ones_like(keys), as_counts(counts, keys)
    ((nearest, costs),) = within.neighbours(NEAR + 1, (ROWS,), weights)
    is_itself = take_along(places, nearest[:, :, 0]) == arange(keys.shape[1], keys)
    sampled = is_itself & (keys < math.inf)
    return xp.where(sampled[:, :, None], costs[:, :, 1:], costs[:, :, :-1]), sampled


def _own_scores(squares: Array, sampled: Array) -> Pair:
    """The scores, and each side's intrinsic dimension by Levina and Bickel's estimate."""
    xp = namespace(squares)
    known = sampled & (squares[:, :, 0] > 0) & (squares[:, :, -1] < math.inf)
    logs = xp.log(xp.where(known[:, :, None], squares, 1.0))
    growth = total(xp.mean(logs[:, :, -1:] - logs[:, :, :-1], axis=2))
    count = total(as_counts(known, growth))
    # A side with no usable distances is no low-dimensional shape.
    return xp.log(xp.mean(squares, axis=2)), xp.where(
        growth > 0, ratio(2 * count, growth), math.inf
    )
