"""Move arrays between precisions, libraries and devices."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import array_api_compat as compat
import numpy as np

from .dispatch import (
    Array,
    any_set,
    device,
    is_distributed,
    is_jax_tracer,
    is_numpy,
    is_on_accelerator,
    is_traced,
    library,
    namespace,
)
from .lazy import jax_tools, torch_tools
from .pytrees import flatten, unflatten


def as_floating(x: Array) -> Array:
    """`x` in the precision that we compute in: at least float32."""
    xp = namespace(x)
    if isinstance(x, np.ndarray | np.generic):
        x = np.asarray(x)  # Drops subclasses, such as np.matrix, without a copy.
    if library(x) == "JAX":
        x = jax_tools().replicated(x)
    if x.dtype in (xp.float32, xp.float64):
        return x
    if xp.isdtype(x.dtype, "complex floating"):
        raise TypeError("it is complex")
    if library(x) == "NumPy" and x.dtype.kind not in "biufO":
        raise TypeError(f"its dtype is {x.dtype}")
    if xp.isdtype(x.dtype, "real floating"):
        return xp.astype(x, xp.float32 if xp.finfo(x.dtype).bits <= 32 else xp.float64)
    usual = xp.astype(x, xp.asarray(0.0).dtype)
    if _is_wide_integer(x) and has_float64(x) and (is_traced(x) or outgrows_float32(usual)):
        return xp.astype(x, xp.float64)
    return usual


def outgrows_float32(x: Array) -> bool:
    """Whether some number is known to be past the integers that float32 holds."""
    return any_set(namespace(x).abs(x) >= 2**24)


def has_float64(x: Array) -> bool:
    if library(x) == "JAX":
        return sys.modules["jax"].dtypes.canonicalize_dtype(np.float64) == np.float64
    return library(x) != "Torch" or x.device.type != "mps"


def near_origin(*clouds: Any) -> tuple[Sequence[Any], Any]:
    """The clouds less a median point, and that point, if no float here holds their integers."""
    wide = [x for x in clouds if _is_wide_integer(x) and not has_float64(x) and x.ndim]
    try:
        arrays = [x if library(x) else np.asarray(x, float) for x in clouds] if wide else []
    except (TypeError, ValueError):
        arrays = []
    widths = {x.shape[-1] if x.ndim > 1 else 0 for x in arrays}
    if len(widths) != 1 or 0 in wide[0].shape:
        return clouds, 0  # If they do not go together, the caller's checks will refuse them.
    xp, first, base = namespace(wide[0]), wide[0], 2**12
    rising = xp.sort(xp.reshape(first, (-1, first.shape[-1] if first.ndim > 1 else 1)), axis=0)
    centre = rising[rising.shape[0] // 2, :]

    def difference(x: Array, y: Array) -> Array:
        return convert(x, like := xp.astype(y, xp.float32)) - like

    # Integers could overflow, so the high and the low digits are taken apart as floats.
    moved = [
        base * difference(x // base, centre // base) + difference(x % base, centre % base)
        if is_numpy(x) or _is_wide_integer(x)
        else x - xp.astype(centre // base, xp.float32) * base - xp.astype(centre % base, xp.float32)
        for x in arrays
    ]
    return moved, xp.astype(centre, xp.float32)


def _is_wide_integer(x: Any) -> bool:
    if library(x) not in ("Torch", "JAX"):
        return False
    xp = namespace(x)
    return xp.isdtype(x.dtype, "integral") and xp.iinfo(x.dtype).bits > 16


def convert(x: Any, like: Array, keep_dtype: bool = False) -> Array:
    """`x` in the library and on the device of `like`, and by default in its precision."""
    xp = namespace(like)
    if library(x) == library(like):
        x = np.asarray(x) if xp is np else x
        x = x.to(like.device) if library(x) == "Torch" else x
        return x if keep_dtype or x.dtype == like.dtype else xp.astype(x, like.dtype)
    x = np.asarray(to_host(x))
    if not keep_dtype and library(like) == "JAX":
        x = x.astype(like.dtype, copy=False)  # JAX would compile the cast for each new shape.
    if library(like) == "Torch" and not (x.flags.writeable and x.flags.c_contiguous):
        x = x.copy()  # Torch takes neither read-only memory nor negative strides.
    return xp.asarray(x, dtype=None if keep_dtype else like.dtype, device=device(like))


def densified(x: Any) -> Any:
    """A sparse array of Torch or JAX as a dense one. Anything else is left as it is."""
    if library(x) == "Torch":
        return x.to_dense()
    return x.todense() if type(x).__module__.startswith("jax.experimental.sparse") else x


def to_host(x: Any) -> Any:
    owner = library(x)
    if owner == "Torch":
        return torch_tools().to_numpy(x.float() if "bfloat" in str(x.dtype) else x)
    if owner in (None, "NumPy", "JAX", "Dask"):
        return x if owner is None else np.asarray(x)
    return np.from_dlpack(compat.to_device(x, namespace(x).asarray(0.0).device))


def evaluated(function: Callable[..., Array], *small: Array) -> Array:
    """Call `function`. On Dask arrays it runs as a task, and only its result comes back."""
    if any(map(is_distributed, small)):
        return sys.modules["dask"].delayed(function)(*small).compute()
    return function(*small)


def has_host_view(tree: Any) -> bool:
    """Whether these are Torch or JAX arrays in host memory, which NumPy can read in place.

    JAX compiles every operation anew for each size, and a working set has a new size each time.
    Torch's small operations take several times as long as NumPy's.
    """
    return all(
        library(x) in ("Torch", "JAX") and not is_traced(x) and not is_on_accelerator(x)
        for x in flatten(tree)[0]
    )


def static_text(text: str, like: Array) -> str:
    """`text` in a form that a function under `jax.jit` may return."""
    return jax_tools().Text(text) if is_jax_tracer(like) else text


def to_float64(x: Array) -> Array:
    """`x` in float64 if it is on the host, where that costs little."""
    return x.astype(np.float64, copy=False) if is_numpy(x) else x


def to_like(x: Array, like: Array) -> Array:
    """`x` beside `like`, and in its precision unless it holds flags or indices."""
    return convert(x, like, keep_dtype=not namespace(x).isdtype(x.dtype, "real floating"))


def copied(x: Array) -> Array:
    """A copy that later writes to `x` do not reach. Gradients flow through it."""
    return x.clone() if library(x) == "Torch" else x * 1


Nested = TypeVar("Nested")


def numbers_to_host(tree: Nested, like: Array) -> Nested:
    """The arrays in `tree`, each a few numbers for each problem, in one transfer to the host.

    An accelerator takes as long to launch an operation on one number as on a million, so decisions
    are cheaper on the host. Traced arrays and JAX's, whose stages are compiled, stay put.
    """
    if library(like) != "Torch" or is_traced(like):
        return tree
    parts, outline = flatten(tree)
    table = to_host(namespace(like).concat(parts, axis=1))
    return unflatten(outline, np.hsplit(table, np.cumsum([x.shape[1] for x in parts[:-1]])))


def numbers_to_device(tree: Nested, like: Array) -> Nested:
    """The inverse of `numbers_to_host`, for arrays of one shape."""
    if is_numpy(like):
        return tree
    columns, outline = flatten(tree)
    if not is_numpy(columns[0]):
        return tree
    table = convert(np.stack(columns), like)
    return unflatten(outline, (table[k, ...] for k in range(len(columns))))
