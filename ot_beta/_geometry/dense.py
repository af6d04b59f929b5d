"""Costs that are stored as a matrix."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .._backend.dispatch import (
    Array,
    is_column_major,
    is_fused,
    is_numpy,
    is_on_accelerator,
    namespace,
)
from .._backend.ops import arange, gather, spans, split_rows
from .._backend.power_sums import has_kernel, power_sums
from .._backend.sizes import sizes_for
from .._backend.transforms import compiled
from .base import ROWS, Duals, PairFn, Result, Vectors
from .full import FullGeometry
from .grouping import embedded, first_copies
from .tiled import Tiled


@dataclass(frozen=True, eq=False)
class DenseCost(Tiled):
    """A stack of cost matrices, or some `rows` and `columns` of it."""

    costs: Array
    rows: Array | None = None
    columns: Array | None = None
    source: FullGeometry | None = None
    """The points that the costs were computed from, if they are known."""

    @property
    def shape(self) -> tuple[int, int, int]:
        batch, m, n = self.costs.shape
        return (
            batch,
            m if self.rows is None else self.rows.shape[0],
            n if self.columns is None else self.columns.shape[0],
        )

    @property
    def like(self) -> Array:
        return self.costs

    @property
    def is_stored(self) -> bool:
        return True

    def cells(self, entries: int) -> Sequence[tuple[slice, slice, Any]]:
        batch, m, n = self.shape
        if is_column_major(self.costs) and self._is_whole:
            strips = spans(n, max(1, entries // (batch * m)))
            return [(slice(0, m), c, (self.costs[:, :, c], None)) for c in strips]
        height = m if is_fused(self.costs) else max(1, entries // (batch * n))
        strips = spans(m, height)
        if self.rows is not None:
            return [(r, slice(0, n), (self.costs, self.rows[r])) for r in strips]
        views = zip(strips, split_rows(self.costs, height), strict=True)
        return [(r, slice(0, n), (view, None)) for r, view in views]

    def evaluate(self, operands: Any) -> Array:
        tile, rows = operands
        if rows is not None and self.columns is not None:
            problems = arange(tile.shape[0], tile)[:, None, None]
            return tile[problems, rows[:, None], self.columns]
        if rows is not None:
            return gather(tile, rows, axis=1)
        return tile if self.columns is None else gather(tile, self.columns, axis=2)

    def matrix(
        self, pair_fn: PairFn | None = None, rows: Vectors = (), columns: Vectors = ()
    ) -> Array:
        if pair_fn is None and not (rows or columns) and self._is_whole:
            return self.costs
        return super().matrix(pair_fn, rows, columns)

    def power_sums(self, p: float, duals: Duals, side: int) -> Vectors:
        """On a small matrix, cutting tiles would take half as long as Numba's kernel does."""
        is_small = self._is_whole and math.prod(self.shape) <= sizes_for(self.costs).single_tile
        if not (is_small and has_kernel(self.costs)):
            return super().power_sums(p, duals, side)
        u, scale, v = duals.u[:, :, None], duals.scale[:, :, None], duals.v[:, None, :]
        return tuple(x.squeeze(2 - side) for x in power_sums(self.costs, u, scale, v, p, 2 - side))

    @property
    def _is_whole(self) -> bool:
        return self.rows is None and self.columns is None

    def subset(self, indices: Array, side: int) -> "DenseCost":
        chosen = [self.rows, self.columns]
        chosen[side] = indices if chosen[side] is None else gather(chosen[side], indices)
        return DenseCost(self.costs, *chosen)

    def drawn(self, indices: Array, side: int) -> "DenseCost":
        batch, m, n = self.shape
        if batch == 1 and self._is_whole:
            return DenseCost(gather(self.costs, indices[0, :], axis=1 + side))
        problems = arange(batch, indices)[:, None, None]
        rows = indices[:, :, None] if side == ROWS else arange(m, indices)[None, :, None]
        columns = arange(n, indices)[None, None, :] if side == ROWS else indices[:, None, :]
        return DenseCost(self.costs_at(problems, rows, columns))

    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        rows = rows if self.rows is None else self.rows[rows]
        columns = columns if self.columns is None else self.columns[columns]
        return self.costs[problems, rows, columns]

    def own_costs(self, side: int, indices: Array) -> FullGeometry | None:
        return None if self.source is None else self.source.own_costs(side, indices)

    def points_at(self, indices: Array, side: int) -> Array | None:
        return None if self.source is None else self.source.points_at(indices, side)

    @property
    def degree(self) -> int:
        return 2 if self.source is None else self.source.degree

    def duplicates(self, weights: Array, side: int) -> Array | None:
        if not self._is_one_whole_matrix_on_host():
            return None
        return first_copies(self.costs[0] if side == ROWS else self.costs[0].T, weights)

    def coordinates(self) -> tuple[Array, Array] | None:
        return embedded(self) if is_numpy(self.costs) and self.shape[0] == 1 else None

    def on_a_line(self) -> tuple[Array, Array] | None:
        return None if self.source is None else self.source.on_a_line()

    def compact(self) -> "DenseCost":
        small = math.prod(self.shape) <= sizes_for(self.costs).single_tile
        return DenseCost(self.matrix()) if small and not self._is_whole else self

    def repeated(self, count: int) -> "DenseCost | None":
        xp, (batch, m, n) = namespace(self.costs), self.shape
        if not is_on_accelerator(self.costs) or count * batch * m * n > sizes_for(self.costs).tile:
            return None
        copies = xp.broadcast_to(self.matrix(), (count, batch, m, n))
        return DenseCost(xp.reshape(copies, (count * batch, m, n)))

    def _is_one_whole_matrix_on_host(self) -> bool:
        return self._is_whole and is_numpy(self.costs) and self.shape[0] == 1

    def wants_threads(self) -> bool:
        return is_numpy(self.costs)

    def run(self, stage: Callable[..., Result], *arguments: Any) -> Result:
        return (
            compiled(stage, self, *arguments) if is_fused(self.costs) else stage(self, *arguments)
        )
