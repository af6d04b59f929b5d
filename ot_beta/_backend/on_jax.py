"""JAX's own transformations."""

import functools
import math
from collections.abc import Sequence

import jax
import numpy as np

from .dispatch import Array
from .pytrees import call_flat
from .sizes import FUSED_RUN

jitted_call = jax.jit(call_flat, static_argnums=(0, 1))

gradient_only = jax.custom_jvp(lambda x: jax.numpy.zeros_like(x))
gradient_only.defjvp(lambda x, dx: (gradient_only(*x), *dx))


@jax.tree_util.register_static
class Text(str):
    """Text that a function under `jax.jit` may return."""


_STARTS = {"sum": 0.0, "max": -math.inf, "min": math.inf}
_MERGES = {"sum": jax.lax.add, "max": jax.lax.max, "min": jax.lax.min}


def _separately(terms: Sequence[Array], how: Sequence[tuple[str, int]]) -> tuple[Array, ...]:
    return tuple(getattr(x, name)(axis) for x, (name, axis) in zip(terms, how, strict=True))


def _shortened(terms: Sequence[Array], names: Sequence[str], axis: int) -> Sequence[Array]:
    """A joint reduction is vectorised only if it is short, and not along the last axis."""

    def merge(xs: Sequence[Array], ys: Sequence[Array]) -> list[Array]:
        return [_MERGES[name](x, y) for name, x, y in zip(names, xs, ys, strict=True)]

    start = [np.array(_STARTS[name], x.dtype) for name, x in zip(names, terms, strict=True)]
    batch, m, n = terms[0].shape
    count = terms[0].shape[axis] // FUSED_RUN
    shape = (batch, count, FUSED_RUN, n) if axis == 1 else (batch, m, FUSED_RUN, count)
    runs, rests = zip(*(jax.numpy.split(x, [count * FUSED_RUN], axis) for x in terms), strict=True)
    reduced = jax.lax.reduce([x.reshape(shape) for x in runs], start, merge, (2,))
    return [jax.numpy.concat(parts, axis=axis) for parts in zip(reduced, rests, strict=True)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def fused_reductions(terms: Sequence[Array], how: Sequence[tuple[str, int]]) -> tuple[Array, ...]:
    """XLA writes out every term of separate reductions, but makes one pass for a joint one."""
    reduced: dict[int, Array] = {}
    for axis in sorted({axis for _, axis in how}):
        group = [k for k in range(len(how)) if how[k][1] == axis]
        results = _shortened([terms[k] for k in group], [how[k][0] for k in group], axis)
        reduced.update(zip(group, results, strict=True))
    return _separately([reduced[k] for k in range(len(how))], how)


# The derivative of a joint reduction is far slower than those of separate ones.
fused_reductions.defjvp(lambda how, x, dx: jax.jvp(functools.partial(_separately, how=how), x, dx))
