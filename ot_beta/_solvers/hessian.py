"""The Hessian of the dual objective, ``[[diag(K 1), K], [Kᵀ, diag(Kᵀ 1)]]``, and its systems.

`K` holds each pair's slope, and so is as sparse as the plan.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

from .._backend.dispatch import Array, device, is_numpy, namespace, rounding
from .._backend.ops import as_counts, clip_min, matmul, power, ratio, solve_linear, total
from .._backend.sizes import sizes_for
from .._geometry.base import COLUMNS, ROWS, SIDES, Duals, FixedGeometry, Geometry, Vectors
from .._geometry.sparse import SparseCost
from .linalg import conjugate_gradients
from .problem import Pair, Problem
from .regularizer import BetaRegularizer
from .sparse_system import SparseSystem
from .tuning import GRADIENT_DAMPING, LEAST_DAMPING


class Hessian(NamedTuple):
    slopes: Pair
    times: Callable[[Array, int], Array]
    """`K` or its transpose times a vector of the other side, with a result for the given side."""
    solve: Callable[[Pair, Pair, Pair, Any, int], Pair]
    """From the free points, the diagonal, the right side, a precision and a limit on the steps."""

    def multiply(self, x: Sequence[Array]) -> Pair:
        rows, columns = (self.slopes[k] * x[k] + self.times(x[1 - k], k) for k in SIDES)
        return rows, columns


def hessian(geom: FixedGeometry, problem: Problem, duals: Duals, slopes: Pair) -> Hessian:
    slope = partial(_slope, problem.regularizer)
    sizes, m, n = sizes_for(duals.u), duals.u.shape[1], duals.v.shape[1]
    if (pairs := geom.as_list()) is not None:
        copies = [pairs.spread(x, side) for side, group in enumerate(problem.copies) for x in group]
        (links,) = slope(pairs.heights(duals), pairs.costs, *copies)
        if is_numpy(links):
            system = SparseSystem(pairs, links)
            return Hessian(slopes, system.times, system.solve)
        times = partial(_listed_times, pairs, links)
    elif m * n <= sizes.stored_hessian and (geom.is_stored or m * n <= sizes.small_problem):
        links = geom.fill(slope, duals)
        for rows, columns in zip(*problem.copies, strict=True):
            links = links * rows[:, :, None] * columns[:, None, :]
        times = partial(_dense_times, links)
        if min(m, n) <= sizes.direct_solve:
            return Hessian(slopes, times, partial(_factorized, links))
    else:
        times = partial(_scanned_times, geom, problem, duals)
    return Hessian(slopes, times, partial(_iterated, times))


def solve_newton(
    system: Hessian,
    free: Pair,
    damping: Pair,
    right: Pair,
    border: Pair | None,
    precision: Any,
    steps: int,
) -> tuple[Pair, Array]:
    """The step of each free point, and that of the price.

    A `border` is the price's right side and damping. The rows that are not free then move with it.
    """
    xp = namespace(right[ROWS])
    rows, columns = (
        xp.where(mask & (x + extra > 0), x + extra, 1.0)
        for mask, x, extra in zip(free, system.slopes, damping, strict=True)
    )

    def solved(sides: Sequence[Array]) -> Pair:
        masked = (
            xp.where(free[ROWS], sides[ROWS], 0.0),
            xp.where(free[COLUMNS], sides[COLUMNS], 0.0),
        )
        return system.solve(free, (rows, columns), masked, precision, steps)

    x, y = solved(right)
    if border is None:
        return (x, y), xp.zeros_like(x[:, :1])
    held = as_counts(~free[ROWS], x)
    pull = system.times(held, COLUMNS)
    dx, dy = solved((xp.zeros_like(x), pull))
    curvature = clip_min(total(pull) - total(pull * dy), 0.0) + border[1]
    price = ratio(border[0] - total(pull * y), curvature)
    return (x + price * (held - dx), y - price * dy), price


def least_damping(slopes: Pair, tolerance: Any = 0.0) -> Pair:
    """The Hessian is singular, since ``u + c`` and ``v - c`` give one plan.

    A gradient need not follow the modes that are too soft to show within the `tolerance`.
    """
    share = LEAST_DAMPING * rounding(slopes[ROWS]) + tolerance * GRADIENT_DAMPING
    return share * slopes[ROWS], share * slopes[COLUMNS]


def _slope(regularizer: BetaRegularizer, s: Array, costs: Array, *factors: Array) -> Vectors:
    return (reduce(operator.mul, factors, regularizer.p * power(s, regularizer.p - 1)),)


def _listed_times(pairs: SparseCost, links: Array, x: Array, side: int) -> Array:
    return pairs.collect(links * pairs.spread(x, 1 - side), "sum", side)


def _dense_times(links: Array, x: Array, side: int) -> Array:
    if side == ROWS:
        return matmul(links, x[:, :, None])[:, :, 0]
    return matmul(x[:, None, :], links)[:, 0, :]


def _scanned_times(geom: Geometry, problem: Problem, duals: Duals, x: Array, side: int) -> Array:
    vectors = list(problem.copies)
    vectors[1 - side] = (*vectors[1 - side], x)
    return geom.map_reduce(partial(_slope, problem.regularizer), (("sum", side),), duals, *vectors)[
        0
    ]


def _factorized(links: Array, free: Pair, diagonal: Pair, right: Pair, *_: Any) -> Pair:
    """Eliminate the longer side, and factorize what is left."""
    xp = namespace(links)
    if links.shape[1] < links.shape[2]:
        y, x = _factorized(links.mT, free[::-1], diagonal[::-1], right[::-1])
        return x, y
    # Scaled to a unit diagonal, since weights may differ by many orders of magnitude.
    rows, columns = (xp.where(mask, x**-0.5, 0.0) for mask, x in zip(free, diagonal, strict=True))
    links = links * rows[:, :, None] * columns[:, None, :]
    links = xp.where(links > rounding(links) ** 2, links, 0.0)  # Products that underflow are slow.
    first = rows * right[ROWS]
    identity = xp.eye(links.shape[2], dtype=links.dtype, device=device(links))
    reduced = identity - matmul(links.mT, links)
    y = solve_linear(reduced, columns * right[COLUMNS] - _dense_times(links, first, COLUMNS))
    return rows * (first - _dense_times(links, y, ROWS)), columns * y


def _iterated(
    times: Callable[[Array, int], Array],
    free: Pair,
    diagonal: Pair,
    right: Pair,
    precision: Any,
    steps: int,
) -> Pair:
    """Eliminate the rows, which halves the number of steps."""
    xp = namespace(right[ROWS])
    rows, columns = (xp.where(mask, 1 / x, 0.0) for mask, x in zip(free, diagonal, strict=True))

    def multiply(y: Array) -> Array:
        return diagonal[COLUMNS] * y - times(rows * times(y, ROWS), COLUMNS)

    reduced = right[COLUMNS] - times(rows * right[ROWS], COLUMNS)
    y = conjugate_gradients(
        multiply, columns, xp.where(free[COLUMNS], reduced, 0.0), precision, steps
    )
    return rows * (right[ROWS] - times(y, ROWS)), y
