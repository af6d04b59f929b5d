"""Whose threads do the work: ours for NumPy's tiles, or Torch's for a caller who uses Torch."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .dispatch import Array, is_on_accelerator, library

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MOST_THREADS = 4  # Beyond a few, they only wait for memory and for the interpreter's lock.
_AHEAD = 4  # Items queued for each thread.


def thread_count() -> int:
    """As many as BLAS may use, which `threadpoolctl`, Dask and joblib limit.

    Some builds of BLAS are unknown to `threadpoolctl`, so OMP_NUM_THREADS is read too.
    """
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    unknown = [int(asked) if asked.isdigit() and int(asked) else os.cpu_count() or 1]
    return min([_MOST_THREADS, *([pool["num_threads"] for pool in _blas().info()] or unknown)])


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def threaded_map(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """`map`, in order. Unlike `Executor.map` it works only a little ahead, which bounds memory."""
    threads = thread_count()
    if threads == 1:
        yield from map(function, items)
        return
    ahead: deque[Future[_Result]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            # NumPy keeps its floating-point error settings in the context.
            ahead.append(pool.submit(copy_context().run, function, item))
            if len(ahead) > _AHEAD * threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()


_on_torch_threads: ContextVar[bool] = ContextVar("on_torch_threads", default=False)


_THREADED_WORK = 2**13  # The entries of a matrix on which BLAS may well start its threads.


@contextmanager
def on_threads_of(like: Array) -> Iterator[None]:
    """If `like` is Torch's, so are the large products of NumPy arrays.

    Idle threads spin for a while, so NumPy's would take the cores from the caller's next layer.
    """
    token = _on_torch_threads.set(library(like) == "Torch" and not is_on_accelerator(like))
    try:
        yield
    finally:
        _on_torch_threads.reset(token)


def goes_to_torch(x: Array, y: Array) -> bool:
    return (
        _on_torch_threads.get()
        and type(x) is type(y) is np.ndarray
        and x.dtype == y.dtype
        and max(x.size, y.size) >= _THREADED_WORK
        and all(z.flags.writeable and min(z.strides) >= 0 for z in (x, y))
    )
