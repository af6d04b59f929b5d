"""The one place that chooses a kernel for a pass. Where there is none, the array code runs."""

from functools import cache
from typing import Any

from .dispatch import (
    Array,
    is_numpy,
    is_on_accelerator,
    is_plain,
    library,
)
from .moments import Wanted, step_moments
from .screen_tiles import host_squares, host_tiles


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


def _kernels_for(*arrays: Array) -> Any:
    """Kernels read plain values, so they serve neither autodiff nor a trace, in any operand."""
    first = arrays[0]
    if is_numpy(first):
        return numba_tools()
    if library(first) != "Torch" or not is_on_accelerator(first):
        return None
    if not all(map(is_plain, arrays)):
        return None
    is_mixed = any(x.is_floating_point() and x.dtype != first.dtype for x in arrays)
    return None if is_mixed else triton_tools(first.device)


def has_kernel(like: Array) -> bool:
    """Whether Algorithm 1 reads a matrix of such arrays with no temporary."""
    return _kernels_for(like) is not None


def fused_moments(
    p: float, wanted: Wanted, costs: Array, u: Array, scale: Array, v: Array
) -> tuple[Array, ...] | None:
    """`tile_moments` without factors, or None if no kernel gives these."""
    if is_numpy(costs) and wanted != step_moments(wanted[0][1]):
        return None
    if (kernels := _kernels_for(costs, u, scale, v)) is None:
        return None
    found = {k: kernels.moments(costs, u, scale, v, p, k) for k in {side for _, side in wanted}}
    return tuple(found[side][moment] for moment, side in wanted)


def screens(*operands: Array) -> bool:
    """Whether `screen_tiles` and `paired_squares` take these operands. The first is points."""
    if is_numpy(operands[0]):
        return all(map(is_numpy, operands))
    is_single = library(operands[0]) == "Torch" and operands[0].itemsize == 4
    return is_single and _kernels_for(*operands) is not None


def screen_tiles(x: Array, y: Array, takes_root: bool) -> Any:
    """The tiles that bound squared distances or their roots, or None if the points overflow."""
    return (host_tiles if is_numpy(x) else _kernels_for(x).screen_tiles)(x, y, takes_root)


def paired_squares(x: Array, y: Array, rows: Array, columns: Array) -> Array:
    return (host_squares if is_numpy(x) else _kernels_for(x).paired_squares)(x, y, rows, columns)
