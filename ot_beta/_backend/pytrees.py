"""Reach the arrays inside nested tuples, lists and dataclasses, such as a geometry."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from .dispatch import Array, namespace

Nested = TypeVar("Nested")


def flatten(tree: Any) -> tuple[list[Any], Hashable]:
    """The arrays in `tree`, and a hashable outline of all the rest."""
    leaves: list[Any] = []
    return leaves, _outline(tree, leaves)


def unflatten(outline: Hashable, leaves: Iterable[Any]) -> Any:
    """The inverse of `flatten`."""
    return _fill(outline, iter(leaves))


def leaves_at(outline: Any, tree: Any) -> list[Any]:
    """What `tree` holds in the places where `outline` has arrays."""
    if outline is None:
        return [tree]
    kind, content = outline
    if kind is None:
        return []
    children = tree if isinstance(tree, (tuple, list)) else _fields(tree)
    return [x for pair in zip(content, children, strict=True) for x in leaves_at(*pair)]


def map_arrays(function: Callable[[Any], Any], tree: Nested) -> Nested:
    leaves, outline = flatten(tree)
    return unflatten(outline, map(function, leaves))


def _outline(node: Any, leaves: list[Any]) -> Any:
    if callable(node):  # A caller's metric is never taken apart.
        return None, node
    if hasattr(node, "ndim"):
        leaves.append(node)
        return None
    if isinstance(node, (tuple, list)):
        return type(node), tuple([_outline(child, leaves) for child in node])
    if dataclasses.is_dataclass(node):
        return type(node), tuple(_outline(child, leaves) for child in _fields(node))
    return None, node


def _fields(node: Any) -> list[Any]:
    return [getattr(node, field.name) for field in dataclasses.fields(node)]


def _fill(outline: Any, leaves: Iterator[Any]) -> Any:
    if outline is None:
        return next(leaves)
    kind, content = outline
    if kind is None:
        return content
    children = [_fill(child, leaves) for child in content]
    return kind(children) if kind in (tuple, list) else kind(*children)


def call_flat(function: Callable[..., Nested], outline: Hashable, *leaves: Array) -> Nested:
    return function(*unflatten(outline, leaves))


def stacked(trees: Sequence[Nested]) -> Nested:
    """Trees of one outline as one, with their arrays end to end along the first axis."""
    leaves, outlines = zip(*map(flatten, trees), strict=True)
    return unflatten(outlines[0], (namespace(x[0]).concat(x) for x in zip(*leaves, strict=True)))
