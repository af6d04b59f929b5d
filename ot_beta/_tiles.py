"""What every reader of all m × n costs does with them, one tile at a time."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any

from . import _arrays as arrays
from . import _progress as progress
from ._arrays import Array, namespace
from ._pairs import Pairs, join
from ._potential import COLUMNS, ROWS, Duals
from ._reader import Kernel, Outputs, Reader, Vectors, merge
from ._threads import threaded_map

# A scan makes few temporaries, so it can spread the cost of a call over a larger tile.
_SCAN_TILE_FACTOR = 4
_FEWEST_THREADED = 8  # Fewer tiles do not pay for starting the threads.


class Tiled(Reader):
    """A subclass says how to cut the costs into cells, and how to evaluate one."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int, int]: ...

    @property
    @abstractmethod
    def like(self) -> Array:
        """An array with the library, device and precision of the costs."""

    @abstractmethod
    def cells(self, entries: int) -> Sequence[tuple[slice, slice, Any]]:
        """Row by row, the cells of about so many `entries`, each with the operands of its tile."""

    @abstractmethod
    def evaluate(self, operands: Any) -> Array: ...

    @abstractmethod
    def subset(self, indices: Array, side: int) -> "Tiled":
        """The costs of some of one side's points."""

    @abstractmethod
    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        """The costs of a list of pairs."""

    def wants_threads(self) -> bool:
        """Whether a tile keeps only one core busy."""
        return False

    def scan(
        self,
        kernel: Kernel,
        outputs: Outputs,
        rows: Vectors = (),
        columns: Vectors = (),
        factor: int = _SCAN_TILE_FACTOR,
    ) -> Vectors:
        """Reduce what ``kernel(costs, *rows, *columns)`` gives, over every pair."""
        blocks: list[dict[int, Array]] = [{} for _ in outputs]
        reduce = partial(_reduce_tile, kernel, outputs)
        for starts, results in self.map_tiles(reduce, rows, columns, factor):
            for (operation, side), found, x in zip(outputs, blocks, results, strict=True):
                start = starts[side]
                found[start] = merge(operation, found[start], x) if start in found else x
        return tuple(_concat(list(found.values()), axis=1) for found in blocks)

    def fold(
        self,
        kernel: Kernel,
        outputs: Outputs,
        duals: Duals,
        rows: Vectors = (),
        columns: Vectors = (),
    ) -> Vectors:
        lifted = partial(_lift_tile, kernel, len(rows))
        vectors = (duals.u, 1 / duals.width, *rows), (duals.v, *columns)
        # Threads hand over the interpreter's lock at every operation, so they need larger tiles.
        return self.scan(
            lifted, outputs, *vectors, _SCAN_TILE_FACTOR if self.wants_threads() else 1
        )

    def fill(self, kernel: Kernel, duals: Duals) -> Array:
        """The dense array of what ``kernel(s, costs)`` gives."""
        return self.matrix(partial(_lift_tile, kernel, 0), (duals.u, 1 / duals.width), (duals.v,))

    def matrix(
        self, kernel: Kernel | None = None, rows: Vectors = (), columns: Vectors = ()
    ) -> Array:
        """The dense array of what ``kernel(costs, *rows, *columns)`` gives, or of the costs."""
        tiles = self.map_tiles(kernel or _unchanged, rows, columns, 1)
        if not arrays.is_mutable(self.like) or arrays.any_tracked(self.like, *rows, *columns):
            strips = groupby(tiles, key=lambda tile: tile[0][ROWS])
            return _concat([_concat([x for _, (x,) in strip], 2) for _, strip in strips], 1)
        like = self.like
        dense = namespace(like).empty(self.shape, dtype=like.dtype, device=arrays.device(like))
        for (top, left), (x,) in tiles:
            dense[:, top : top + x.shape[1], left : left + x.shape[2]] = x
        return dense

    def select(
        self, test: Callable[..., Array], rows: Vectors, columns: Vectors, limit: float
    ) -> Pairs | None:
        """The pairs that pass ``test(costs, *rows, *columns)``, or None if over `limit` do."""
        parts, count = [], 0
        choose = partial(_select_tile, test)
        for corner, found in self.map_tiles(choose, rows, columns):
            parts.append(placed(Pairs(*found), corner, self.shape))
            count += len(parts[-1])
            if count > limit:
                return None
        return join(parts)

    def map_tiles(
        self,
        function: Callable[..., Any],
        rows: Vectors = (),
        columns: Vectors = (),
        factor: int = _SCAN_TILE_FACTOR,
    ) -> Iterator[tuple[tuple[int, int], Any]]:
        """Each tile's corner, and what `function` gives for its costs and its share of vectors."""

        def apply(operands: Any, vectors: Vectors) -> Any:
            return function(self.evaluate(operands), *vectors)

        def read(cell: tuple[slice, slice, Any]) -> tuple[tuple[int, int], Any]:
            r, c, operands = cell
            vectors = (
                *(cut(x, r)[:, :, None] for x in rows),
                *(cut(x, c)[:, None, :] for x in columns),
            )
            return (r.start, c.start), call(operands, vectors)

        tracked = arrays.any_tracked(self.like, *rows, *columns)
        call = partial(arrays.recomputed, apply) if tracked else apply
        arrays.keep_tiles_mapped()
        cells = self.cells(factor * arrays.tile_entries(self.like))
        shown = progress.over_tiles(cells, len(cells))
        if len(cells) >= _FEWEST_THREADED and self.wants_threads():
            return threaded_map(read, shown)
        return map(read, shown)


def below(costs: Array, u: Array, v: Array) -> Array:
    """The test for pairs that carry mass."""
    return costs - u < v


def nearest(reader: Tiled, potential: Array, side: int) -> Array:
    """For each point of `side`, the least of its costs less the other side's `potential`."""
    vectors = ((), (potential,)) if side == ROWS else ((potential,), ())
    return reader.scan(_less, (("min", side),), *vectors)[0]


def placed(pairs: Pairs, corner: tuple[int, int], shape: tuple[int, int, int]) -> Pairs:
    """The pairs of a tile, numbered as in the whole."""
    rows, columns = pairs.rows + corner[ROWS], pairs.columns + corner[COLUMNS]
    if shape[0] > 1:
        problems = pairs.rows // pairs.shape[1]
        rows += problems * (shape[1] - pairs.shape[1])
        columns += problems * (shape[2] - pairs.shape[2])
    return Pairs(rows, columns, pairs.costs, shape)


def cut(vector: Array, part: slice) -> Array:
    return vector if vector.shape[1] == 1 else vector[:, part]


def _concat(parts: list[Array], axis: int) -> Array:
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts, axis=axis)


def _unchanged(costs: Array) -> Vectors:
    return (costs,)


def _less(costs: Array, potential: Array) -> Vectors:
    return (costs - potential,)


def _lift_tile(
    kernel: Kernel, extra_rows: int, costs: Array, u: Array, scale: Array, *rest: Array
) -> Vectors:
    rows, (v, *columns) = rest[:extra_rows], rest[extra_rows:]
    s = u - costs
    s += v
    s = arrays.at_least(s, 0.0)
    s *= scale
    return kernel(s, costs, *rows, *columns)


def _reduce_tile(kernel: Kernel, outputs: Outputs, costs: Array, *vectors: Array) -> Vectors:
    how = [(operation, 2 - side) for operation, side in outputs]
    return arrays.reduce_each(kernel(costs, *vectors), how)


def _select_tile(test: Callable[..., Array], costs: Array, *vectors: Array) -> tuple[Any, ...]:
    batch, height, width = costs.shape
    chosen = arrays.find_few(test(costs, *vectors))
    rows = chosen // width
    columns = chosen - rows * width
    if batch > 1:
        columns += rows // height * width
    found = arrays.gather(namespace(costs).reshape(costs, (-1,)), chosen)
    return rows, columns, found, (batch, height, width)
