"""The Hessian of the dual objective, ``[[diag(K 1), K], [Kᵀ, diag(Kᵀ 1)]]``, and its systems.

`K` holds each pair's slope, and so is as sparse as the plan.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

from .._backend.dispatch import Array, device, is_numpy, namespace, rounding
from .._backend.ops import (
    as_counts,
    clip_min,
    matmul,
    power,
    ratio,
    solve_linear,
    total,
    without_underflow,
)
from .._backend.sizes import sizes_for
from .._backend.transforms import repeat_while
from .._geometry.base import COLUMNS, ROWS, SIDES, Duals, Geometry, Vectors
from .._geometry.full import FixedGeometry
from .._geometry.sparse import SparseCost
from .problem import BetaRegularizer, Pair, Problem, joined, parted
from .sparse_system import SparseSystem, compressed
from .tuning import GRADIENT_DAMPING, LEAST_DAMPING


class Hessian(NamedTuple):
    """Its vectors are `joined`, but for those of `times`."""

    slopes: Array
    rows: int
    times: Callable[[Array, int], Array]
    """`K` or its transpose times a vector of the other side, with a result for the given side."""
    solve: Callable[[Array, Array, Array, Any, int], Array]
    """From the free points, the diagonal, the right side, a precision and a limit on the steps."""

    def multiply(self, x: Array) -> Array:
        sides = parted(x, self.rows)
        return self.slopes * x + joined([self.times(sides[1 - k], k) for k in SIDES])


def hessian(geom: FixedGeometry, problem: Problem, duals: Duals, slopes: Array) -> Hessian:
    slope = partial(_slope, problem.regularizer)
    sizes, m, n = sizes_for(duals.u), duals.u.shape[1], duals.v.shape[1]
    if (pairs := geom.as_sparse()) is not None:
        slopes_of = partial(_pair_slopes, problem, duals)
        if is_numpy(slopes):
            system = SparseSystem(compressed(pairs, slopes_of), slopes.shape[0])
            return Hessian(slopes, m, system.times, system.solve)
        times = partial(_sparse_times, pairs, slopes_of(pairs))
    elif m * n <= sizes.stored_hessian and (geom.is_stored or m * n <= sizes.small_problem):
        kernel = geom.fill(slope, duals)
        for rows, columns in zip(*problem.copies, strict=True):
            kernel = kernel * rows[:, :, None] * columns[:, None, :]
        times = partial(_dense_times, kernel)
        if min(m, n) <= sizes.direct_solve:
            return Hessian(slopes, m, times, partial(_factorized, kernel))
    else:
        times = partial(_scanned_times, geom, problem, duals)
    return Hessian(slopes, m, times, partial(_iterated, times, m))


def solve_newton(
    system: Hessian,
    free: Array,
    damping: Array,
    right: Array,
    border: Pair | None,
    precision: Any,
    steps: int,
) -> tuple[Array, Array | None]:
    """The step of each free point, and that of the mass's multiplier.

    A `border` is the multiplier's right side and damping. The rows at their bound move with it.
    """
    xp, m, diagonal = namespace(right), system.rows, system.slopes + damping
    diagonal = xp.where(diagonal > 0, diagonal, 1.0)
    moves = system.solve(free, diagonal, right, precision, steps)
    if border is None:
        return moves, None
    held = as_counts(~free[:, :m], right)
    pulled = system.times(held, COLUMNS)
    pull = joined((xp.zeros_like(held), pulled))
    response = system.solve(free, diagonal, pull, precision, steps)
    curvature = clip_min(total(pull) - total(pull * response), 0.0) + border[1]
    multiplier = ratio(border[0] - total(pull * moves), curvature)
    return moves + multiplier * (joined((held, xp.zeros_like(pulled))) - response), multiplier


def least_damping(slopes: Array, tolerance: Any = 0.0) -> Array:
    """The Hessian is singular, since ``u + c`` and ``v - c`` give one plan.

    A gradient need not follow the modes that are too soft to show within the `tolerance`.
    """
    return (LEAST_DAMPING * rounding(slopes) + tolerance * GRADIENT_DAMPING) * slopes


def _slope(regularizer: BetaRegularizer, s: Array, costs: Array, *factors: Array) -> Vectors:
    return (reduce(operator.mul, factors, regularizer.p * power(s, regularizer.p - 1)),)


def _pair_slopes(problem: Problem, duals: Duals, pairs: SparseCost) -> Array:
    copies = [pairs.spread(x, side) for side, group in enumerate(problem.copies) for x in group]
    return _slope(problem.regularizer, pairs.s_at(duals), pairs.costs, *copies)[0]


def _sparse_times(pairs: SparseCost, kernel: Array, x: Array, side: int) -> Array:
    return pairs.collect(kernel * pairs.spread(x, 1 - side), "sum", side)


def _dense_times(kernel: Array, x: Array, side: int) -> Array:
    if side == ROWS:
        return matmul(kernel, x[:, :, None])[:, :, 0]
    return matmul(x[:, None, :], kernel)[:, 0, :]


def _scanned_times(geom: Geometry, problem: Problem, duals: Duals, x: Array, side: int) -> Array:
    vectors = list(problem.copies)
    vectors[1 - side] = (*vectors[1 - side], x)
    slope = partial(_slope, problem.regularizer)
    return geom.map_reduce(slope, (("sum", side),), duals, *vectors)[0]


def _factorized(kernel: Array, free: Array, diagonal: Array, right: Array, *_: Any) -> Array:
    """Eliminate the longer side, and factorize what is left."""
    xp, (_, m, n) = namespace(kernel), kernel.shape
    # Scaled to a unit diagonal, since weights may differ by many orders of magnitude.
    scale = xp.where(free, diagonal**-0.5, 0.0)
    (rows, columns), sides = parted(scale, m), parted(scale * right, m)
    kernel = kernel * rows[:, :, None]
    kernel *= columns[:, None, :]
    kernel = without_underflow(kernel)
    if m >= n:
        x, y = _eliminate_rows(kernel, sides[ROWS], sides[COLUMNS])
    else:
        y, x = _eliminate_rows(kernel.mT, sides[COLUMNS], sides[ROWS])
    return scale * joined((x, y))


def _eliminate_rows(kernel: Array, first: Array, second: Array) -> Pair:
    """Solve ``x + K y = first`` and ``Kᵀ x + y = second``."""
    identity = namespace(kernel).eye(kernel.shape[2], dtype=kernel.dtype, device=device(kernel))
    reduced = identity - matmul(kernel.mT, kernel)
    y = solve_linear(reduced, second - _dense_times(kernel, first, COLUMNS))
    return first - _dense_times(kernel, y, ROWS), y


def _iterated(
    times: Callable[[Array, int], Array],
    m: int,
    free: Array,
    diagonal: Array,
    right: Array,
    precision: Any,
    steps: int,
) -> Array:
    """Eliminate the rows, which halves the number of steps."""
    xp, (first, second) = namespace(right), parted(right, m)
    rows, columns = parted(xp.where(free, 1 / diagonal, 0.0), m)

    def multiply(y: Array) -> Array:
        return diagonal[:, m:] * y - times(rows * times(y, ROWS), COLUMNS)

    reduced = xp.where(free[:, m:], second - times(rows * first, COLUMNS), 0.0)
    y = conjugate_gradients(multiply, columns, reduced, precision, steps)
    return joined((rows * (first - times(y, ROWS)), y))


def conjugate_gradients(
    multiply: Any, inverse: Array, right_side: Array, precision: Any, steps: int
) -> Array:
    """Solve each problem's system, preconditioned by the `inverse` of its diagonal."""
    xp = namespace(right_side)
    # Squares of the right side must neither overflow nor vanish, whatever the unit of cost.
    unit = xp.max(xp.abs(right_side), axis=1, keepdims=True)
    residual = ratio(right_side, unit)
    size = total(residual * inverse * residual)
    enough = precision**2 * size

    def step(state: Vectors) -> Vectors:
        x, residual, direction, size, count = state
        product = multiply(direction)
        length = xp.where(size > enough, ratio(size, total(direction * product)), 0.0)
        residual = residual - length * product
        new_size = total(residual * inverse * residual)
        turned = inverse * residual + ratio(new_size, size) * direction
        return x + length * direction, residual, turned, new_size, count + 1

    def unfinished(state: Vectors) -> Array:
        return (state[3] > enough) & (state[4] < steps)

    start = xp.zeros_like(residual), residual, inverse * residual, size, 0
    return unit * repeat_while(unfinished, step, start)[0]
