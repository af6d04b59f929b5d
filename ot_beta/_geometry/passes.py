"""The four passes over all the pairs, in array code: `Moments`, `Smallest`, `Select` and `Fill`.

A pass says what it takes from one tile, and how the parts go together. A geometry walks the tiles.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from .._backend.buffers import buffered, less
from .._backend.dispatch import Array, device, is_numpy, is_on_accelerator, namespace
from .._backend.kernels import fused_moments
from .._backend.moments import Wanted, scaled_slack, tile_moments
from .._backend.ops import arange, find, full, gather, least, power, reduce_each
from .._backend.ordering import arg_smallest, smallest, take_along
from .base import COLUMNS, ROWS, Vectors, merge
from .sparse import SparseCost, join
from .tuning import SMALLEST_GROUP

Corner: TypeAlias = tuple[int, int]
Shape: TypeAlias = tuple[int, int, int]
BySide: TypeAlias = tuple[Vectors, Vectors]


class Neighbours(NamedTuple):
    """For each point, some points of the other side and their costs, the least first.

    A point with a NaN among all its costs has -inf here. A list may be filled up with inf.
    """

    indices: Array
    """None if only the costs were asked for."""
    costs: Array

    def at(self, places: Array) -> "Neighbours":
        return Neighbours(take_along(self.indices, places), take_along(self.costs, places))

    def filled_to(self, count: int) -> "Neighbours":
        xp, missing = namespace(self.costs), count - self.costs.shape[-1]
        if missing <= 0:
            return self
        indices = self.indices
        if indices is not None:
            indices = xp.concat([indices, *[indices[..., :1]] * missing], axis=-1)
        filling = full((*self.costs.shape[:-1], missing), math.inf, self.costs)
        return Neighbours(indices, xp.concat([self.costs, filling], axis=-1))


class Pass(ABC):
    shares_buffers = True
    """Whether `read` gives new arrays, so that the next tile may overwrite its temporaries."""

    @abstractmethod
    def read(self, costs: Array, rows: Vectors, columns: Vectors) -> Any:
        """The part for one tile. The vectors of its points are shaped to broadcast against it."""

    @abstractmethod
    def combine(self, parts: Iterable[tuple[Corner, Any]], shape: Shape) -> Any:
        """The part for a whole of that `shape`, from those of its tiles, row by row."""


class Reduction(Pass):
    """A pass whose part is some arrays for each side, with the points along their second axis."""

    @abstractmethod
    def merge(self, side: int, first: Vectors, second: Vectors) -> Vectors:
        """Put together what two tiles give for the same points of `side`."""

    def moved(self, arrays: Vectors, start: Any) -> Vectors:
        """The `arrays` of a tile in which the other side's points begin at `start`."""
        return arrays

    def combine(self, parts: Iterable[tuple[Corner, BySide]], shape: Shape) -> BySide:
        strips: tuple[dict[int, Vectors], ...] = {}, {}
        for corner, part in parts:
            for side, strip in enumerate(strips):
                found, start = self.moved(part[side], corner[1 - side]), corner[side]
                strip[start] = self.merge(side, strip[start], found) if start in strip else found
        return _concatenated(list(strips[ROWS].values())), _concatenated(
            list(strips[COLUMNS].values())
        )


def _concatenated(parts: Sequence[Vectors], axis: int = 1) -> Vectors:
    if len(parts) == 1:
        return parts[0]
    return tuple(
        x[0] if x[0] is None else namespace(x[0]).concat(x, axis=axis)
        for x in zip(*parts, strict=True)
    )


@dataclass(frozen=True)
class Moments(Reduction):
    """Its vectors are `u`, the scale and any factors; and `v` and any factors."""

    p: float
    wanted: Wanted

    def read(self, costs: Array, rows: Vectors, columns: Vectors) -> BySide:
        operands, factors = (costs, *rows[:2], columns[0]), (*rows[2:], *columns[1:])
        found = None if factors else fused_moments(self.p, self.wanted, *operands)
        found = found or tile_moments(self.p, self.wanted, scaled_slack(*operands), costs, factors)
        by_side: tuple[list[Array], ...] = [], []
        for (_, side), x in zip(self.wanted, found, strict=True):
            by_side[side].append(x)
        return tuple(by_side[ROWS]), tuple(by_side[COLUMNS])

    def merge(self, side: int, first: Vectors, second: Vectors) -> Vectors:
        operations = (moment.operation for moment, k in self.wanted if k == side)
        return tuple(map(merge, operations, first, second))


@dataclass(frozen=True)
class Smallest(Reduction):
    """Its vectors are potentials, which are taken off the costs."""

    count: int
    sides: Sequence[int]
    with_indices: bool

    def read(self, costs: Array, rows: Vectors, columns: Vectors) -> BySide:
        for potential in (*rows, *columns):
            costs = buffered("subtract", costs, potential)
        lists: list[Vectors] = [(), ()]
        if self.count == 1 and not self.with_indices:
            minima = reduce_each([costs] * len(self.sides), [("min", 2 - k) for k in self.sides])
            for side, x in zip(self.sides, minima, strict=True):
                lists[side] = None, x[:, :, None]
        else:
            for side in self.sides:
                lists[side] = tuple(self._nearest(costs, side).filled_to(self.count))
        return lists[ROWS], lists[COLUMNS]

    def _nearest(self, costs: Array, side: int) -> Neighbours:
        if self.with_indices:
            return _tile_neighbours(costs, self.count, side)
        return Neighbours(None, smallest(costs if side == ROWS else costs.mT, self.count))

    def moved(self, arrays: Vectors, start: Any) -> Vectors:
        return (arrays[0] + start, arrays[1]) if arrays and self.with_indices else arrays

    def merge(self, side: int, first: Vectors, second: Vectors) -> Vectors:
        if not first:
            return first
        if self.count == 1 and not self.with_indices:
            return None, merge("min", first[1], second[1])
        both = Neighbours(*_concatenated([first, second], axis=2))
        if not self.with_indices:
            return None, smallest(both.costs, self.count)
        return tuple(both.at(arg_smallest(both.costs, self.count)))


def _tile_neighbours(costs: Array, count: int, side: int) -> Neighbours:
    """The least entries lie in the groups with the least minima, and minima are cheap to find."""
    xp = namespace(costs)
    lines = costs if side == ROWS else costs.mT
    batch, points, length = lines.shape
    depth = int(math.sqrt(length / count))
    if depth < SMALLEST_GROUP or is_on_accelerator(costs):
        lines = lines.copy() if is_numpy(lines) and side == COLUMNS else lines  # In row order.
        minima, chosen = lines, arg_smallest(lines, count)
        best = Neighbours(chosen, take_along(lines, chosen))
    else:
        groups = length // depth
        whole, rest = depth * groups, length % depth
        if side == ROWS:
            minima = xp.min(xp.reshape(costs[:, :, :whole], (batch, points, depth, groups)), axis=2)
        else:
            stacked = xp.reshape(costs[:, :whole, :], (batch, depth, groups, points))
            minima = xp.min(stacked, axis=1).mT
        members = arg_smallest(minima, count)[..., None] + groups * arange(depth, costs)
        leftover = xp.broadcast_to(whole + arange(rest, costs), (batch, points, rest))
        places = xp.concat([xp.reshape(members, (batch, points, -1)), leftover], axis=2)
        candidates = Neighbours(places, take_along(lines, places))
        best = candidates.at(arg_smallest(candidates.costs, count))
        minima = xp.concat([minima, lines[:, :, whole:]], axis=2) if rest else minima
    return best._replace(costs=xp.where(xp.isnan(least(minima)), -math.inf, best.costs))


@dataclass(frozen=True)
class Select(Pass):
    """Its vectors are `u` and `v`. It gives None once over `limit` pairs have passed."""

    limit: float
    either: bool

    def test(self, costs: Array, u: Array, v: Array) -> Array:
        if not self.either:
            return less(buffered("subtract", costs, u), v)
        near = less(costs, u)
        near |= less(costs, v)
        return near

    def read(self, costs: Array, rows: Vectors, columns: Vectors) -> SparseCost:
        batch, height, width = costs.shape
        chosen = find(self.test(costs, *rows, *columns))
        down = chosen // width
        across = chosen - down * width
        if batch > 1:
            across += down // height * width
        values = gather(namespace(costs).reshape(costs, (-1,)), chosen)
        return SparseCost(down, across, values, (batch, height, width))

    def combine(
        self, parts: Iterable[tuple[Corner, SparseCost | None]], shape: Shape
    ) -> SparseCost | None:
        placed, count = [], 0
        for corner, pairs in parts:
            if pairs is None or (count := count + len(pairs)) > self.limit:
                return None
            rows, columns = pairs.rows + corner[ROWS], pairs.columns + corner[COLUMNS]
            if shape[0] > 1:
                problems = pairs.rows // pairs.shape[1]
                rows += problems * (shape[1] - pairs.shape[1])
                columns += problems * (shape[2] - pairs.shape[2])
            placed.append(SparseCost(rows, columns, pairs.costs, shape))
        return join(placed)


@dataclass(frozen=True)
class Fill(Reduction):
    """The costs, or a power of `s` if its vectors are `u` and the scale, and `v`."""

    exponent: float
    in_place: bool
    shares_buffers = False

    def read(self, costs: Array, rows: Vectors, columns: Vectors) -> BySide:
        return (power(scaled_slack(costs, *rows, *columns), self.exponent) if rows else costs,), ()

    def merge(self, side: int, first: Vectors, second: Vectors) -> Vectors:
        return _concatenated([first, second], axis=2)

    def combine(self, parts: Iterable[tuple[Corner, BySide]], shape: Shape) -> BySide:
        if not self.in_place:
            return super().combine(parts, shape)
        dense = None
        for (top, left), ((x,), _) in parts:
            if tuple(x.shape) == shape:
                return (x,), ()
            if dense is None:
                dense = namespace(x).empty(shape, dtype=x.dtype, device=device(x))
            dense[:, top : top + x.shape[1], left : left + x.shape[2]] = x
        return (dense,), ()
