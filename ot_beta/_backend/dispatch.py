"""What kind of array is this?"""

import sys
from functools import cache
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

Array: TypeAlias = Any

EMULATE_ACCELERATOR = False
"""Tests and benchmarks set this to send arrays on a CPU down an accelerator's path."""

# Small NumPy problems make thousands of calls, so dispatch is one dictionary look-up.
_namespaces: dict[type, Any] = {np.ndarray: np}
_libraries: dict[type, str | None] = {np.ndarray: "NumPy"}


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
    if compat.is_jax_array(x) or is_jax_tracer(x):
        return "JAX"
    if compat.is_dask_array(x):
        return "Dask"
    return type(x).__module__.split(".")[0] if compat.is_array_api_obj(x) else None


def is_jax_tracer(x: Any) -> bool:
    return "jax" in sys.modules and isinstance(x, sys.modules["jax"].core.Tracer)


def is_traced(x: Any) -> bool:
    """Whether `x` has no values to read: it is under `jax.jit` or a `vmap`, or is a meta tensor."""
    owner = library(x)
    if owner == "Torch":
        return x.is_meta or _torch_func().is_batched(x)
    return owner == "JAX" and is_jax_tracer(x)


@cache
def _torch_func() -> Any:
    from . import torch_func  # It imports Torch.

    return torch_func


def is_on_accelerator(x: Any) -> bool:
    owner = library(x)
    if owner == "Torch":
        return EMULATE_ACCELERATOR or x.device.type != "cpu"
    if owner != "JAX":
        return False
    if is_jax_tracer(x):
        return EMULATE_ACCELERATOR or sys.modules["jax"].default_backend() != "cpu"
    return EMULATE_ACCELERATOR or any(d.platform != "cpu" for d in x.devices())


def any_set(flags: Array) -> bool:
    """Whether some flag is known to be set. A traced one is not known."""
    if type(flags) is np.ndarray:
        return bool(flags.any())
    return not is_traced(flags) and bool(namespace(flags).any(flags))


def may_be_set(flags: Array) -> bool:
    """Whether some flag may be set. On an accelerator, asking costs more than assuming so."""
    return is_traced(flags) or is_on_accelerator(flags) or any_set(flags)


def is_plain(x: Array) -> bool:
    """Whether a kernel may read the memory of this tensor, and of any that is made from it."""
    # Inside `torch.func.grad`, even what is made from a plain tensor is wrapped.
    return not (is_traced(x) or needs_gradient(x) or _torch_func().is_transformed(x.detach()))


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


def needs_gradient(x: Any) -> bool:
    """Whether a gradient in `x` may be asked for. Under `jax.jit` it always may."""
    if library(x) == "Torch":
        return _torch_func().needs_gradient(x)
    return library(x) == "JAX" and is_jax_tracer(x)


def any_needs_gradient(*arrays: Any) -> bool:
    return any(map(needs_gradient, arrays))


def device(x: Array) -> Any:
    """None leaves it to JAX, for a loose array or a sharding that need not fit another shape."""
    if library(x) == "JAX" and (is_jax_tracer(x) or not x.committed or len(x.devices()) > 1):
        return None
    return next(iter(x.devices())) if library(x) == "JAX" else compat.device(x)


def place(x: Array) -> str | None:
    """The name of the device that holds `x`, where that is settled."""
    return None if is_distributed(x) or (where := device(x)) is None else str(where)


def rounding(x: Array) -> float:
    """The relative precision of `x`."""
    return float(namespace(x).finfo(x.dtype).eps)


def is_column_major(x: Array) -> bool:
    """Whether the columns of this stack of matrices, not its rows, lie together in memory."""
    if not is_mutable(x) or needs_gradient(x):
        return False
    strides = x.stride() if library(x) == "Torch" else x.strides
    return 0 < abs(strides[1]) < abs(strides[2]) and x.shape[1] > 1


def is_fused(x: Array) -> bool:
    """Whether a compiler will merge the operations on `x`, so that tiling would only hinder."""
    return library(x) == "JAX"


def is_scipy_sparse(x: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(x)
