"""Stand-ins for a value: functions of the caller's arrays that are linear, with its gradient."""

from collections.abc import Sequence
from functools import partial

from scipy.sparse import coo_array

from .._backend.autodiff import detach
from .._backend.conversion import adopted, convert
from .._backend.dispatch import Array, is_fused, is_tracked, namespace
from .._backend.ops import total
from .._backend.products import matmul
from .._backend.pytrees import map_arrays
from .._geometry.base import ROWS, Duals, FullGeometry, Vectors
from .._geometry.metric_fit import fit_metric
from .plans import ListedPlan
from .regularizer import BetaRegularizer
from .sensitivity import Sensitivity
from .solution import Solution


def cost_derivative(solution: Solution, sensitivity: Sensitivity) -> ListedPlan | Array | None:
    """The derivative in each cost, as a list or a matrix; or None if it fits neither."""
    plan = solution.plan
    if isinstance(plan, ListedPlan):
        return plan
    if (pairs := plan.geom.as_list()) is not None:
        shifts = [pairs.spread(x, side) for side, x in enumerate(sensitivity.shifts)]
        return ListedPlan(
            pairs, sensitivity.per_pair(plan.regularizer, pairs.heights(plan.duals), *shifts)
        )
    if not plan.geom.is_stored:
        return None
    shifts = [
        x[:, :, None] if side == ROWS else x[:, None, :]
        for side, x in enumerate(sensitivity.shifts)
    ]
    return sensitivity.per_pair(plan.regularizer, plan.geom.fill(_heights, plan.duals), *shifts)


def through_costs(geom: FullGeometry, derivative: ListedPlan | Array) -> Array:
    xp = namespace(geom.like)
    # A compiler would start again for each new number of pairs.
    if isinstance(derivative, ListedPlan) and not (geom.is_stored and is_fused(geom.like)):
        pairs, slopes = map_arrays(partial(adopted, like=geom.like), derivative)
        return total(pairs.collect(slopes * geom.costs_at(*pairs.indices()), "sum", ROWS))
    if isinstance(derivative, ListedPlan):
        derivative = derivative.pairs.dense(derivative.masses)
    slopes = convert(derivative, geom.like)
    return total(xp.sum(slopes * xp.where(slopes == 0, 0.0, geom.matrix()), axis=2))


def through_tiles(
    geom: FullGeometry, regularizer: BetaRegularizer, duals: Duals, sensitivity: Sensitivity
) -> Array:
    terms = partial(_weighted_costs, regularizer, sensitivity._replace(shifts=(), weights=((), ())))
    shifts = sensitivity.shifts
    return total(geom.map_reduce(terms, (("sum", ROWS),), duals, shifts[:1], shifts[1:])[0])


def through_squared_distances(
    tracked: Sequence[Array], fixed: Sequence[Array], derivative: ListedPlan | Array
) -> Array:
    """The gradient in the points is one product with the derivative, and needs no cost."""
    xp, value, metric = namespace(fixed[ROWS]), 0.0, fit_metric("sqeuclidean", fixed)
    clouds = [x if x.ndim == 3 else x[None, ...] for x in map(metric.centred, fixed)]
    for side, points in enumerate(tracked):
        if not is_tracked(points):
            continue
        own, other = clouds[side], clouds[1 - side]
        if isinstance(derivative, ListedPlan):
            pairs, slopes = derivative
            sums = convert(pairs.collect(slopes, "sum", side), own)
            shape = [cloud.shape[0] * cloud.shape[1] for cloud in (own, other)]
            matrix = coo_array(
                (convert(slopes, own), (pairs.points(side), pairs.points(1 - side))), shape
            )
            pulled = (matrix.tocsr() @ other.reshape(-1, other.shape[2])).reshape(own.shape)
        else:
            slopes = convert(derivative if side == ROWS else derivative.mT, own)
            sums, pulled = xp.sum(slopes, axis=2), matmul(slopes, other)
        pulled -= sums[:, :, None] * own
        gradient = convert(pulled, points)
        value = value - 2 * total(namespace(points).sum(gradient * points, axis=2))
    return value


def _heights(s: Array, costs: Array) -> Vectors:
    return (s,)


def _weighted_costs(
    regularizer: BetaRegularizer, sensitivity: Sensitivity, s: Array, costs: Array, *shifts: Array
) -> Vectors:
    slopes = sensitivity.per_pair(regularizer, detach(s), *shifts)
    return (slopes * namespace(s).where(s > 0, costs, 0.0),)
