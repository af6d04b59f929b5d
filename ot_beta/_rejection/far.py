"""Far points: beyond a gap, and several times as far from the other side as any ordinary cost.

A point's *distance* is its distance to the other side's measure: the least cost within which a
fixed share of that side's weight lies. So a few stray points there cannot vouch for it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._backend.dispatch import Array, any_awaited, namespace
from .._backend.ops import absent, arange, as_counts, largest, least, total
from .._backend.ordering import (
    distribution,
    even_levels,
    running_total,
    search_rows,
    sort,
    take_along,
)
from .._geometry.base import COLUMNS, ROWS, SIDES, Duals, FullGeometry, Neighbours, Vectors
from .._geometry.survey import Survey, without_big_m
from .._solvers.problem import Pair
from .tuning import (
    CLUSTER_REACH,
    EARLY_STOP_MULTIPLE,
    FEW_POINTS,
    GAP_MASS,
    LANDMARKS,
    LIKE_WEIGHTS,
    NEAR,
    NEIGHBOURS,
    ORDINARY_LEVEL,
    SEPARATION,
)


class Threshold(NamedTuple):
    cut: Array
    """Points whose distance is at least this are far. It is inf if none is."""
    far_cost: Array
    """The least that a cut may be, given the costs between the points under it."""
    median_cost: Array


def landmarks(keys: Pair, weights: Pair) -> list[Array]:
    """Points that stand for each side. They are drawn by `keys`, so row order has no effect."""
    ranked = map(distribution, keys, weights)
    levels = even_levels(LANDMARKS, weights[ROWS])
    return [take_along(x.order, x.ranks(levels)) for x in ranked]


def distances_to_measure(geom: FullGeometry, marks: Sequence[Array], survey: Survey) -> Pair:
    """Each point's cost to reach 8% of the other side's weight, or all that it is allowed to."""
    found = []
    for side, nearest in enumerate(survey.nearest):
        (marked,) = geom.drawn(marks[1 - side], 1 - side).neighbours(NEIGHBOURS, (side,))
        xp = namespace(nearest)
        distances = xp.max(xp.where(marked.costs < math.inf, marked.costs, -math.inf), axis=2)
        found.append(xp.maximum(distances, nearest) - survey.lowest)
    return found[ROWS], found[COLUMNS]


def find_threshold(
    geom: FullGeometry,
    marks: Sequence[Array],
    distances: Pair,
    weights: Pair,
    lowest: Array,
    most: tuple[float, float] = (0.5, 0.5),
) -> Threshold:
    """The lowest cut in `distances` that is far, has a gap under it and drops under `most`."""
    xp, batch = namespace(lowest), lowest.shape[0]
    rows, columns = (x[:, ::2] for x in marks)
    costs = geom.drawn(rows, ROWS).drawn(columns, COLUMNS).matrix()
    costs = without_big_m(xp.reshape(costs, (batch, -1)) - lowest)
    # A pair counts for the cuts that keep both of its points.
    ends = (
        take_along(distances[ROWS], rows)[:, :, None],
        take_along(distances[COLUMNS], columns)[:, None, :],
    )
    kept_from = xp.reshape(xp.maximum(*ends), (batch, -1))
    kept_from = xp.where((costs > 0) & (costs < math.inf), kept_from, math.inf)

    pooled = distribution(xp.concat(distances, axis=1), xp.concat(weights, axis=1))
    cuts = pooled.values
    # A few distinct points say little about which costs are ordinary, so they need a wider margin.
    present = take_along(as_counts(xp.concat(weights, axis=1) > 0, cuts), pooled.order)
    under = take_along(running_total(present) - present, search_rows(cuts, cuts, "left"))
    multiple = SEPARATION * (1 + (FEW_POINTS / (under + 1)) ** 2)
    # From these cuts on, each pair is kept; and is kept and under the cut by that multiple.
    first_kept = search_rows(cuts, kept_from)
    first_ordinary = xp.maximum(first_kept, search_rows(cuts / multiple, costs))
    places = xp.broadcast_to(xp.astype(arange(cuts.shape[1], cuts), first_kept.dtype), cuts.shape)
    kept, ordinary = (
        as_counts(search_rows(sort(x), places), cuts) for x in (first_kept, first_ordinary)
    )
    beyond = pooled.mass_from(cuts)
    medians = (
        distribution(x, w).quantiles(xp.full_like(lowest, 1 - share + 1e-6))
        for x, w, share in zip(distances, weights, most, strict=True)
    )
    valid = (
        (pooled.mass_from(cuts / SEPARATION) <= (1 + GAP_MASS) * beyond)
        & (ordinary >= ORDINARY_LEVEL * kept)
        & (kept > 0)
        & (cuts > xp.maximum(*medians))
    )
    cut = least(xp.where(valid, cuts, math.inf))

    counted = kept_from < cut
    ordered, count = sort(xp.where(counted, costs, math.inf)), total(as_counts(counted, costs))
    median, high = (
        xp.where(count > 0, take_along(ordered, xp.astype(count * level, rows.dtype)), 1.0)
        for level in (0.5, ORDINARY_LEVEL)
    )
    multiple = least(xp.where(cuts <= cut, multiple, math.inf))
    return Threshold(cut, xp.minimum(multiple * high, cut), median)


def least_cost_threshold(geom: FullGeometry, survey: Survey, weights: Pair) -> Threshold:
    """The threshold on least costs, which are what an early stop goes by."""
    rows, columns = (x - survey.lowest for x in survey.nearest)
    marks = landmarks((rows, columns), weights)
    return find_threshold(geom, marks, (rows, columns), weights, survey.lowest)


def early_stop_cost(geom: FullGeometry, survey: Survey, weights: Pair) -> Array:
    """An early stop also rejects points well short of its cost, so it gets all the room."""
    xp, threshold = namespace(survey.lowest), least_cost_threshold(geom, survey, weights)
    nearest = xp.concat(survey.nearest, axis=1) - survey.lowest
    farthest_kept = largest(xp.where(nearest < threshold.cut, nearest, 0.0))
    roomy = xp.maximum(EARLY_STOP_MULTIPLE * threshold.median_cost, SEPARATION * farthest_kept)
    return xp.minimum(threshold.cut, roomy) + survey.lowest


def representatives(survey: Survey, weights: Pair) -> list[Array]:
    """The `landmarks` in the order of their nearest costs. Sums of several have fewer ties."""
    xp, keys = namespace(survey.lowest), survey.nearest
    if survey.neighbours:
        rows, columns = (xp.sum(x.costs, axis=2) for x in survey.neighbours)
        keys = rows, columns
    return landmarks(keys, weights)


def has_its_weight(
    geom: FullGeometry, lists: Sequence[Neighbours], weights: Pair, radius: Array
) -> list[Array]:
    """For each point, whether the other side has about as much weight within `radius`."""
    xp = namespace(radius)
    u, v = (absent(x) + radius / 2 for x in weights)
    outputs = ("sum", ROWS), ("sum", COLUMNS)
    duals = Duals(u, v, xp.ones_like(radius))
    supply = geom.map_reduce(_weight_in_reach, outputs, duals, weights[:1], weights[1:])
    # The weight of a point's own side round it is what its nearest partner has within the radius.
    demand = [take_along(supply[1 - side], lists[side].indices[:, :, 0]) for side in SIDES]
    return [(x > 0) & (LIKE_WEIGHTS * x >= y) for x, y in zip(supply, demand, strict=True)]


def in_shared_cluster(
    geom: FullGeometry,
    survey: Survey,
    weights: Pair,
    distances: Pair,
    far: Pair,
    threshold: Threshold,
) -> Pair:
    """The `far` points that lie in a dense cluster, which both sides have in like weights."""
    xp, lists = namespace(threshold.cut), survey.neighbours
    radius = threshold.far_cost + survey.lowest

    def partners_among(flags: Sequence[Array], side: int) -> Array:
        near = take_along(flags[1 - side], lists[side].indices) & (
            lists[side].costs < radius[..., None]
        )
        return xp.sum(as_counts(near, radius), axis=2)

    dense = [x.costs[:, :, NEAR - 1] <= threshold.median_cost + survey.lowest for x in lists]
    core = [far[k] & dense[k] & (distances[k] < CLUSTER_REACH * threshold.far_cost) for k in SIDES]
    if not any_awaited(xp.concat(core, axis=1)):
        return core[ROWS], core[COLUMNS]
    # Where this side's part of a cluster is heavy, the other side's part is not far. It counts too.
    core = [core[k] | (~far[k] & dense[k] & (partners_among(core, k) > 0)) for k in SIDES]
    balanced = has_its_weight(geom, lists, weights, radius)
    core = [x & y for x, y in zip(core, balanced, strict=True)]
    core = [core[k] & (partners_among(core, k) >= NEAR - 1) for k in SIDES]
    return partners_among(core, ROWS) > 0, partners_among(core, COLUMNS) > 0


def _weight_in_reach(s: Array, costs: Array, a: Array, b: Array) -> Vectors:
    xp = namespace(s)
    return xp.where(s > 0, b, 0.0), xp.where(s > 0, a, 0.0)
