"""What every geometry of all m × n costs does with them, one tile at a time."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any

from .._backend import progress
from .._backend.buffers import TileBuffers, buffered, less
from .._backend.dispatch import (
    Array,
    any_needs_gradient,
    device,
    is_mutable,
    is_numpy,
    is_on_accelerator,
    may_be_set,
    namespace,
)
from .._backend.ops import absent, arange, find, gather, least, reduce_each
from .._backend.ordering import arg_smallest, smallest, take_along
from .._backend.power_sums import has_kernel, lifted, power_sums
from .._backend.sizes import sizes_for
from .._backend.threads import threaded_map
from .._backend.transforms import checkpoint
from .base import COLUMNS, ROWS, Duals, Outputs, PairFn, Vectors, merge, power_outputs
from .full import FullGeometry, Neighbours
from .sparse import SparseCost, join
from .tuning import (
    FEWEST_THREADED,
    LARGE_TILE_FACTOR,
    SCAN_TILE_FACTOR,
    SMALLEST_GROUP,
)


class Tiled(FullGeometry):
    """A subclass says how to cut the costs into cells, and how to evaluate one."""

    @abstractmethod
    def cells(self, entries: int) -> Sequence[tuple[slice, slice, Any]]:
        """Row by row, the cells of about so many `entries`, each with the operands of its tile."""

    @abstractmethod
    def evaluate(self, operands: Any) -> Array: ...

    @property
    def has_parameters(self) -> bool:
        """Whether the costs depend on arrays that are not its own, and that need gradients."""
        return False

    def wants_threads(self) -> bool:
        """Whether a tile keeps only one core busy."""
        return False

    def c_transform(self, potential: Array, side: int) -> Array:
        vectors = ((), (potential,)) if side == ROWS else ((potential,), ())
        return self.scan(_reduced_costs, (("min", side),), *vectors)[0]

    def nearest(self, a: Array, b: Array) -> tuple[Array, Array]:
        outputs = ("min", ROWS), ("min", COLUMNS)
        rows, columns = self.scan(_reduced_twice, outputs, *absences((a, b)))
        return rows, columns

    def neighbours(
        self, count: int, sides: Sequence[int], weights: Vectors = ()
    ) -> list[Neighbours]:
        return self.least_reduced(count, sides, *absences(weights))

    def least_costs(self, count: int, columns: Array) -> Array:
        if math.prod(self.shape) > sizes_for(self.like).single_tile:
            return super().least_costs(count, columns)
        costs = self.matrix()
        if may_be_set(~columns):
            costs = namespace(costs).where(columns[:, None, :], costs, math.inf)
        return smallest(costs, count)

    def least_reduced(
        self, count: int, sides: Sequence[int], rows: Vectors, columns: Vectors
    ) -> list[Neighbours]:
        search = partial(search_tile, count, sides)
        tiles = self.map_tiles(search, rows, columns, LARGE_TILE_FACTOR)
        return merge_neighbours(tiles, count, sides)

    def pairs_below(self, u: Array, v: Array, limit: float = math.inf) -> SparseCost | None:
        return self.select(below, (u,), (v,), limit)

    def pairs_under_either(self, rows: Array, columns: Array, limit: float) -> SparseCost | None:
        return self.select(under_either, (rows,), (columns,), limit)

    def scan(
        self,
        pair_fn: PairFn,
        outputs: Outputs,
        rows: Vectors = (),
        columns: Vectors = (),
        factor: int = SCAN_TILE_FACTOR,
    ) -> Vectors:
        """Reduce what ``pair_fn(costs, *rows, *columns)`` gives, over every pair."""
        blocks: list[dict[int, Array]] = [{} for _ in outputs]
        reduce = partial(reduce_tile, pair_fn, outputs)
        for starts, results in self.map_tiles(reduce, rows, columns, factor):
            for (operation, side), strips, x in zip(outputs, blocks, results, strict=True):
                start = starts[side]
                strips[start] = merge(operation, strips[start], x) if start in strips else x
        return tuple(_concat(list(strips.values()), axis=1) for strips in blocks)

    def map_reduce(
        self,
        pair_fn: PairFn,
        outputs: Outputs,
        duals: Duals,
        rows: Vectors = (),
        columns: Vectors = (),
    ) -> Vectors:
        terms = partial(_lift_tile, pair_fn, len(rows))
        vectors = (duals.u, duals.scale, *rows), (duals.v, *columns)
        return self.scan(terms, outputs, *vectors, self._lifted_factor)

    def power_sums(self, p: float, duals: Duals, side: int) -> Vectors:
        terms = partial(power_sums, p=p, axis=2 - side)
        needs_no_cache = self.is_stored and has_kernel(self.like)
        factor = LARGE_TILE_FACTOR if needs_no_cache else self._lifted_factor
        return self.scan(terms, power_outputs(side), (duals.u, duals.scale), (duals.v,), factor)

    @property
    def _lifted_factor(self) -> int:
        """Threads pass on the interpreter's lock at every operation, so they need larger tiles."""
        return SCAN_TILE_FACTOR if self.wants_threads() else 1

    def fill(self, pair_fn: PairFn, duals: Duals) -> Array:
        """The dense array of what ``pair_fn(s, costs)`` gives."""
        return self.matrix(partial(_lift_tile, pair_fn, 0), (duals.u, duals.scale), (duals.v,))

    def matrix(
        self, pair_fn: PairFn | None = None, rows: Vectors = (), columns: Vectors = ()
    ) -> Array:
        tiles = self.map_tiles(pair_fn or _reduced_costs, rows, columns, 1, reuse=False)
        if (
            not is_mutable(self.like)
            or self.has_parameters
            or any_needs_gradient(self.like, *rows, *columns)
        ):
            strips = groupby(tiles, key=lambda tile: tile[0][ROWS])
            return _concat([_concat([x for _, (x,) in strip], 2) for _, strip in strips], 1)
        dense = None
        for (top, left), (x,) in tiles:
            if dense is None and tuple(x.shape) == self.shape:
                return x
            if dense is None:
                dense = namespace(x).empty(self.shape, dtype=x.dtype, device=device(x))
            dense[:, top : top + x.shape[1], left : left + x.shape[2]] = x
        return dense

    def select(
        self, test: Callable[..., Array], rows: Vectors, columns: Vectors, limit: float
    ) -> SparseCost | None:
        """The pairs that pass ``test(costs, *rows, *columns)``, or None if over `limit` do."""
        parts, count = [], 0
        choose = partial(_select_tile, test)
        for corner, fields in self.map_tiles(choose, rows, columns):
            parts.append(placed(SparseCost(*fields), corner, self.shape))
            count += len(parts[-1])
            if count > limit:
                return None
        return join(parts)

    def map_tiles(
        self,
        function: Callable[..., Any],
        rows: Vectors = (),
        columns: Vectors = (),
        factor: int = SCAN_TILE_FACTOR,
        reuse: bool = True,
    ) -> Iterator[tuple[tuple[int, int], Any]]:
        """Each tile's corner, and what `function` gives for its costs and its share of vectors.

        With `reuse` the tiles share their buffers, so `function` must return new arrays.
        """

        def apply(operands: Any, vectors: Vectors) -> Any:
            return function(self.evaluate(operands), *vectors)

        def read(cell: tuple[slice, slice, Any]) -> tuple[tuple[int, int], Any]:
            r, c, operands = cell
            vectors = (
                *(cut(x, r)[:, :, None] for x in rows),
                *(cut(x, c)[:, None, :] for x in columns),
            )
            return (r.start, c.start), call(operands, vectors)

        call: Callable[..., Any] = apply
        if self.has_parameters or any_needs_gradient(self.like, *rows, *columns):
            call = partial(checkpoint, apply, has_parameters=self.has_parameters)
        cells = self.cells(factor * sizes_for(self.like).tile)
        if reuse and len(cells) > 1 and is_numpy(self.like):
            call = partial(TileBuffers().call, apply)
        shown = progress.over_tiles(cells, len(cells))
        if len(cells) >= FEWEST_THREADED and self.wants_threads():
            return threaded_map(read, shown)
        return map(read, shown)


def below(costs: Array, u: Array, v: Array) -> Array:
    """The test for pairs that carry mass."""
    return less(buffered("subtract", costs, u), v)


def under_either(costs: Array, rows: Array, columns: Array) -> Array:
    near = less(costs, rows)
    near |= less(costs, columns)
    return near


def absences(weights: Vectors) -> tuple[Vectors, Vectors]:
    """Potentials for the rows and the columns that forbid the points of no weight, if any."""
    if not any(may_be_set(x == 0) for x in weights):
        return (), ()
    return (absent(weights[ROWS]),), (absent(weights[COLUMNS]),)


def placed(pairs: SparseCost, corner: tuple[int, int], shape: tuple[int, int, int]) -> SparseCost:
    """The pairs of a tile, numbered as in the whole."""
    rows, columns = pairs.rows + corner[ROWS], pairs.columns + corner[COLUMNS]
    if shape[0] > 1:
        problems = pairs.rows // pairs.shape[1]
        rows += problems * (shape[1] - pairs.shape[1])
        columns += problems * (shape[2] - pairs.shape[2])
    return SparseCost(rows, columns, pairs.costs, shape)


def cut(vector: Array, part: slice) -> Array:
    return vector if vector.shape[1] == 1 else vector[:, part]


def _concat(parts: Sequence[Array], axis: int) -> Array:
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts, axis=axis)


def _reduced_costs(costs: Array, *potentials: Array) -> Vectors:
    for potential in potentials:
        costs = buffered("subtract", costs, potential)
    return (costs,)


def _reduced_twice(costs: Array, *potentials: Array) -> Vectors:
    return _reduced_costs(costs, *potentials) * 2


def search_tile(
    count: int, sides: Sequence[int], costs: Array, *potentials: Array
) -> list[Neighbours]:
    (costs,) = _reduced_costs(costs, *potentials)
    return [tile_neighbours(costs, count, side) for side in sides]


def _lift_tile(
    pair_fn: PairFn, extra_rows: int, costs: Array, u: Array, scale: Array, *rest: Array
) -> Vectors:
    rows, (v, *columns) = rest[:extra_rows], rest[extra_rows:]
    return pair_fn(lifted(costs, u, scale, v), costs, *rows, *columns)


def reduce_tile(pair_fn: PairFn, outputs: Outputs, costs: Array, *vectors: Array) -> Vectors:
    how = [(operation, 2 - side) for operation, side in outputs]
    return reduce_each(pair_fn(costs, *vectors), how)


def _select_tile(test: Callable[..., Array], costs: Array, *vectors: Array) -> tuple[Any, ...]:
    batch, height, width = costs.shape
    chosen = find(test(costs, *vectors))
    rows = chosen // width
    columns = chosen - rows * width
    if batch > 1:
        columns += rows // height * width
    values = gather(namespace(costs).reshape(costs, (-1,)), chosen)
    return rows, columns, values, (batch, height, width)


def tile_neighbours(costs: Array, count: int, side: int) -> Neighbours:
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


def merge_neighbours(
    tiles: Iterable[tuple[tuple[int, int], Sequence[Neighbours]]], count: int, sides: Sequence[int]
) -> list[Neighbours]:
    """The lists of each of `sides`, from each tile's corner and its own lists."""
    strips: list[dict[int, Neighbours]] = [{} for _ in sides]
    for corner, lists in tiles:
        for side, strip, (indices, costs) in zip(sides, strips, lists, strict=True):
            best = Neighbours(indices + corner[1 - side], costs)
            if corner[side] in strip:
                best = nearest_of(strip[corner[side]], best, count)
            strip[corner[side]] = best
    return [_joined(list(strip.values()), axis=1).filled_to(count) for strip in strips]


def nearest_of(first: Neighbours, second: Neighbours, count: int) -> Neighbours:
    both = _joined([first, second], axis=2)
    return both.at(arg_smallest(both.costs, count))


def _joined(parts: Sequence[Neighbours], axis: int) -> Neighbours:
    return Neighbours(*(_concat(x, axis) for x in zip(*parts, strict=True)))
