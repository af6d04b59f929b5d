"""Linear systems that are known by their products."""

from typing import Any

from .._backend.dispatch import Array, namespace
from .._backend.loops import repeat_while
from .._backend.ops import ratio, total
from .._geometry.base import Vectors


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
