"""Tie a solution, which is found without gradients, back to the caller's costs and weights.

"Live" arrays are the caller's, which carry gradients. Settings and the choice of outliers come
from the solution, and so carry none.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from . import _arrays as arrays
from ._arrays import Array, detach, namespace
from ._budget import Schedule
from ._iterate import absent, early_stop, make_problem
from ._pairs import Pairs
from ._plans import SmoothPlan, normalised
from ._potential import COLUMNS, ROWS, Duals, Potential, power, total, weighted_total
from ._reader import Vectors
from ._tiles import Tiled
from ._trees import map_arrays

_BOTH_SUMS = (("sum", ROWS), ("sum", COLUMNS))
_ROW_SUM = (("sum", ROWS),)
_MOST_CG_STEPS = 5000


class Live(NamedTuple):
    """The caller's problem, and the pairs that it may be read through."""

    source: Tiled
    a: Array
    b: Array
    pairs: Pairs | None

    def reader(self) -> Pairs | Tiled:
        if self.pairs is None:
            return self.source
        return replace(self.pairs, costs=self.source.costs_at(*self.pairs.indices()))


class Frozen(NamedTuple):
    """What the gradients need of a solution."""

    potential: Potential
    targets: tuple[Array, Array]
    potentials: tuple[Array, Array]
    duals: Duals | None
    masses: Array | None
    schedule: Schedule | None
    tolerance: Any


def envelope_value(live: Live, frozen: Frozen) -> Array:
    """A stand-in for the value, whose gradient is the plan's and the centred potentials."""
    reader = live.reader()
    if frozen.duals is None:
        assert isinstance(reader, Pairs)
        row_values = reader.collect(frozen.masses * reader.costs, "sum", ROWS)
    else:
        kernel = partial(_fixed_plan_value, frozen.potential)
        (row_values,) = reader.fold(kernel, _ROW_SUM, frozen.duals)
    value = detach(total(live.a)) * total(row_values)
    xp = namespace(value)
    for weights, target, x in zip((live.a, live.b), frozen.targets, frozen.potentials, strict=True):
        if arrays.is_tracked(weights):
            mean = weighted_total(normalised(xp.astype(target > 0, x.dtype)), x)
            value = value + total(weights * xp.where(target > 0, x - mean, 0.0))
    return value


def true_value(live: Live, frozen: Frozen) -> Array:
    """A stand-in for the value, whose gradient is the true one."""
    reader, potential, duals = true_plan(live, frozen)
    if frozen.schedule is not None:
        (row_values,) = reader.fold(partial(_plan_value, potential), _ROW_SUM, duals)
        return total(live.a) * total(row_values)
    # The marginals hold, so the potentials can be taken out of the costs and paid for through the
    # weights. What is left for the linear solve is small, and so is its error.
    xp = namespace(live.a)
    u, v = (xp.where(w > 0, x, 0.0) for w, x in zip(frozen.targets, frozen.potentials, strict=True))
    u = u + xp.where(frozen.targets[ROWS] > 0, detach(duals.width), 0.0)
    (row_values,) = reader.fold(partial(_plan_value, potential), _ROW_SUM, duals, (u,), (v,))
    a, b = _kept(live, frozen)
    return total(live.a) * (total(row_values + a * u) + total(b * v))


def true_plan(live: Live, frozen: Frozen) -> SmoothPlan:
    """The plan for weights that sum to 1, as a function of the live arrays."""
    reader, (a, b) = live.reader(), _kept(live, frozen)
    assert frozen.duals is not None
    if frozen.schedule is None:
        duals = _implicit(reader, frozen.potential, frozen.duals, a, b, frozen.tolerance)
    else:
        duals = _replayed(reader, frozen.potential, frozen.schedule, a, b)
    return SmoothPlan(reader, frozen.potential, duals)


def true_dense_plan(live: Live, frozen: Frozen) -> Array:
    return true_plan(live, frozen).dense()


def _kept(live: Live, frozen: Frozen) -> list[Array]:
    sides = zip((live.a, live.b), frozen.targets, strict=True)
    return [normalised(namespace(x).where(target > 0, x, 0.0)) for x, target in sides]


def _replayed(
    reader: Pairs | Tiled, potential: Potential, schedule: Schedule, a: Array, b: Array
) -> Duals:
    """Run the early stop again. Its readers keep only vectors for the backward pass."""
    lowest, width, counts, longest, _ = schedule
    if arrays.possible(lowest < 0):
        start = Duals(lowest + width + absent(detach(a)), absent(detach(b)), width)
        (depths,) = reader.fold(_depth, (("max", ROWS),), start)
        lowest = -namespace(depths).max(depths, axis=1, keepdims=True)
    return early_stop(reader, make_problem(potential, a, b), lowest, width, counts, longest)


def _implicit(
    reader: Pairs | Tiled, potential: Potential, duals: Duals, a: Array, b: Array, tolerance: Any
) -> Duals:
    """`duals`, with the derivative that keeps the marginals true as costs and weights move."""
    xp, m = namespace(a), a.shape[1]
    fixed = map_arrays(detach, reader)
    damping = 8 * arrays.rounding(a)  # The Jacobian is singular: u + c and v - c give one plan.

    def multiply(x: Array, diagonal: Array | None = None) -> Array:
        kernel = partial(_slope_times, potential)
        product = xp.concat(fixed.fold(kernel, _BOTH_SUMS, duals, (x[:, :m],), (x[:, m:],)), axis=1)
        return product if diagonal is None else product + damping * diagonal * x

    def solve(right_side: Array) -> Array:
        diagonal = multiply(xp.full_like(right_side, 0.5))
        precision = tolerance + 8 * damping
        return _conjugate_gradients(
            partial(multiply, diagonal=diagonal), diagonal, right_side, precision
        )

    row_mass, column_mass = reader.fold(partial(_masses, potential), _BOTH_SUMS, duals)
    residual = xp.concat([row_mass - a, column_mass - b], axis=1)
    shift = duals.width * arrays.implicit_zero(residual, multiply, solve)
    return Duals(duals.u - shift[:, :m], duals.v - shift[:, m:], duals.width)


def _conjugate_gradients(
    multiply: Any, diagonal: Array, right_side: Array, precision: Any
) -> Array:
    """Solve each problem's system, preconditioned by its `diagonal`."""
    xp = namespace(right_side)
    # Squares of the right side must neither overflow nor vanish, whatever the unit of cost.
    unit = xp.max(xp.abs(right_side), axis=1, keepdims=True)
    inverse = _ratio(xp.ones_like(diagonal), xp.where(diagonal > 1e-30, diagonal, 0.0))
    residual = _ratio(right_side, unit)
    size = total(residual * inverse * residual)
    enough = precision**2 * size

    def step(state: Vectors) -> Vectors:
        x, residual, direction, size, count = state
        product = multiply(direction)
        length = xp.where(size > enough, _ratio(size, total(direction * product)), 0.0)
        residual = residual - length * product
        new_size = total(residual * inverse * residual)
        turned = inverse * residual + _ratio(new_size, size) * direction
        return x + length * direction, residual, turned, new_size, count + 1

    def unfinished(state: Vectors) -> Array:
        return (state[3] > enough) & (state[4] < _MOST_CG_STEPS)

    start = xp.zeros_like(residual), residual, inverse * residual, size, 0
    return unit * arrays.repeat_while(unfinished, step, start)[0]


def _ratio(x: Array, y: Array) -> Array:
    xp = namespace(x)
    return xp.where(y > 0, x / xp.where(y > 0, y, 1.0), 0.0)


def _plan_value(potential: Potential, s: Array, costs: Array, *paid: Array) -> Vectors:
    for x in paid:
        costs = costs - x
    return (power(s, potential.p) * namespace(s).where(s > 0, costs, 0.0),)


def _fixed_plan_value(potential: Potential, s: Array, costs: Array) -> Vectors:
    return _plan_value(potential, detach(s), costs)


def _masses(potential: Potential, s: Array, costs: Array) -> Vectors:
    return potential.plan(s, costs) * 2


def _slope_times(potential: Potential, s: Array, costs: Array, x: Array, y: Array) -> Vectors:
    return (potential.p * power(s, potential.p - 1) * (x + y),) * 2


def _depth(s: Array, costs: Array) -> Vectors:
    return (namespace(s).where((s > 0) & (costs < 0), -costs, 0.0),)
