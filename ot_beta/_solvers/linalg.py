"""Linear systems that are known by their products."""

from typing import Any

from .._backend.dispatch import Array, namespace
from .._backend.loops import repeat_while
from .._backend.ops import total
from .._geometry.base import Vectors
from .tuning import MOST_CG_STEPS


def conjugate_gradients(multiply: Any, diagonal: Array, right_side: Array, precision: Any) -> Array:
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
        return (state[3] > enough) & (state[4] < MOST_CG_STEPS)

    start = xp.zeros_like(residual), residual, inverse * residual, size, 0
    return unit * repeat_while(unfinished, step, start)[0]


def _ratio(x: Array, y: Array) -> Array:
    xp = namespace(x)
    return xp.where(y > 0, x / xp.where(y > 0, y, 1.0), 0.0)
