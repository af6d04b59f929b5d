"""The one place that chooses a kernel for a pass. Where there is none, the array code runs."""

from typing import Any

from .dispatch import Array, is_numpy, is_on_accelerator, is_traced, library, needs_gradient
from .lazy import numba_tools, triton_tools
from .moments import Wanted, step_moments


def _kernels_for(*arrays: Array) -> Any:
    """Kernels read plain values, so they serve neither autodiff nor a trace."""
    first = arrays[0]
    if is_numpy(first):
        return numba_tools()
    if library(first) != "Torch" or not is_on_accelerator(first):
        return None
    if any(is_traced(x) or needs_gradient(x) or x.dtype != first.dtype for x in arrays):
        return None
    return triton_tools(first.device)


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


def screens(points: Array) -> bool:
    """Whether `screen` takes such points."""
    is_single = library(points) == "Torch" and points.itemsize == 4
    return is_single and _kernels_for(points) is not None


def screen(x: Array, y: Array, takes_root: bool) -> Any:
    """What finds pairs by their squared distance or its root, or None if a point is not finite."""
    return _kernels_for(x, y).screen(x, y, takes_root)
