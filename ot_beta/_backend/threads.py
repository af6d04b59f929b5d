"""Share tiles out among threads, for a backend that has none of its own."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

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
