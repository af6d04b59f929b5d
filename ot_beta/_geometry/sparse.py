"""Sparse costs in coordinate (COO) form. Every other pair is forbidden."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

from .._backend.dispatch import Array, any_needs_gradient, is_numpy, namespace
from .._backend.ops import clip_min, find, gather, scatter, segment_max, segment_sum, spans
from .._backend.sizes import sizes_for
from .._backend.threads import threaded_map
from .._backend.transforms import checkpoint
from .base import ROWS, Duals, Geometry, Outputs, PairFn, Vectors, merge
from .tuning import FEWEST_THREADED


@dataclass(frozen=True, eq=False)
class SparseCost(Geometry):
    """`rows` and `columns` count through the whole batch, so it is one block-diagonal problem."""

    rows: Array
    columns: Array
    costs: Array
    shape: tuple[int, int, int]

    is_stored = False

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
        segment = segment_sum if operation == "sum" else segment_max
        reduced = segment(values, self.points(side), batch * size)
        return namespace(values).reshape(reduced, (batch, size))

    def lift(self, u: Array, v: Array) -> Array:
        """``u + v - costs``, rounded just as on tiles."""
        return self.spread(u, 0) - self.costs + self.spread(v, 1)

    def take(self, chosen: Array) -> "SparseCost":
        fields = self.rows, self.columns, self.costs
        rows, columns, costs = (gather(field, chosen) for field in fields)
        return SparseCost(rows, columns, costs, self.shape)

    def under(self, u: Array, v: Array) -> "SparseCost":
        """The pairs whose cost is under ``u + v``."""
        return join([part.take(find(part.lift(u, v) > 0)) for part in self.parts()])

    def pairs_below(self, u: Array, v: Array, limit: float = math.inf) -> "SparseCost | None":
        return pairs if len(pairs := self.under(u, v)) <= limit else None

    def support(self, duals: Duals) -> "SparseCost":
        return self.under(duals.u, duals.v)

    def as_sparse(self) -> "SparseCost":
        return self

    def repeated(self, count: int) -> None:
        return None

    def fill(self, pair_fn: PairFn, duals: Duals) -> Array:
        return self.dense(*pair_fn(self.s_at(duals), self.costs))

    def s_at(self, duals: Duals) -> Array:
        """Each pair's `s`."""
        lift = clip_min(self.lift(duals.u, duals.v), 0.0)
        return lift * self.spread(duals.scale, ROWS)

    def map_reduce(
        self,
        pair_fn: PairFn,
        outputs: Outputs,
        duals: Duals,
        rows: Vectors = (),
        columns: Vectors = (),
    ) -> Vectors:
        arguments = pair_fn, outputs, duals, rows, columns
        if any_needs_gradient(self.costs, *duals):
            return checkpoint(_map_reduce, self, *arguments)
        parts = self.parts()
        each = threaded_map if len(parts) >= FEWEST_THREADED and is_numpy(self.costs) else map
        return reduce(
            partial(_merge_all, outputs), each(lambda x: _map_reduce(x, *arguments), parts)
        )

    def parts(self) -> list["SparseCost"]:
        """Runs of pairs that fit the cache, but are not outweighed by their vectors."""
        batch, m, n = self.shape
        step = max(sizes_for(self.costs).tile // 2, batch * (m + n))
        if len(self) <= step:
            return [self]
        return [
            SparseCost(self.rows[k], self.columns[k], self.costs[k], self.shape)
            for k in spans(len(self), step)
        ]

    def indices(self) -> tuple[Array, Array, Array]:
        """Each pair's problem, row and column."""
        _, m, n = self.shape
        return self.rows // m, self.rows % m, self.columns % n

    def dense(self, values: Array) -> Array:
        batch, m, n = self.shape
        flat = scatter(values, self.rows * n + self.columns % n, batch * m * n)
        return namespace(values).reshape(flat, self.shape)


def _map_reduce(
    pairs: SparseCost,
    pair_fn: PairFn,
    outputs: Outputs,
    duals: Duals,
    rows: Vectors,
    columns: Vectors,
) -> Vectors:
    spread = [pairs.spread(x, side) for side, group in enumerate((rows, columns)) for x in group]
    terms = pair_fn(pairs.s_at(duals), pairs.costs, *spread)
    return tuple(pairs.collect(x, *output) for x, output in zip(terms, outputs, strict=True))


def _merge_all(outputs: Outputs, first: Vectors, second: Vectors) -> Vectors:
    return tuple(merge(kind, x, y) for (kind, _), x, y in zip(outputs, first, second, strict=True))


def join(parts: Sequence[SparseCost]) -> SparseCost:
    if len(parts) == 1:
        return parts[0]
    concat = namespace(parts[0].costs).concat
    return SparseCost(
        concat([part.rows for part in parts]),
        concat([part.columns for part in parts]),
        concat([part.costs for part in parts]),
        parts[0].shape,
    )
