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
    """The columns of shape (B, 1) in `tree` on the host, unless `like` is traced or compiled."""
    if library(like) != "Torch" or is_traced(like):
        return tree
    columns, outline = flatten(tree)
    table = to_host(namespace(like).concat(columns, axis=1))
    return unflatten(outline, np.hsplit(table, len(columns)))


def sent(tree: Nested, like: Array) -> Nested:
    """The inverse of `fetched`."""
    if is_numpy(like):
        return tree
    columns, outline = flatten(tree)
    if not is_numpy(columns[0]):
        return tree
    table = convert(np.stack(columns), like)
    return unflatten(outline, (table[k, ...] for k in range(len(columns))))
