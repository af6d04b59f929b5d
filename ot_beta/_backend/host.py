"""Run a NumPy function on the host, one problem at a time, whatever holds the arrays."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from .conversion import convert, to_host
from .dispatch import is_jax_tracer, is_numpy, is_traced, library, namespace
from .lazy import jax_tools, torch_tools
from .pytrees import Nested, flatten, leaves_at, unflatten

Layout: TypeAlias = Sequence[tuple[tuple[int, ...], Any]]
"""The shape and the type of each array that one problem gives."""


def on_host(function: Callable[..., Any], arguments: Sequence[Any], template: Nested) -> Nested:
    """``function(*arguments)`` for each problem of the batch. No gradient passes through it.

    The arguments are nested tuples of arrays whose first axis is the batch. `function` gets them
    without that axis. It returns tuples that are nested as `template` is, and the results take the
    library, device, shapes and types of the arrays there. A number fills its array.

    Traced code cannot raise an error. There, a NaN that goes in or a `ValueError` gives NaN.
    """
    arrays, outline = flatten(arguments)
    examples, result_outline = flatten(template)
    layout = tuple([(tuple(x.shape[1:]), _numpy_type(x)) for x in examples])
    are_traced = not is_numpy(arrays[0]) and any(map(is_traced, arrays))
    loop = partial(_for_each_problem, function, (outline, result_outline), layout, are_traced)
    if is_numpy(arrays[0]):
        results = loop(*arrays)
    elif any(map(is_jax_tracer, arrays)):
        results = jax_tools().callback(loop, layout, arrays)
    elif library(arrays[0]) == "Torch":
        results = torch_tools().OnHost.apply(loop, layout, *(x.detach() for x in arrays))
    else:
        results = [convert(x, arrays[0], keep_dtype=True) for x in loop(*map(to_host, arrays))]
    return unflatten(result_outline, results)


def _for_each_problem(
    function: Callable[..., Any],
    outlines: tuple[Hashable, Hashable],
    layout: Layout,
    are_traced: bool,
    *arrays: np.ndarray,
) -> list[np.ndarray]:
    batch = len(arrays[0])
    results = [np.empty((batch, *shape), dtype) for shape, dtype in layout]
    for problem in range(batch):
        own = [x[problem] for x in arrays]
        try:
            if are_traced and any(np.isnan(x).any() for x in own):
                raise ValueError("An argument is NaN.")
            # A callback's thread has not the caller's setting for errors.
            with np.errstate(all="ignore"), naming_problem(problem if batch > 1 else None):
                found = leaves_at(outlines[1], function(*unflatten(outlines[0], own)))
        except ValueError:
            if not are_traced:
                raise
            found = [np.nan if dtype.kind == "f" else 0 for _, dtype in layout]
        for result, x in zip(results, found, strict=True):
            result[problem] = x
    return results


@contextmanager
def naming_problem(problem: int | None) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        error.args = error.args if problem is None else (f"In problem {problem}: {error}",)
        raise


def _numpy_type(x: Any) -> np.dtype:
    if isinstance(x.dtype, np.dtype):
        return x.dtype
    names = ("bool", "int32", "int64", "float32", "float64")
    return next(np.dtype(name) for name in names if x.dtype == getattr(namespace(x), name))
