"""The pass over a tile of costs in which the regularized solvers spend their time."""

from .buffers import buffered
from .dispatch import Array, is_fused, is_numpy, is_traced, namespace
from .lazy import numba_tools
from .ops import clip_min, dot_along, positive_part, power


def has_kernel(like: Array) -> bool:
    """Whether `power_sums` is compiled by Numba for such arrays."""
    return is_numpy(like) and numba_tools() is not None


def lifted(costs: Array, u: Array, scale: Array, v: Array) -> Array:
    """``s = max(0, u + v - costs) * scale``."""
    s = buffered("subtract", u, costs)
    if is_traced(s) or is_traced(v) or is_traced(scale):
        return clip_min(s + v, 0.0) * scale
    s += v
    s = positive_part(s)
    s *= scale
    return s


def power_sums(
    costs: Array, u: Array, scale: Array, v: Array, p: float, axis: int
) -> tuple[Array, ...]:
    """The sums of ``s ** p`` and of ``s ** (p - 1)``, and the maximum of `s`, along `axis`.

    The axis is kept. Where a compiler will fuse the reductions, they are left to the caller.
    """
    if has_kernel(costs):
        return numba_tools().power_sums(costs, u, scale, v, p, axis)
    xp, s = namespace(costs), lifted(costs, u, scale, v)
    lower = power(s, p - 1)
    if is_fused(s):
        return lower * s, lower, s
    return (
        dot_along(lower, s, axis),
        xp.sum(lower, axis=axis, keepdims=True),
        xp.max(s, axis=axis, keepdims=True),
    )
