"""Reach the arrays inside nested tuples and dataclasses, such as a geometry."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, TypeVar

from .dispatch import Array

Tree = TypeVar("Tree")


def flatten(tree: Any) -> tuple[list[Any], Hashable]:
    """The arrays in `tree`, and a hashable outline of all the rest."""
    leaves: list[Any] = []
    return leaves, _outline(tree, leaves)


def unflatten(outline: Hashable, leaves: Iterable[Any]) -> Any:
    """The inverse of `flatten`."""
    return _fill(outline, iter(leaves))


def map_arrays(function: Callable[[Any], Any], tree: Tree) -> Tree:
    leaves, outline = flatten(tree)
    return unflatten(outline, map(function, leaves))


def _outline(node: Any, leaves: list[Any]) -> Any:
    if hasattr(node, "ndim"):
        leaves.append(node)
        return None
    if isinstance(node, tuple):
        return type(node), tuple(_outline(child, leaves) for child in node)
    if dataclasses.is_dataclass(node):
        fields = dataclasses.fields(node)
        return type(node), tuple(_outline(getattr(node, f.name), leaves) for f in fields)
    return None, node


def _fill(outline: Any, leaves: Iterator[Any]) -> Any:
    if outline is None:
        return next(leaves)
    kind, content = outline
    if kind is None:
        return content
    children = [_fill(child, leaves) for child in content]
    return tuple(children) if kind is tuple else kind(*children)


def call_flat(function: Callable[..., Tree], outline: Hashable, *leaves: Array) -> Tree:
    return function(*unflatten(outline, leaves))
