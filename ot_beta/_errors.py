"""The package's warning and error types."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ._arrays import Array, free_bytes


class BetaOTWarning(UserWarning):
    """A result was returned, but there is reason to distrust it."""


class TooLargeError(MemoryError, ValueError):
    """The call needs a dense array that would not fit in memory."""


def warn(message: str) -> None:
    """Warn at the line that called into the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BetaOTWarning, stacklevel=level)


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    try:
        yield
    except ImportError as cause:
        raise ImportError(
            f"This part of ot_beta needs its {extra!r} extra ({cause}). "
            f'In the checkout, run: pip install ".[{extra}]"'
        ) from cause


def require_memory(size: float, what: str, way_out: str, beside: Array | None = None) -> None:
    if size > free_bytes(beside):
        raise TooLargeError(f"{what} needs {size / 1e9:.0f} GB, which does not fit. {way_out}")
