"""Whether far points have their like on the other side, in about their own weight."""

from collections.abc import Sequence

from .._backend.dispatch import Array, any_awaited, namespace
from .._backend.ops import absent, as_counts
from .._backend.ordering import take_along
from .._geometry.base import COLUMNS, ROWS, SIDES, Duals, FullGeometry, Neighbours, Vectors
from .._geometry.survey import Survey
from .._solvers.problem import Pair
from .far import Fence
from .tuning import CLUSTER_IMBALANCE, CLUSTER_PARTNERS, CLUSTER_REACH


def has_its_weight(
    geom: FullGeometry, lists: Sequence[Neighbours], weights: Pair, radius: Array
) -> list[Array]:
    """For each point, whether the other side has about as much weight within `radius`."""
    xp = namespace(radius)
    u, v = (absent(x) + radius / 2 for x in weights)
    outputs = ("sum", ROWS), ("sum", COLUMNS)
    duals = Duals(u, v, xp.ones_like(radius))
    supply = geom.map_reduce(_weight_in_reach, outputs, duals, weights[:1], weights[1:])
    # The demand on a point's supply is what its nearest partner has within reach.
    demand = [take_along(supply[1 - side], lists[side].indices[:, :, 0]) for side in SIDES]
    return [(x > 0) & (CLUSTER_IMBALANCE * x >= y) for x, y in zip(supply, demand, strict=True)]


def in_shared_cluster(
    geom: FullGeometry, survey: Survey, weights: Pair, reach: Pair, far: Pair, fence: Fence
) -> Pair:
    """The `far` points that lie in a dense cluster, which both sides have in like weights."""
    xp, lists = namespace(fence.cut), survey.neighbours
    radius = fence.far_cost + survey.lowest

    def partners_among(flags: Sequence[Array], side: int) -> Array:
        near = take_along(flags[1 - side], lists[side].indices) & (
            lists[side].costs < radius[..., None]
        )
        return xp.sum(as_counts(near, radius), axis=2)

    dense = [
        x.costs[:, :, CLUSTER_PARTNERS - 1] <= fence.median_cost + survey.lowest for x in lists
    ]
    core = [far[k] & dense[k] & (reach[k] < CLUSTER_REACH * fence.far_cost) for k in SIDES]
    if not any_awaited(xp.concat(core, axis=1)):
        return core[ROWS], core[COLUMNS]
    # The other side's part of a cluster is not far, if this side's is heavy enough to reach.
    core = [core[k] | (~far[k] & dense[k] & (partners_among(core, k) > 0)) for k in SIDES]
    balanced = has_its_weight(geom, lists, weights, radius)
    core = [x & y for x, y in zip(core, balanced, strict=True)]
    core = [core[k] & (partners_among(core, k) >= CLUSTER_PARTNERS - 1) for k in SIDES]
    return partners_among(core, ROWS) > 0, partners_among(core, COLUMNS) > 0


def _weight_in_reach(s: Array, costs: Array, a: Array, b: Array) -> Vectors:
    xp = namespace(s)
    return xp.where(s > 0, b, 0.0), xp.where(s > 0, a, 0.0)
