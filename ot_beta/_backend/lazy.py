"""The files for Torch, JAX, Numba and Triton, which are imported only once they are needed."""

from functools import cache
from typing import Any


@cache
def torch_tools() -> Any:
    from . import on_torch

    return on_torch


@cache
def jax_tools() -> Any:
    from . import on_jax

    return on_jax


@cache
def numba_tools() -> Any:
    """None without the extra `fast`, or where Numba is told not to compile."""
    try:
        from . import on_numba
    except ImportError:
        return None
    return None if on_numba.IS_DISABLED else on_numba


@cache
def triton_tools(device: Any) -> Any:
    """None without Triton, or on a device that it cannot serve."""
    try:
        from . import on_triton
    except ImportError:
        return None
    return on_triton if on_triton.works_on(device) else None
