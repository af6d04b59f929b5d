"""The Hessian of the dual objective, ``[[diag(K 1), K], [Kᵀ, diag(Kᵀ 1)]]``, and its systems.

`K` holds each pair's slope, and so is as sparse as the plan.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

from .._backend.dispatch import Array, device, is_numpy, is_traced, namespace, rounding
from .._backend.moments import Moment
from .._backend.ops import (
    add_product,
    as_counts,
    clip_min,
    matmul,
    power,
    quotient,
    ratio,
    solve_linear,
    sparse_product,
    total,
    without_underflow,
)
from .._backend.sizes import sizes_for
from .._backend.transforms import repeat_while
from .._geometry.base import COLUMNS, ROWS, SIDES, Duals, Geometry, Vectors
from .._geometry.full import FixedGeometry
from .._geometry.sparse import SparseCost
from .problem import Pair, Problem, concatenate_sides, split_sides
from .sparse_system import SparseSystem, compressed
from .tuning import GRADIENT_DAMPING, LEAST_DAMPING, LEAST_DIAGONAL


class Hessian(NamedTuple):
    """Its vectors are `concatenate_sides`, but for those of `times`."""

    slopes: Array
    rows: int
    times: Callable[[Array, int], Array]
    """`K` or its transpose times a vector of the other side, with a result for the given side."""
    solve: Callable[[Array, Array, Array, Any, int], Array]
    """From the free points, the diagonal, the right side, a precision and a limit on the steps."""

    def multiply(self, x: Array) -> Array:
        sides = split_sides(x, self.rows)
        return self.slopes * x + concatenate_sides([self.times(sides[1 - k], k) for k in SIDES])


def hessian(geom: FixedGeometry, problem: Problem, duals: Duals, slopes: Array) -> Hessian:
    p, sizes = problem.regularizer.p, sizes_for(duals.u)
    m, n = duals.u.shape[1], duals.v.shape[1]
    if isinstance(geom, SparseCost):
        slopes_of = partial(_pair_slopes, problem, duals)
        if is_numpy(slopes):
            system = SparseSystem(compressed(geom, slopes_of), slopes.shape[0])
            return Hessian(slopes, m, system.times, system.solve)
        kernel = slopes_of(geom)
        return Hessian(
            slopes, m, partial(_sparse_times, geom, kernel), partial(_sparse, geom, kernel)
        )
    elif m * n <= sizes.stored_hessian and (geom.is_stored or m * n <= sizes.small_problem):
        kernel = p * geom.fill(duals, p - 1)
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
    pull = concatenate_sides((xp.zeros_like(held), pulled))
    response = system.solve(free, diagonal, pull, precision, steps)
    curvature = clip_min(total(pull) - total(pull * response), 0.0) + border[1]
    multiplier = ratio(border[0] - total(pull * moves), curvature)
    return moves + multiplier * (
        concatenate_sides((held, xp.zeros_like(pulled))) - response
    ), multiplier


def least_damping(slopes: Array, tolerance: Any = 0.0) -> Array:
    """The Hessian is singular, since ``u + c`` and ``v - c`` give one plan.

    A gradient need not follow the modes that are too soft to show within the `tolerance`.
    """
    return (LEAST_DAMPING * rounding(slopes) + tolerance * GRADIENT_DAMPING) * slopes


def _pair_slopes(problem: Problem, duals: Duals, pairs: SparseCost) -> Array:
    copies = [pairs.spread(x, side) for side, group in enumerate(problem.copies) for x in group]
    p = problem.regularizer.p
    return reduce(operator.mul, copies, p * power(pairs.s_at(duals), p - 1))


def _sparse_times(pairs: SparseCost, kernel: Array, x: Array, side: int) -> Array:
    return pairs.collect(kernel * pairs.spread(x, 1 - side), "sum", side)


def _dense_times(kernel: Array, x: Array, side: int) -> Array:
    if side == ROWS:
        return matmul(kernel, x[:, :, None])[:, :, 0]
    return matmul(x[:, None, :], kernel)[:, 0, :]


def _scanned_times(geom: Geometry, problem: Problem, duals: Duals, x: Array, side: int) -> Array:
    (rows, columns), p = problem.copies, problem.regularizer.p
    factors = (rows, (*columns, x)) if side == ROWS else ((*rows, x), columns)
    return p * geom.moments(p, duals, ((Moment.SLOPE, side),), factors)[0]


def _factorized(kernel: Array, free: Array, diagonal: Array, right: Array, *_: Any) -> Array:
    """Eliminate the longer side, and factorize what is left."""
    xp, (_, m, n) = namespace(kernel), kernel.shape
    # Scaled to a unit diagonal, since weights may differ by many orders of magnitude.
    scale = xp.where(free, diagonal**-0.5, 0.0)
    (rows, columns), sides = split_sides(scale, m), split_sides(scale * right, m)
    kernel = kernel * rows[:, :, None]
    kernel *= columns[:, None, :]
    kernel = without_underflow(kernel)
    if m >= n:
        x, y = _eliminate_rows(kernel, sides[ROWS], sides[COLUMNS])
    else:
        y, x = _eliminate_rows(kernel.mT, sides[COLUMNS], sides[ROWS])
    return scale * concatenate_sides((x, y))


def _eliminate_rows(kernel: Array, first: Array, second: Array) -> Pair:
    """Solve ``x + K y = first`` and ``Kᵀ x + y = second``."""
    identity = namespace(kernel).eye(kernel.shape[2], dtype=kernel.dtype, device=device(kernel))
    reduced = identity - matmul(kernel.mT, kernel)
    y = solve_linear(reduced, second - _dense_times(kernel, first, COLUMNS))
    return first - _dense_times(kernel, y, ROWS), y


def _iterated(
    times: Callable[[Array, int], Array], m: int, free: Array, diagonal: Array, *rest: Any
) -> Array:
    scales = split_sides(namespace(free).where(free, diagonal**-0.5, 0.0), m)

    def scaled(x: Array, side: int) -> Array:
        return scales[side] * times(scales[1 - side] * x, side)

    return _without_rows(scaled, scales, diagonal, *rest)


def _sparse(pairs: SparseCost, kernel: Array, free: Array, diagonal: Array, *rest: Any) -> Array:
    """The scales go into the entries, so that a product is one launch."""
    xp, (batch, m, n) = namespace(kernel), pairs.shape
    rows, own = xp.where(free[:, :m], diagonal[:, :m] ** -0.5, 0.0), diagonal[:, m:]
    kernel = kernel * pairs.spread(rows, ROWS)
    # This is left of the columns' diagonal once the rows are eliminated.
    left = xp.maximum(own - pairs.collect(kernel * kernel, "sum", COLUMNS), LEAST_DIAGONAL * own)
    columns = xp.where(free[:, m:], left**-0.5, 0.0)
    kernel = kernel * pairs.spread(columns, COLUMNS)
    products = [
        sparse_product(kernel, pairs.ends(k), pairs.ends(1 - k), batch * (m, n)[k]) for k in SIDES
    ]

    def scaled(x: Array, side: int) -> Array:
        return xp.reshape(products[side](xp.reshape(x, (-1,))), (batch, -1))

    return _without_rows(scaled, (rows, columns), diagonal, *rest)


def _without_rows(
    times: Callable[[Array, int], Array],
    scales: Pair,
    diagonal: Array,
    right: Array,
    precision: Any,
    steps: int,
) -> Array:
    """Eliminate the rows, which halves the number of steps. `times` includes the `scales`."""
    m, scale = scales[ROWS].shape[1], concatenate_sides(scales)
    first, second = split_sides(namespace(right).where(scale > 0, scale * right, 0.0), m)
    own = diagonal[:, m:] * scales[COLUMNS] ** 2

    def negated(y: Array) -> Array:
        return add_product(times(times(y, ROWS), COLUMNS), own, y, -1)

    y = conjugate_gradients(negated, second - times(first, COLUMNS), precision, steps)
    return scale * concatenate_sides((first - times(y, ROWS), y))


def conjugate_gradients(negated: Any, right_side: Array, precision: Any, steps: int) -> Array:
    """Solve each problem's system, from its `negated` product. Each operation is a launch."""
    xp = namespace(right_side)
    # Squares of the right side must neither overflow nor vanish, whatever the unit of cost.
    unit = xp.max(xp.abs(right_side), axis=1, keepdims=True)
    residual = ratio(right_side, unit)
    size = total(residual * residual)
    enough = precision**2 * size
    stride = 1 if is_traced(size) else sizes_for(size).steps_between_reads

    def run(state: Vectors) -> Vectors:
        x, residual, direction, size, count = state
        done = size <= enough
        for _ in range(stride):
            product = negated(direction)
            minus_length = quotient(size, total(direction * product))
            x = add_product(x, minus_length, direction, -1)
            residual = add_product(residual, minus_length, product, -1)
            last, size = size, total(residual * residual)
            direction = add_product(residual, quotient(size, last), direction)
        return (
            xp.where(done, state[0], x),
            residual,
            direction,
            xp.where(done, 0.0, size),
            count + stride,
        )

    def unfinished(state: Vectors) -> Array:
        return (state[3] > enough) & (state[4] < steps)

    return (
        unit
        * repeat_while(unfinished, run, (xp.zeros_like(residual), residual, residual, size, 0))[0]
    )
