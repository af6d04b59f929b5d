"""Every difference between NumPy, Torch and JAX. No other module names a backend.

Torch and JAX are imported only once one of their arrays has been seen.
"""

import ctypes
import functools
import math
import os
import platform
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias, TypeVar

import array_api_compat as compat
import numpy as np

from ._trees import flatten, unflatten

Array: TypeAlias = Any
State = TypeVar("State")

# Small NumPy problems make thousands of calls, so dispatch is one dictionary look-up.
_namespaces: dict[type, Any] = {np.ndarray: np}
_libraries: dict[type, str | None] = {np.ndarray: "NumPy"}

_FUSED_RUN = 16
_KEPT_BYTES = 30 * 2**20
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From glibc's malloc.h.


# What kind of array is this?


def namespace(x: Array) -> Any:
    if type(x) not in _namespaces:
        _namespaces[type(x)] = np if library(x) == "NumPy" else compat.array_namespace(x)
    return _namespaces[type(x)]


def library(x: Any) -> str | None:
    """The name of the library that owns `x`, or None for lists, data frames and the like."""
    if type(x) not in _libraries:
        _libraries[type(x)] = _find_library(x)
    return _libraries[type(x)]


def _find_library(x: Any) -> str | None:
    if isinstance(x, np.ndarray | np.generic):
        return "NumPy"
    if compat.is_torch_array(x):
        return "Torch"
    if compat.is_jax_array(x) or _is_tracer(x):
        return "JAX"
    if compat.is_dask_array(x):
        return "Dask"
    return type(x).__module__.split(".")[0] if compat.is_array_api_obj(x) else None


def _is_tracer(x: Any) -> bool:
    return "jax" in sys.modules and isinstance(x, sys.modules["jax"].core.Tracer)


def is_traced(x: Any) -> bool:
    """Whether `x` has no values to read: a JAX tracer, or a tensor on Torch's meta device."""
    owner = library(x)
    return x.is_meta if owner == "Torch" else owner == "JAX" and _is_tracer(x)


def seen(flags: Array) -> bool:
    """Whether some flag is known to be set. A traced one is not known."""
    return not is_traced(flags) and bool(namespace(flags).any(flags))


def possible(flags: Array) -> bool:
    """Whether some flag may be set. A traced one may be."""
    return is_traced(flags) or bool(namespace(flags).any(flags))


def is_mutable(x: Array) -> bool:
    """Whether the backend writes in place and handles sizes that depend on data cheaply."""
    return library(x) in ("NumPy", "Torch") and not is_traced(x)


def is_numpy(x: Any) -> bool:
    return library(x) == "NumPy"


def is_distributed(x: Any) -> bool:
    return library(x) == "Dask"


def is_sparse_or_masked(x: Any) -> bool:
    if library(x) == "Torch":
        return "sparse" in str(x.layout)
    return isinstance(x, np.ma.MaskedArray) or hasattr(type(x), "todense")


def device(x: Array) -> Any:
    return None if _is_tracer(x) else compat.device(x)


def place(x: Array) -> str | None:
    """The name of the device that holds `x`, where that is settled."""
    if library(x) == "JAX":
        return None if _is_tracer(x) else ", ".join(sorted(map(str, x.devices())))
    return None if is_distributed(x) else str(compat.device(x))


def rounding(x: Array) -> float:
    """The relative precision of `x`."""
    return float(namespace(x).finfo(x.dtype).eps)


def free_bytes(like: Array | None = None) -> float:
    """An upper bound on what can be allocated beside `like`, by default on the host."""
    if library(like) == "Torch" and like is not None and like.is_cuda:
        return float(sys.modules["torch"].cuda.mem_get_info(like.device)[1])
    if not hasattr(os, "sysconf"):
        return math.inf
    return 0.8 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def tile_entries(x: Array) -> int:
    """How many costs to work on at once: what fits a CPU's cache, or fills an accelerator."""
    owner = library(x)
    if owner == "Torch" and x.device.type == "cpu":
        return 2**18
    return 2**24 if owner in ("Torch", "JAX") else 2**16


@functools.cache
def keep_tiles_mapped() -> None:
    """Stop glibc from handing each tile's memory back to the system, which triples a scan's time.

    It keeps blocks up to the size of the largest that was ever freed, so free a large one. Dask
    turns that rule off in its workers, so there the same limits are set by hand.
    """
    np.empty(_KEPT_BYTES, np.uint8)
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        set_option(_M_MMAP_THRESHOLD, _KEPT_BYTES)
        set_option(_M_TRIM_THRESHOLD, 2 * _KEPT_BYTES)


def is_column_major(x: Array) -> bool:
    """Whether the columns of this stack of matrices, not its rows, lie together in memory."""
    if not is_mutable(x) or is_tracked(x):
        return False
    strides = x.stride() if library(x) == "Torch" else x.strides
    return 0 < abs(strides[1]) < abs(strides[2]) and x.shape[1] > 1


def is_fused(x: Array) -> bool:
    """Whether a compiler will merge the operations on `x`, so that tiling would only hinder."""
    return library(x) == "JAX"


# Conversions


def as_floating(x: Array) -> Array:
    """`x` in the precision that we compute in: at least float32."""
    xp = namespace(x)
    if isinstance(x, np.ndarray | np.generic):
        x = np.asarray(x)  # Drops subclasses, such as np.matrix, without a copy.
    if x.dtype in (xp.float32, xp.float64):
        return x
    if xp.isdtype(x.dtype, "complex floating"):
        raise TypeError("it is complex")
    if library(x) == "NumPy" and x.dtype.kind not in "biufO":
        raise TypeError(f"its dtype is {x.dtype}")
    if xp.isdtype(x.dtype, "real floating"):
        return xp.astype(x, xp.float32 if xp.finfo(x.dtype).bits <= 32 else xp.float64)
    return xp.astype(x, xp.asarray(0.0).dtype)


def convert(x: Any, like: Array, keep_dtype: bool = False) -> Array:
    """`x` in the library and on the device of `like`, and by default in its precision."""
    xp = namespace(like)
    if library(x) == library(like):
        x = np.asarray(x) if xp is np else x
        return x if keep_dtype or x.dtype == like.dtype else xp.astype(x, like.dtype)
    x = np.asarray(to_host(x))
    if library(like) == "Torch" and not (x.flags.writeable and x.flags.c_contiguous):
        x = x.copy()  # Torch takes neither read-only memory nor negative strides.
    where = device(like)
    if library(like) == "JAX" and not hasattr(where, "platform"):
        where = None  # The sharding of `like` need not fit the shape of `x`.
    return xp.asarray(x, dtype=None if keep_dtype else like.dtype, device=where)


def to_host(x: Any) -> Any:
    owner = library(x)
    if owner == "Torch":
        return (x.float() if "bfloat" in str(x.dtype) else x).detach().cpu().numpy()
    if owner in (None, "NumPy", "JAX", "Dask"):
        return x if owner is None else np.asarray(x)
    return np.from_dlpack(compat.to_device(x, namespace(x).asarray(0.0).device))


def evaluated(function: Callable[..., Array], *small: Array) -> Array:
    """Call `function`. On Dask arrays it runs as a task, and only its result comes back."""
    if any(map(is_distributed, small)):
        return sys.modules["dask"].delayed(function)(*small).compute()
    return function(*small)


def can_lend(tree: Any) -> bool:
    """Whether these are JAX arrays in host memory, which NumPy can read in place.

    JAX compiles every operation anew for each size, and a working set has a new size each time.
    """
    return all(
        library(x) == "JAX" and not _is_tracer(x) and [d.platform for d in x.devices()] == ["cpu"]
        for x in flatten(tree)[0]
    )


def quietly() -> np.errstate:
    """Infinities mark forbidden pairs and absent points, and are no cause for a warning."""
    return np.errstate(over="ignore", invalid="ignore", divide="ignore")


def static_text(text: str, like: Array) -> str:
    """`text` in a form that a function under `jax.jit` may return."""
    return _static_text_type()(text) if _is_tracer(like) else text


@functools.cache
def _static_text_type() -> Any:
    return sys.modules["jax"].tree_util.register_static(type("Text", (str,), {}))


# Operations that the standard lacks, or that its wrappers make slow


def full(shape: tuple[int, ...], value: float, like: Array) -> Array:
    return namespace(like).full(shape, value, dtype=like.dtype, device=device(like))


def arange(count: int, like: Array) -> Array:
    return namespace(like).arange(count, device=device(like))


def at_least(x: Array, floor: float) -> Array:
    if library(x) == "Torch":
        return x.clamp_min(floor)
    if type(x) is np.ndarray and x.size > 2048:
        return x.clip(floor, math.inf)  # Three times as fast as a maximum with a scalar.
    return namespace(x).maximum(x, floor)


def at_most(x: Array, ceiling: float) -> Array:
    if library(x) == "Torch":
        return x.clamp_max(ceiling)
    return namespace(x).minimum(x, ceiling)


def root(x: Array) -> Array:
    """The square root, with the gradient 0 at 0."""
    xp = namespace(x)
    if not is_tracked(x):
        return xp.sqrt(x)
    return xp.where(x == 0, 0.0, xp.sqrt(xp.where(x == 0, 1.0, x)))


def gather(x: Array, indices: Array, axis: int = 0) -> Array:
    owner = library(x)
    if owner == "Torch":
        return x.index_select(axis, indices)
    if owner == "NumPy" and not x.flags.c_contiguous:
        return x[(slice(None),) * axis + (indices,)]  # `take` would first copy all of `x`.
    if owner == "NumPy":
        return x.take(indices, axis=axis, mode="clip")  # Checking bounds doubles the time.
    return namespace(x).take(x, indices, axis=axis)


def find(flags: Array) -> Array:
    """The flat positions of the set flags."""
    xp = namespace(flags)
    return flags.ravel().nonzero()[0] if xp is np else xp.nonzero(xp.reshape(flags, (-1,)))[0]


def find_few(flags: Array) -> Array:
    """`find`, where few are set. On a CPU, Torch is much faster looking at eight at once."""
    if library(flags) != "Torch" or flags.device.type != "cpu" or flags.numel() % 8:
        return find(flags)
    octets = flags.contiguous().view(-1, 8)
    used = find(octets.view(sys.modules["torch"].int64))
    within = find(gather(octets, used))
    return gather(used, within >> 3) * 8 + (within & 7)


def sort(x: Array) -> Array:
    """Sort the last axis. Asking for a stable sort would make NumPy's ten times slower."""
    return namespace(x).sort(x, axis=-1, stable=False)


def search_rows(rising: Array, values: Array) -> Array:
    """For each row of `rising`, how many of its entries are at most each of that row's `values`."""
    xp = namespace(rising)
    if library(rising) == "Torch":
        return xp.searchsorted(rising.contiguous(), values.contiguous(), side="right")
    search = functools.partial(xp.searchsorted, side="right")
    if library(rising) == "JAX":
        return sys.modules["jax"].vmap(search)(rising, values)
    return xp.stack([search(rising[k, :], values[k, :]) for k in range(rising.shape[0])])


def smallest(x: Array, count: int) -> Array:
    """The `count` smallest entries along the last axis, in no order."""
    if count >= x.shape[-1]:
        return x
    if library(x) == "Torch":
        return x.topk(count, largest=False, sorted=False).values
    if library(x) == "NumPy":
        return np.partition(x, count - 1, axis=-1)[..., :count].copy()
    return sort(x)[..., :count]


def split_rows(x: Array, height: int) -> Sequence[Array]:
    """Views of a stack of matrices, `height` rows at a time."""
    rows = x.shape[1]
    if library(x) == "Torch":
        return x.split(height, dim=1)  # The gradient of each plain slice is as large as `x`.
    return [x[:, start : min(start + height, rows), :] for start in range(0, rows, height)]


def matmul(x: Array, y: Array) -> Array:
    if library(x) == "JAX":
        return namespace(x).matmul(x, y, precision="highest")  # A GPU's default drops digits.
    return x @ y


def reduce_each(terms: Sequence[Array], how: Sequence[tuple[str, int]]) -> tuple[Array, ...]:
    """For stacks of matrices of one shape, each one's "sum", "max" or "min" along its axis."""
    if _is_tracer(terms[0]) and min(terms[0].shape[1:]) > _FUSED_RUN:
        return _fused_reductions()(tuple(terms), tuple(how))
    return _plain_reductions(terms, how)


def _plain_reductions(terms: Sequence[Array], how: Sequence[tuple[str, int]]) -> tuple[Array, ...]:
    xp = namespace(terms[0])
    return tuple(
        getattr(xp, name)(x, axis=axis) for x, (name, axis) in zip(terms, how, strict=True)
    )


@functools.cache
def _fused_reductions() -> Any:
    """XLA writes out every term of separate reductions, but makes one pass for a joint one."""
    import jax

    starts = {"sum": 0.0, "max": -math.inf, "min": math.inf}
    merges = {"sum": jax.lax.add, "max": jax.lax.max, "min": jax.lax.min}

    def shortened(terms: Sequence[Array], names: Sequence[str], axis: int) -> Sequence[Array]:
        """A joint reduction is vectorised only if it is short, and not along the last axis."""

        def merge(xs: Sequence[Array], ys: Sequence[Array]) -> list[Array]:
            return [merges[name](x, y) for name, x, y in zip(names, xs, ys, strict=True)]

        start = [np.array(starts[name], x.dtype) for name, x in zip(names, terms, strict=True)]
        batch, m, n = terms[0].shape
        count = terms[0].shape[axis] // _FUSED_RUN
        shape = (batch, count, _FUSED_RUN, n) if axis == 1 else (batch, m, _FUSED_RUN, count)
        runs, rests = zip(
            *(jax.numpy.split(x, [count * _FUSED_RUN], axis) for x in terms), strict=True
        )
        reduced = jax.lax.reduce([x.reshape(shape) for x in runs], start, merge, (2,))
        return [jax.numpy.concat(parts, axis=axis) for parts in zip(reduced, rests, strict=True)]

    @functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
    def fused(terms: Sequence[Array], how: Sequence[tuple[str, int]]) -> tuple[Array, ...]:
        found: dict[int, Array] = {}
        for axis in sorted({axis for _, axis in how}):
            group = [k for k in range(len(how)) if how[k][1] == axis]
            results = shortened([terms[k] for k in group], [how[k][0] for k in group], axis)
            found.update(zip(group, results, strict=True))
        return _plain_reductions([found[k] for k in range(len(how))], how)

    # The derivative of a joint reduction is far slower than those of separate ones.
    fused.defjvp(lambda how, x, dx: jax.jvp(functools.partial(_plain_reductions, how=how), x, dx))
    return fused


def segment_sum(values: Array, segments: Array, count: int) -> Array:
    owner = library(values)
    if owner == "NumPy":
        return np.bincount(segments, values, count).astype(values.dtype, copy=False)
    if owner == "Torch":
        return values.new_zeros(count).scatter_add_(0, segments, values)
    if owner == "JAX":
        return full((count,), 0, values).at[segments].add(values)
    return convert(segment_sum(to_host(values), to_host(segments), count), values)


def segment_max(values: Array, segments: Array, count: int) -> Array:
    """The largest of each segment's non-negative `values`, and 0 for an empty one."""
    if library(values) == "Torch":
        return values.new_zeros(count).scatter_reduce_(0, segments, values, "amax")
    peaks = full((count,), 0, values)
    if library(values) == "JAX":
        return peaks.at[segments].max(values)
    np.maximum.at(peaks, segments, values)
    return peaks


def scatter(values: Array, positions: Array, count: int) -> Array:
    """A vector of zeros with `values` at distinct `positions`."""
    if library(values) != "NumPy":
        return segment_sum(values, positions, count)
    vector = np.zeros(count, values.dtype)
    vector[positions] = values
    return vector


# Loops


def compiled(function: Callable[..., State], *arguments: Any) -> State:
    """Call `function`. On JAX arrays it is compiled, once for each shape and static setting."""
    leaves, outline = flatten(arguments)
    if any(library(x) == "JAX" for x in leaves):
        return _jitted_call()(function, outline, *leaves)
    return function(*arguments)


def _call_flat(function: Callable[..., State], outline: Hashable, *leaves: Array) -> State:
    return function(*unflatten(outline, leaves))


@functools.cache
def _jitted_call() -> Any:
    return sys.modules["jax"].jit(_call_flat, static_argnums=(0, 1))


def repeat(body: Callable[[Any, State], State], state: State, count: Any) -> State:
    """Apply `body(index, state)` `count` times."""
    if _is_tracer(count) or any(map(_is_tracer, flatten(state)[0])):
        return sys.modules["jax"].lax.fori_loop(0, count, body, state)
    for index in range(1 if is_traced(count) else int(count)):
        state = body(index, state)
    return state


def repeat_while(
    running: Callable[[State], Array], body: Callable[[State], State], state: State
) -> State:
    """Apply `body` until none of the flags that `running` returns is set."""
    flags = running(state)
    if _is_tracer(flags):
        return sys.modules["jax"].lax.while_loop(lambda s: running(s).any(), body, state)
    if is_traced(flags):
        return body(state)  # A meta tensor has only a shape and a device to find.
    while seen(running(state)):
        state = body(state)
    return state


# Gradients


def is_tracked(x: Any) -> bool:
    """Whether a gradient in `x` may be asked for. Under `jax.jit` it always may."""
    if library(x) == "Torch":
        return x.requires_grad and sys.modules["torch"].is_grad_enabled()
    return library(x) == "JAX" and _is_tracer(x)


def any_tracked(*arrays: Any) -> bool:
    return any(map(is_tracked, arrays))


def detach(x: Array) -> Array:
    if library(x) == "Torch":
        return x.detach()
    return sys.modules["jax"].lax.stop_gradient(x) if _is_tracer(x) else x


def gradient_only(x: Array) -> Array:
    """Zero, with the derivative of `x`. A compiler then skips `x` if no derivative is taken."""
    return _jax_gradient_only()(x) if _is_tracer(x) else x - detach(x)


@functools.cache
def _jax_gradient_only() -> Any:
    zero = sys.modules["jax"].custom_jvp(lambda x: namespace(x).zeros_like(x))
    zero.defjvp(lambda x, dx: (zero(*x), *dx))
    return zero


def recomputed(function: Callable[..., tuple[Array, ...]], *arguments: Any) -> tuple[Array, ...]:
    """Call `function`, keeping only its arguments for the backward pass, which runs it again."""
    leaves, outline = flatten(arguments)
    tracked = [x for x in leaves if is_tracked(x)]
    if not tracked:
        return function(*arguments)
    call = functools.partial(_call_flat, function, outline)
    if library(tracked[0]) == "JAX":
        return sys.modules["jax"].checkpoint(call)(*leaves)
    return _torch_functions()[0].apply(call, *leaves)


def implicit_zero(
    residual: Array, multiply: Callable[[Array], Array], solve: Callable[[Array], Array]
) -> Array:
    """Zero, with the derivative of `solve(residual)`; `solve` inverts the symmetric `multiply`."""
    if library(residual) == "Torch":
        return _torch_functions()[1].apply(solve, residual)
    return sys.modules["jax"].lax.custom_linear_solve(
        multiply, gradient_only(residual), lambda _, x: solve(x), symmetric=True
    )


def refuse_gradient(x: Array, message: str) -> Array:
    """The JAX array `x`, but an attempt to differentiate through it raises `message`."""

    def refuse(*_: Any) -> None:
        raise ValueError(message)

    guard = sys.modules["jax"].custom_jvp(lambda x: x)
    guard.defjvp(refuse)
    return guard(x)


@functools.cache
def _torch_functions() -> tuple[Any, Any]:
    import torch
    from torch.autograd.function import once_differentiable

    class Recomputed(torch.autograd.Function):
        """Torch's own checkpoint keeps the graph of every tile and imports its compiler."""

        @staticmethod
        def forward(context: Any, call: Any, *leaves: Array) -> Any:
            context.call = call
            context.save_for_backward(*leaves)
            return call(*leaves)

        @staticmethod
        @once_differentiable
        def backward(context: Any, *cotangents: Array) -> Any:
            needs = context.needs_input_grad[1:]
            saved = zip(context.saved_tensors, needs, strict=True)
            leaves = [x.detach().requires_grad_(need) for x, need in saved]
            with torch.enable_grad():
                outputs = context.call(*leaves)
                total = sum((y * c).sum() for y, c in zip(outputs, cotangents, strict=True))
            wanted = [x for x in leaves if x.requires_grad]
            found = iter(torch.autograd.grad(total, wanted, allow_unused=True))
            return None, *(next(found) if need else None for need in needs)

    class ImplicitZero(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, solve: Any, residual: Array) -> Array:
            context.solve = solve
            return torch.zeros_like(residual)

        @staticmethod
        @once_differentiable
        def backward(context: Any, cotangent: Array) -> Any:
            return None, context.solve(cotangent)

    return Recomputed, ImplicitZero
