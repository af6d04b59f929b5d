"""Measure the memory of a call."""

import tracemalloc
from collections.abc import Callable
from typing import Any


def traced(function: Callable[[], Any]) -> tuple[float, Any]:
    """The peak of the bytes that NumPy and Python allocate during a call."""
    tracemalloc.start()
    result = function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, result
