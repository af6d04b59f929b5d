"""Costs that are stored as a matrix."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .._backend.dispatch import (
    Array,
    is_column_major,
    is_fused,
    is_numpy,
    is_on_accelerator,
    namespace,
)
from .._backend.ops import arange, gather, spans, split_rows
from .._backend.sizes import sizes_for
from .._backend.transforms import compiled
from .base import ROWS, Duals, Result
from .full import FullGeometry, Points
from .grouping import first_copies

if TYPE_CHECKING:
    from .clouds import PointCloud


@dataclass(frozen=True, eq=False)
class DenseCost(FullGeometry):
    """A stack of cost matrices, or some `rows` and `columns` of it."""

    costs: Array
    rows: Array | None = None
    columns: Array | None = None
    source: "PointCloud | None" = None
    """The points that the costs were computed from, if they are known."""

    is_stored = is_cheap_to_search = True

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

    def cells(self, entries: int) -> Sequence[tuple[slice, slice, Any]]:
        batch, m, n = self.shape
        if batch * m * n <= entries:
            return [(slice(0, m), slice(0, n), (self.costs, self.rows))]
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

    def fill(self, duals: Duals | None = None, exponent: float = 1) -> Array:
        return self.costs if duals is None and self._is_whole else super().fill(duals, exponent)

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

    @property
    def points(self) -> Points | None:
        return self.source

    def duplicates(self, weights: Array, side: int) -> Array | None:
        if not self._is_one_whole_matrix_on_host():
            return None
        return first_copies(self.costs[0] if side == ROWS else self.costs[0].T, weights)

    def on_a_line(self) -> tuple[Array, Array] | None:
        return None if self.source is None else self.source.on_a_line()

    def compact(self) -> "DenseCost":
        small = math.prod(self.shape) <= sizes_for(self.costs).single_tile
        return DenseCost(self.fill()) if small and not self._is_whole else self

    def repeated(self, count: int) -> "DenseCost | None":
        """The batch `count` times over, if reading that takes hardly longer than reading this."""
        xp, (batch, m, n) = namespace(self.costs), self.shape
        if not is_on_accelerator(self.costs) or count * batch * m * n > sizes_for(self.costs).tile:
            return None
        copies = xp.broadcast_to(self.fill(), (count, batch, m, n))
        return DenseCost(xp.reshape(copies, (count * batch, m, n)))

    def _is_one_whole_matrix_on_host(self) -> bool:
        return self._is_whole and is_numpy(self.costs) and self.shape[0] == 1

    def wants_threads(self) -> bool:
        return is_numpy(self.costs)

    def run(self, stage: Callable[..., Result], *arguments: Any) -> Result:
        return (
            compiled(stage, self, *arguments) if is_fused(self.costs) else stage(self, *arguments)
        )
