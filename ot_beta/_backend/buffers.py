"""Buffers that let the tiles of a scan share their memory.

An allocator hands large blocks back to the system when they are freed. A scan that made new
temporaries for each tile would spend most of its time on page faults.
"""

import math
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from .dispatch import Array

_LONG_ROW = 256
_buffers: ContextVar["TileBuffers | None"] = ContextVar("buffers", default=None)


class TileBuffers(threading.local):
    """Each thread's buffers. What `buffered` returns in one `call` is overwritten by the next."""

    def __init__(self) -> None:
        self.held: dict[int, np.ndarray] = {}
        self.used = 0

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self.used, token = 0, _buffers.set(self)
        try:
            return function(*arguments)
        finally:
            _buffers.reset(token)

    def take(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        size, self.used = math.prod(shape) * dtype.itemsize, self.used + 1
        if self.used not in self.held or self.held[self.used].size < size:
            self.held[self.used] = np.empty(size, np.uint8)
        return self.held[self.used][:size].view(dtype).reshape(shape)


def buffer(
    like: Array, shape: tuple[int, ...] | None = None, dtype: np.dtype | None = None
) -> np.ndarray | None:
    """Room for a temporary, if a scan of NumPy tiles is under way."""
    if type(like) is not np.ndarray or (buffers := _buffers.get()) is None:
        return None
    dtype = like.dtype if dtype is None else dtype
    if shape is None and like.ndim == 3 and like.strides[1] < like.strides[2]:
        return buffers.take(like.mT.shape, dtype).mT  # Mixed layouts are slow.
    return buffers.take(shape or like.shape, dtype)


def buffered(operation: str, x: Array, y: Array) -> Array:
    """Do "subtract" or "multiply", where one operand has the shape of the result."""
    if type(x) is not np.ndarray:
        return x - y if operation == "subtract" else x * y
    out = buffer(x if x.size >= y.size else y, dtype=np.result_type(x, y))
    if out is None or out.shape[-1] < _LONG_ROW or x.dtype != y.dtype:
        return getattr(np, operation)(x, y, out=out)
    with np.errstate():  # It scopes the setting to these lines.
        np.setbufsize(_LONG_ROW)  # Or NumPy copies a broadcast operand, which doubles the time.
        return getattr(np, operation)(x, y, out=out)


def less(x: Array, y: Array) -> Array:
    """``x < y``, where `x` has the shape of the result."""
    if type(x) is not np.ndarray:
        return x < y
    return np.less(x, y, out=buffer(x, dtype=np.dtype(bool)))
