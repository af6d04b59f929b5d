"""Tie a solution, which is found without gradients, back to the caller's costs and weights.

Tracked arrays are the caller's, which carry gradients. Settings and the choice of outliers come
from the solution, and so carry none.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from .._backend.autodiff import detach, implicit_zero
from .._backend.dispatch import Array, any_or_traced, is_tracked, namespace, rounding
from .._backend.ops import absent, normalised, power, total, weighted_total
from .._backend.pytrees import map_arrays
from .._geometry.base import COLUMNS, ROWS, Duals, FixedGeometry, FullGeometry, Vectors
from .._geometry.sparse import SparseCost
from .early_stop import early_stop
from .linalg import conjugate_gradients
from .plans import SmoothPlan
from .problem import make_problem
from .regularizer import BetaRegularizer
from .schedule import Schedule

_BOTH_SUMS = (("sum", ROWS), ("sum", COLUMNS))
_ROW_SUM = (("sum", ROWS),)


class TrackedProblem(NamedTuple):
    """The caller's problem, and the pairs that it may be read through."""

    geom: FullGeometry
    a: Array
    b: Array
    pairs: SparseCost | None

    def geometry(self) -> FixedGeometry:
        if self.pairs is None:
            return self.geom
        return replace(self.pairs, costs=self.geom.costs_at(*self.pairs.indices()))


class FixedSolution(NamedTuple):
    """What the gradients need of a solution."""

    regularizer: BetaRegularizer
    targets: tuple[Array, Array]
    potentials: tuple[Array, Array]
    duals: Duals | None
    masses: Array | None
    schedule: Schedule | None
    tolerance: Any


def envelope_value(tracked: TrackedProblem, fixed: FixedSolution) -> Array:
    """A stand-in for the value, whose gradient is the plan's and the centred potentials."""
    geom = tracked.geometry()
    if fixed.duals is None:
        pairs = geom.as_list()
        assert pairs is not None
        row_values = pairs.collect(fixed.masses * pairs.costs, "sum", ROWS)
    else:
        pair_fn = partial(_fixed_plan_value, fixed.regularizer)
        (row_values,) = geom.map_reduce(pair_fn, _ROW_SUM, fixed.duals)
    value = detach(total(tracked.a)) * total(row_values)
    xp = namespace(value)
    for weights, target, x in zip(
        (tracked.a, tracked.b), fixed.targets, fixed.potentials, strict=True
    ):
        if is_tracked(weights):
            mean = weighted_total(normalised(xp.astype(target > 0, x.dtype)), x)
            value = value + total(weights * xp.where(target > 0, x - mean, 0.0))
    return value


def true_value(tracked: TrackedProblem, fixed: FixedSolution) -> Array:
    """A stand-in for the value, whose gradient is the true one."""
    geom, regularizer, duals = true_plan(tracked, fixed)
    if fixed.schedule is not None:
        (row_values,) = geom.map_reduce(partial(_plan_value, regularizer), _ROW_SUM, duals)
        return total(tracked.a) * total(row_values)
    # The marginals hold, so the potentials can be taken out of the costs and paid for through the
    # weights. What is left for the linear solve is small, and so is its error.
    xp = namespace(tracked.a)
    u, v = (xp.where(w > 0, x, 0.0) for w, x in zip(fixed.targets, fixed.potentials, strict=True))
    u = u + xp.where(fixed.targets[ROWS] > 0, detach(duals.eps), 0.0)
    (row_values,) = geom.map_reduce(partial(_plan_value, regularizer), _ROW_SUM, duals, (u,), (v,))
    a, b = _kept(tracked, fixed)
    return total(tracked.a) * (total(row_values + a * u) + total(b * v))


def true_plan(tracked: TrackedProblem, fixed: FixedSolution) -> SmoothPlan:
    """The plan for weights that sum to 1, as a function of the tracked arrays."""
    geom, (a, b) = tracked.geometry(), _kept(tracked, fixed)
    assert fixed.duals is not None
    if fixed.schedule is None:
        duals = _implicit(geom, fixed.regularizer, fixed.duals, a, b, fixed.tolerance)
    else:
        duals = _replayed(geom, fixed.regularizer, fixed.schedule, a, b)
    return SmoothPlan(geom, fixed.regularizer, duals)


def true_dense_plan(tracked: TrackedProblem, fixed: FixedSolution) -> Array:
    return true_plan(tracked, fixed).dense(total(tracked.a))


def _kept(tracked: TrackedProblem, fixed: FixedSolution) -> list[Array]:
    sides = zip((tracked.a, tracked.b), fixed.targets, strict=True)
    return [normalised(namespace(x).where(target > 0, x, 0.0)) for x, target in sides]


def _replayed(
    geom: FixedGeometry, regularizer: BetaRegularizer, schedule: Schedule, a: Array, b: Array
) -> Duals:
    """Run the early stop again. Its geometries keep only vectors for the backward pass."""
    lowest, eps, counts, longest, _ = schedule
    if any_or_traced(lowest < 0):
        start = Duals(lowest + eps + absent(detach(a)), absent(detach(b)), eps)
        (depths,) = geom.map_reduce(_depth, (("max", ROWS),), start)
        lowest = -namespace(depths).max(depths, axis=1, keepdims=True)
    return early_stop(geom, make_problem(regularizer, a, b), lowest, eps, counts, longest)


def _implicit(
    geom: FixedGeometry,
    regularizer: BetaRegularizer,
    duals: Duals,
    a: Array,
    b: Array,
    tolerance: Any,
) -> Duals:
    """`duals`, with the derivative that keeps the marginals true as costs and weights move."""
    xp, m = namespace(a), a.shape[1]
    fixed = map_arrays(detach, geom)
    damping = 8 * rounding(a)  # The Jacobian is singular: u + c and v - c give one plan.

    def multiply(x: Array, diagonal: Array | None = None) -> Array:
        pair_fn = partial(_slope_times, regularizer)
        product = xp.concat(
            fixed.map_reduce(pair_fn, _BOTH_SUMS, duals, (x[:, :m],), (x[:, m:],)), axis=1
        )
        return product if diagonal is None else product + damping * diagonal * x

    def solve(right_side: Array) -> Array:
        diagonal = multiply(xp.full_like(right_side, 0.5))
        precision = tolerance + 8 * damping
        return conjugate_gradients(
            partial(multiply, diagonal=diagonal), diagonal, right_side, precision
        )

    row_mass, column_mass = geom.map_reduce(partial(_masses, regularizer), _BOTH_SUMS, duals)
    residual = xp.concat([row_mass - a, column_mass - b], axis=1)
    shift = duals.eps * implicit_zero(residual, multiply, solve)
    return Duals(duals.u - shift[:, :m], duals.v - shift[:, m:], duals.eps)


def _plan_value(regularizer: BetaRegularizer, s: Array, costs: Array, *paid: Array) -> Vectors:
    for x in paid:
        costs = costs - x
    return (power(s, regularizer.p) * namespace(s).where(s > 0, costs, 0.0),)


def _fixed_plan_value(regularizer: BetaRegularizer, s: Array, costs: Array) -> Vectors:
    return _plan_value(regularizer, detach(s), costs)


def _masses(regularizer: BetaRegularizer, s: Array, costs: Array) -> Vectors:
    return regularizer.plan(s, costs) * 2


def _slope_times(
    regularizer: BetaRegularizer, s: Array, costs: Array, x: Array, y: Array
) -> Vectors:
    return (regularizer.p * power(s, regularizer.p - 1) * (x + y),) * 2


def _depth(s: Array, costs: Array) -> Vectors:
    return (namespace(s).where((s > 0) & (costs < 0), -costs, 0.0),)
