"""The package's warning and error types, and how a message says where a fault is."""

import inspect
import os
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._backend.dispatch import Array, namespace
from .._backend.memory import available_bytes


class BetaOTWarning(UserWarning):
    """A result was returned, but there is reason to distrust it. It is a `UserWarning`."""

    __module__ = "ot_beta"


class TooLargeError(MemoryError, ValueError):
    """The call needs a dense array that would not fit in memory.

    It is both a `MemoryError` and a `ValueError`.
    """

    __module__ = "ot_beta"


def warn(message: str) -> None:
    """Warn at the line that called into the package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frames = traceback.walk_stack(inspect.currentframe())
    inside = [k for k, (x, _) in enumerate(frames) if x.f_code.co_filename.startswith(package)]
    warnings.warn(message, BetaOTWarning, stacklevel=inside[-1] + 2)


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    try:
        yield
    except ImportError as cause:
        raise ImportError(
            f"This part of ot_beta needs its {extra!r} extra ({cause}). "
            f'In the checkout, run: pip install ".[{extra}]"'
        ) from cause


def too_large(size: float, what: str, way_out: str) -> TooLargeError:
    return TooLargeError(f"{what} needs {size / 1e9:.0f} GB, which does not fit. {way_out}")


def require_memory(size: float, what: str, way_out: str, beside: Array | None = None) -> None:
    if size > available_bytes(beside):
        raise too_large(size, what, way_out)


def in_problem(flags: Array) -> str:
    """Where in a batch the first set flag is, for a message."""
    return f" in problem {first_set(flags) // flags.shape[1]}" if flags.shape[0] > 1 else ""


def first_flagged(values: Array, flags: Array) -> float:
    """The number of the first flagged problem, for a message."""
    return float(values[first_set(flags), 0])


def first_set(flags: Array) -> int:
    xp = namespace(flags)
    return int(xp.argmax(xp.astype(xp.reshape(flags, (-1,)), xp.int8)))


def subscript(name: str, position: tuple[Any, ...]) -> str:
    return f"{name}[{', '.join(str(int(k)) for k in position)}]"
