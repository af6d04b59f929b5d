"""JAX's own transformations."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from .dispatch import Array
from .pytrees import call_flat, flatten, unflatten
from .sizes import FUSED_RUN


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Outline:
    outline: Hashable


@partial(jax.jit, static_argnums=(0, 1))
def _jitted(function: Callable[..., Any], outline: Hashable, *leaves: Array) -> Any:
    results, shape = flatten(call_flat(function, outline, *leaves))
    return results, _Outline(shape)


def jitted_call(function: Callable[..., Any], outline: Hashable, *leaves: Array) -> Any:
    results, shape = _jitted(function, outline, *leaves)
    return unflatten(shape.outline, results)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def refusing(x: Array, kind: type[Exception], message: str) -> Array:
    return x


@refusing.defjvp
def _(kind: type[Exception], message: str, *_: Any) -> None:
    raise kind(message)


@cache
def register_pytree(kind: Any) -> None:
    jax.tree_util.register_pytree_node_class(kind)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def gradient_only(x: Array, refusal: str | None) -> Array:
    return jax.numpy.zeros_like(x)


@gradient_only.defjvp
def _(refusal: str | None, x: Sequence[Array], dx: Sequence[Array]) -> tuple[Array, Array]:
    if refusal is not None:
        # A second derivative would have to pass through this choice, which changes nothing.
        dx = [jax.numpy.where(refusing(x[0], NotImplementedError, refusal) == -math.inf, 0, dx[0])]
    return gradient_only(x[0], refusal), dx[0]


@jax.tree_util.register_static
class Text(str):
    """Text that a function under `jax.jit` may return."""


_STARTS = {"sum": 0.0, "max": -math.inf, "min": math.inf}
_MERGES = {"sum": jax.lax.add, "max": jax.lax.max, "min": jax.lax.min}


def _separately(terms: Sequence[Array], how: Sequence[tuple[str, int]]) -> tuple[Array, ...]:
    return tuple(getattr(x, name)(axis) for x, (name, axis) in zip(terms, how, strict=True))


def _shortened(terms: Sequence[Array], names: Sequence[str], axis: int) -> Sequence[Array]:
    """A joint reduction is vectorized only if it is short, and not along the last axis."""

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


def scan_strips(
    body: Callable[[Any, Sequence[Array]], tuple[Any, Any]],
    merge: Callable[[Any, Any], Any],
    arrays: Sequence[Array],
    height: int,
) -> tuple[Any, Any]:
    """Run ``body(start, strips)`` over the first axis of `arrays`, as one compiled loop.

    It gives results with a row for each of the strip's, which are joined on their second axis, and
    results that `merge` puts together.
    """
    count, first = divmod(arrays[0].shape[0] - 1, height)
    first += 1
    body = jax.checkpoint(body)
    head, merged = body(0, [x[:first] for x in arrays])
    if count == 0:
        return head, merged

    def step(merged: Any, strip: Any) -> tuple[Any, Any]:
        own, shared = body(*strip)
        return merge(merged, shared), own

    strips = [x[first:].reshape(count, height, *x.shape[1:]) for x in arrays]
    merged, rest = jax.lax.scan(step, merged, (first + height * jax.numpy.arange(count), strips))

    def concatenate_sides(x: Array, y: Array) -> Array:
        return jax.numpy.concat([x, y.reshape(1, count * height, *y.shape[3:])], axis=1)

    return jax.tree.map(concatenate_sides, head, rest), merged


def available_bytes(like: Array) -> float | None:
    """What is free on the accelerators that hold `like`, or None on a CPU."""
    devices = jax.local_devices()[:1] if isinstance(like, jax.core.Tracer) else like.devices()
    stats = [x.memory_stats() or {} for x in devices]
    return sum(x.get("bytes_limit", 0) - x.get("bytes_in_use", 0) for x in stats) or None


@dataclass(frozen=True)
class _Callback:
    """Equal loops compare equal, so that JAX compiles a call once and not for each."""

    key: Hashable
    layout: Any
    rank: int
    loop: Callable[..., Any] = field(compare=False)

    def __call__(self, *given: Array) -> list[np.ndarray]:
        batch = given[0].shape[: given[0].ndim - self.rank]
        flat = (np.asarray(x).reshape(math.prod(batch), *x.shape[len(batch) :]) for x in given)
        return [x.reshape(*batch, *x.shape[1:]) for x in self.loop(*flat)]

    def in_place(self, _: Any, outputs: Sequence[Any], *given: Any) -> None:
        for output, x in zip(outputs, self(*map(np.asarray, given)), strict=True):
            np.asarray(output)[...] = x


def _key(function: Any) -> Hashable:
    if isinstance(function, partial):
        return function.func, *map(_key, function.args)
    return function


def callback(loop: Callable[..., Any], layout: Any, arrays: Sequence[Array]) -> Sequence[Array]:
    """Call `loop` on the host from traced code. Under `vmap`, its problems join the batch."""
    call = _Callback(_key(loop), layout, arrays[0].ndim - 1, loop)
    return _called_back(call, *map(jax.lax.stop_gradient, arrays))


@partial(jax.jit, static_argnums=0)
def _called_back(call: _Callback, *arrays: Array) -> Sequence[Array]:
    shapes = [jax.ShapeDtypeStruct((len(arrays[0]), *x), dtype) for x, dtype in call.layout]
    if jax.default_backend() != "cpu":
        return jax.pure_callback(call, shapes, *arrays, vmap_method="broadcast_all")
    # `pure_callback` hands over arrays that another thread must fill, and one core has no other.
    return buffer_callback(call.in_place, shapes, vmap_method="broadcast_all")(*arrays)


@partial(jax.custom_vjp, nondiff_argnums=(1,))
def refusing_backwards(x: Array, message: str) -> Array:
    """Unlike `refusing`, it raises only if the result bears on what is differentiated."""
    return jax.numpy.zeros_like(x)


def _refuse(message: str, *_: Any) -> None:
    raise NotImplementedError(message)


refusing_backwards.defvjp(lambda x, message: (jax.numpy.zeros_like(x), None), _refuse)


def replicated(x: Array) -> Array:
    """Under explicit sharding, every gather would have to say how its result is split."""
    sharding = jax.typeof(x).sharding
    if not any(sharding.spec):
        return x
    return jax.sharding.reshard(x, sharding.update(spec=jax.sharding.PartitionSpec()))
