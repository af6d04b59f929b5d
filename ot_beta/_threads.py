"""Share tiles out among threads, for a backend that has none of its own."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 4  # Beyond a few, they only wait for memory and for the interpreter's lock.


def thread_count() -> int:
    """It follows OMP_NUM_THREADS, which Dask and joblib set for their workers."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return max(
        1, min(cores or 1, int(allowed) if allowed.isdigit() else _MOST_THREADS, _MOST_THREADS)
    )


def threaded_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map`, in order. Unlike `Executor.map` it works only a little ahead, which bounds memory."""
    threads = thread_count()
    if threads == 1:
        yield from map(function, items)
        return
    ahead: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            # NumPy keeps its floating-point error settings in the context.
            ahead.append(pool.submit(copy_context().run, function, item))
            if len(ahead) > 4 * threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
