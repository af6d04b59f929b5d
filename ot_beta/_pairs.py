"""A reader for a list of pairs, in which every other pair is forbidden."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

from . import _arrays as arrays
from ._arrays import Array, gather, namespace
from ._potential import ROWS, Duals
from ._reader import Kernel, Outputs, Reader, Vectors, merge, spans


@dataclass(frozen=True, eq=False)
class Pairs(Reader):
    """`rows` and `columns` count through the whole batch, so it is one block-diagonal problem."""

    rows: Array
    columns: Array
    costs: Array
    shape: tuple[int, int, int]

    def __len__(self) -> int:
        return self.costs.shape[0]

    def points(self, side: int) -> Array:
        return self.rows if side == ROWS else self.columns

    def spread(self, vector: Array, side: int) -> Array:
        """Each pair's entry of a vector that has one for each point, or for each problem."""
        flat = namespace(vector).reshape(vector, (-1,))
        if vector.shape[1] > 1:
            return gather(flat, self.points(side))
        return flat if self.shape[0] == 1 else gather(flat, self.rows // self.shape[1])

    def collect(self, values: Array, operation: str, side: int) -> Array:
        batch, size = self.shape[0], self.shape[1 + side]
        segment = arrays.segment_sum if operation == "sum" else arrays.segment_max
        reduced = segment(values, self.points(side), batch * size)
        return namespace(values).reshape(reduced, (batch, size))

    def lift(self, u: Array, v: Array) -> Array:
        """``u + v - costs``, rounded just as on tiles."""
        return self.spread(u, 0) - self.costs + self.spread(v, 1)

    def take(self, chosen: Array) -> "Pairs":
        fields = self.rows, self.columns, self.costs
        rows, columns, costs = (gather(field, chosen) for field in fields)
        return Pairs(rows, columns, costs, self.shape)

    def under(self, u: Array, v: Array) -> "Pairs":
        """The pairs whose cost is under ``u + v``."""
        return join([part.take(arrays.find(part.lift(u, v) > 0)) for part in self._parts()])

    def heights(self, duals: Duals) -> Array:
        """Each pair's `s`."""
        lift = arrays.at_least(self.lift(duals.u, duals.v), 0.0)
        return lift * self.spread(1 / duals.width, ROWS)

    def fold(
        self,
        kernel: Kernel,
        outputs: Outputs,
        duals: Duals,
        rows: Vectors = (),
        columns: Vectors = (),
    ) -> Vectors:
        arguments = kernel, outputs, duals, rows, columns
        if arrays.any_tracked(self.costs, *duals):
            return arrays.recomputed(_fold, self, *arguments)
        found = (_fold(part, *arguments) for part in self._parts())
        return reduce(partial(_merge_all, outputs), found)

    def _parts(self) -> list["Pairs"]:
        """Runs of pairs that fit the cache, but are not outweighed by their vectors."""
        batch, m, n = self.shape
        step = max(arrays.tile_entries(self.costs) // 2, batch * (m + n))
        if len(self) <= step:
            return [self]
        return [
            Pairs(self.rows[k], self.columns[k], self.costs[k], self.shape)
            for k in spans(len(self), step)
        ]

    def indices(self) -> tuple[Array, Array, Array]:
        """Each pair's problem, row and column."""
        _, m, n = self.shape
        return self.rows // m, self.rows % m, self.columns % n

    def dense(self, values: Array) -> Array:
        batch, m, n = self.shape
        flat = arrays.scatter(values, self.rows * n + self.columns % n, batch * m * n)
        return namespace(values).reshape(flat, self.shape)


def _fold(
    pairs: Pairs, kernel: Kernel, outputs: Outputs, duals: Duals, rows: Vectors, columns: Vectors
) -> Vectors:
    spread = [pairs.spread(x, side) for side, group in enumerate((rows, columns)) for x in group]
    terms = kernel(pairs.heights(duals), pairs.costs, *spread)
    return tuple(pairs.collect(x, *output) for x, output in zip(terms, outputs, strict=True))


def _merge_all(outputs: Outputs, first: Vectors, second: Vectors) -> Vectors:
    return tuple(merge(kind, x, y) for (kind, _), x, y in zip(outputs, first, second, strict=True))


def join(parts: Sequence[Pairs]) -> Pairs:
    if len(parts) == 1:
        return parts[0]
    concat = namespace(parts[0].costs).concat
    return Pairs(
        concat([part.rows for part in parts]),
        concat([part.columns for part in parts]),
        concat([part.costs for part in parts]),
        parts[0].shape,
    )
