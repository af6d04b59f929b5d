"""Decide on the host what depends on only a few numbers.

An accelerator takes about as long to launch an operation on one number as on a million. One
transfer of all the numbers costs less than a handful of such launches.
"""

from typing import TypeVar

import numpy as np

from .conversion import convert, to_host
from .dispatch import Array, is_numpy, is_traced, library, namespace
from .pytrees import flatten, unflatten

Nested = TypeVar("Nested")


def fetched(tree: Nested, like: Array) -> Nested:
    """The arrays in `tree`, each a row for each problem, on the host unless `like` is traced.

    JAX's are left where they are, since its stages are compiled.
    """
    if library(like) != "Torch" or is_traced(like):
        return tree
    parts, outline = flatten(tree)
    table = to_host(namespace(like).concat(parts, axis=1))
    return unflatten(outline, np.hsplit(table, np.cumsum([x.shape[1] for x in parts[:-1]])))


def sent(tree: Nested, like: Array) -> Nested:
    """The inverse of `fetched`, for arrays of one shape."""
    if is_numpy(like):
        return tree
    columns, outline = flatten(tree)
    if not is_numpy(columns[0]):
        return tree
    table = convert(np.stack(columns), like)
    return unflatten(outline, (table[k, ...] for k in range(len(columns))))
