"""Matrix products and linear systems, at full precision and on one pool of threads."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from .dispatch import Array, library, namespace
from .lazy import torch_tools
from .memory import buffer

_on_torch_threads: ContextVar[bool] = ContextVar("on_torch_threads", default=False)
_THREADED_WORK = 2**13  # The entries of a matrix on which BLAS may well start its threads.


@contextmanager
def on_threads_of(like: Array) -> Iterator[None]:
    """If `like` is Torch's, so are the large products of NumPy arrays.

    Idle threads spin for a while, so NumPy's would take the cores from the caller's next layer.
    """
    token = _on_torch_threads.set(library(like) == "Torch")
    try:
        yield
    finally:
        _on_torch_threads.reset(token)


def matmul(x: Array, y: Array) -> Array:
    """At full precision, which a GPU's default and Torch's autocast would lower."""
    if library(x) == "JAX":
        return namespace(x).matmul(x, y, precision="highest")
    if library(x) == "Torch":
        return torch_tools().matmul(x, y)
    if x.ndim == y.ndim == 2 and (tile := buffer(x, (x.shape[0], y.shape[1]))) is not None:
        return np.matmul(x, y, out=tile)
    return torch_tools().on_arrays(matmul, x, y) if _goes_to_torch(x, y) else x @ y


def solve_linear(matrix: Array, right_side: Array) -> Array:
    """For a stack of symmetric, diagonally dominant matrices and one of vectors."""
    if _goes_to_torch(matrix, right_side):
        return torch_tools().on_arrays(solve_linear, matrix, right_side)
    if library(matrix) == "Torch":  # The checked form would wait for the device.
        return sys.modules["torch"].linalg.solve_ex(matrix, right_side[..., None]).result[..., 0]
    return namespace(matrix).linalg.solve(matrix, right_side[..., None])[..., 0]


def _goes_to_torch(x: Array, y: Array) -> bool:
    return (
        _on_torch_threads.get()
        and type(x) is type(y) is np.ndarray
        and x.dtype == y.dtype
        and max(x.size, y.size) >= _THREADED_WORK
        and all(z.flags.writeable and min(z.strides) >= 0 for z in (x, y))
    )
