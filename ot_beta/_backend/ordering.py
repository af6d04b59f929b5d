"""Sorting, selecting and quantiles, along the last axis."""

import functools
import math
import sys
from typing import NamedTuple

import numpy as np

from .conversion import convert, has_host_view, to_host
from .dispatch import Array, library, namespace, needs_gradient
from .lazy import torch_tools
from .ops import arange, clip_max, full, gather


def sort(x: Array) -> Array:
    """Sort the last axis. Asking for a stable sort would make NumPy's ten times slower."""
    if library(x) == "Torch" and has_host_view(x) and not needs_gradient(x):
        return convert(sort(to_host(x)), x)  # Torch's takes several times as long on a CPU.
    return namespace(x).sort(x, axis=-1, stable=False)


def search_rows(rising: Array, values: Array, side: str = "right") -> Array:
    """`searchsorted` in each row of `rising`, for that row of `values`."""
    xp = namespace(rising)
    if library(rising) == "Torch":
        return xp.searchsorted(rising.contiguous(), values.contiguous(), side=side)
    search = functools.partial(xp.searchsorted, side=side)
    if library(rising) == "JAX":
        return sys.modules["jax"].vmap(search)(rising, values)
    if xp is np and len(rising) == 1:
        return rising[0].searchsorted(values, side)
    return xp.stack([search(rising[k, :], values[k, :]) for k in range(rising.shape[0])])


def argsort(x: Array) -> Array:
    return namespace(x).argsort(x, axis=-1, stable=False)


def take_along(x: Array, indices: Array) -> Array:
    """For each row of `x`, its entries at that row of `indices`, which may have more axes."""
    xp = namespace(x)
    if indices.ndim > x.ndim:
        return xp.reshape(take_along(x, xp.reshape(indices, (x.shape[0], -1))), indices.shape)
    if xp is np and x.flags.c_contiguous and x.shape[:-1] == indices.shape[:-1]:
        # This is several times as fast as `take_along_axis`.
        return x.take(indices + np.arange(0, x.size, x.shape[-1]).reshape(*x.shape[:-1], 1))
    if library(x) == "Torch":
        return x.gather(-1, indices)
    return xp.take_along_axis(x, indices, axis=-1)


def arg_smallest(x: Array, count: int) -> Array:
    """Where the `count` smallest entries are, the least first."""
    if library(x) == "Torch":
        return x.topk(min(count, x.shape[-1]), largest=False).indices
    if library(x) == "JAX":
        return sys.modules["jax"].lax.top_k(-x, min(count, x.shape[-1]))[1]
    if library(x) != "NumPy" or x.shape[-1] <= 4 * count:
        return argsort(x)[..., : min(count, x.shape[-1])]
    chosen = x.argpartition(count - 1, axis=-1)[..., :count].copy()
    return take_along(chosen, take_along(x, chosen).argsort(axis=-1))


def smallest(x: Array, count: int) -> Array:
    """The `count` smallest entries, the least first. NumPy finds them faster than their places."""
    if library(x) != "NumPy" or x.shape[-1] <= count:
        return take_along(x, arg_smallest(x, count))
    return np.sort(np.partition(x, count - 1, axis=-1)[..., :count], axis=-1)


def inner_range(x: Array, skipped: int) -> tuple[Array, Array]:
    """The least and the largest entry, but for the `skipped` most extreme at each end."""
    if library(x) == "JAX":  # XLA sorts many times more slowly than it selects.
        lines, top = x.reshape(-1, x.shape[-1]), sys.modules["jax"].lax.top_k
        low, high = (sign * top(sign * lines, skipped + 1)[0].min(axis=1) for sign in (-1, 1))
        return low.reshape(x.shape[:-1]), high.reshape(x.shape[:-1])
    rising = sort(x)
    return rising[..., skipped], rising[..., -skipped - 1]


def running_total(x: Array) -> Array:
    if library(x) == "Torch":
        return torch_tools().running_total(x)
    return namespace(x).cumulative_sum(x, axis=-1)


class Distribution(NamedTuple):
    """Weighted values for each problem of a batch, ready for questions about their ranks."""

    order: Array
    values: Array
    """In rising order."""
    beyond: Array
    """The weight from each value on, and last a 0. Summed from the top, a light tail is exact."""

    @property
    def mass(self) -> Array:
        return self.beyond[:, :1]

    def ranks(self, levels: Array) -> Array:
        """The places in `values` of the quantiles at `levels`, which are under 1."""
        ranks = search_rows(-self.beyond[:, 1:], (levels - 1) * self.mass)
        return clip_max(ranks, self.values.shape[1] - 1)

    def quantiles(self, levels: Array) -> Array:
        return take_along(self.values, self.ranks(levels))


def distribution(values: Array, weights: Array) -> Distribution:
    xp, order = namespace(values), argsort(values)
    falling = running_total(xp.flip(take_along(weights, order), axis=1))
    beyond = xp.concat([xp.flip(falling, axis=1), xp.zeros_like(falling[:, :1])], axis=1)
    return Distribution(order, take_along(values, order), beyond)


def even_levels(count: int, like: Array) -> Array:
    """Levels for `count` quantiles. The offset is irrational, so none falls between two points."""
    return convert((np.arange(count)[None, :] + math.sqrt(0.24)) / count, like)


def arg_segment_min(values: np.ndarray, segments: np.ndarray, count: int) -> np.ndarray:
    """On the host, the place of each segment's least value, and -1 for an empty segment."""
    minima, places = np.full(count, np.inf), np.full(count, -1)
    np.minimum.at(minima, segments, values)
    reached = np.flatnonzero(values == minima[segments])
    places[segments[reached]] = reached
    return places


def take_rows(points: Array, indices: Array) -> Array:
    """The rows of a matrix, or of each of a stack, at that problem's row of `indices`."""
    if points.ndim == 2:
        return gather(points, indices[0, :])
    xp, (batch, size, width) = namespace(points), points.shape
    places = xp.reshape(indices + size * arange(batch, indices)[:, None], (-1,))
    return xp.reshape(gather(xp.reshape(points, (-1, width)), places), (batch, -1, width))


def least_of_each(
    count: int, size: int, points: Array, partners: Array, costs: Array
) -> tuple[Array, Array]:
    """For each of `size` points, the partners and costs of its least listed pairs, then inf."""
    xp, order = namespace(costs), argsort(costs)
    # NumPy sorts short integers by their digits, which is several times as fast.
    keys = points.astype(np.min_scalar_type(size)) if xp is np else points
    order = gather(order, xp.argsort(gather(keys, order), stable=True))
    starts = xp.searchsorted(gather(points, order), arange(size + 1, points))
    places = starts[:-1, None] + arange(count, points)
    places = xp.where(places < starts[1:, None], places, len(points))
    filled = (
        xp.concat([gather(x, order), full((1,), y, x)])
        for x, y in ((partners, 0), (costs, math.inf))
    )
    indices, least = (x[places] for x in filled)
    return indices, least
