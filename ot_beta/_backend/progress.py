"""Progress bars for ``verbose=True``. Outside `showing`, all of this does nothing."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from .dispatch import Array, is_traced, namespace

Item = TypeVar("Item")

_PATIENCE = 5  # Seconds.

_verbose: ContextVar[bool] = ContextVar("verbose", default=False)
_bar: ContextVar[Any] = ContextVar("bar", default=None)


@contextmanager
def showing(verbose: bool) -> Iterator[None]:
    token = _verbose.set(verbose)
    try:
        yield
    finally:
        _verbose.reset(token)


@contextmanager
def stage(name: str, iterations: Any = None) -> Iterator[None]:
    """A bar that `advance` moves."""
    if not _verbose.get():
        yield
        return
    with _new_bar(desc=name, total=None if is_traced(iterations) else iterations) as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


def advance() -> None:
    if (bar := _bar.get()) is not None:
        bar.update()


def show_error(error: Array) -> None:
    if (bar := _bar.get()) is not None and not is_traced(error):
        bar.set_postfix(err=f"{float(namespace(error).max(error)):.1e}", refresh=False)


def over_tiles(tiles: Iterable[Item], count: int) -> Iterable[Item]:
    """`tiles`, with a bar of their own if reading them takes over a second."""
    if not _verbose.get():
        return tiles
    return _new_bar(tiles, desc="reading costs", total=count, unit="tile", delay=1, leave=False)


def _new_bar(*arguments: Any, **options: Any) -> Any:
    from tqdm import tqdm

    return tqdm(*arguments, file=sys.stdout, **options)


def over_steps(steps: Iterable[Item], name: str, verbose: bool | None) -> Iterable[Item]:
    """`steps`, with a bar. If `verbose` is None, it appears only once they have taken a while."""
    if verbose is False:
        return steps
    return _new_bar(steps, desc=name, delay=0 if verbose else _PATIENCE)
