"""The readers for a matrix of costs, and for costs computed from points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from . import _arrays as arrays
from ._arrays import Array, gather, namespace
from ._metrics import Metric, MetricLike, fit_metric
from ._potential import COLUMNS, ROWS
from ._reader import Result, spans
from ._tiles import Tiled

# Point clouds with no more pairs than this make a single tile, which is computed once.
SINGLE_TILE = 2**21


@dataclass(frozen=True, eq=False)
class Dense(Tiled):
    """A stack of cost matrices, or some `rows` and `columns` of it."""

    costs: Array
    rows: Array | None = None
    columns: Array | None = None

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
        if arrays.is_column_major(self.costs) and self.rows is None and self.columns is None:
            strips = spans(n, max(1, entries // (batch * m)))
            return [(slice(0, m), c, (self.costs[:, :, c], None)) for c in strips]
        height = m if arrays.is_fused(self.costs) else max(1, entries // (batch * n))
        strips = spans(m, height)
        if self.rows is not None:
            return [(r, slice(0, n), (self.costs, self.rows[r])) for r in strips]
        views = zip(strips, arrays.split_rows(self.costs, height), strict=True)
        return [(r, slice(0, n), (view, None)) for r, view in views]

    def evaluate(self, operands: Any) -> Array:
        tile, rows = operands
        if rows is not None and self.columns is not None:
            problems = arrays.arange(tile.shape[0], tile)[:, None, None]
            return tile[problems, rows[:, None], self.columns]
        if rows is not None:
            return gather(tile, rows, axis=1)
        return tile if self.columns is None else gather(tile, self.columns, axis=2)

    def subset(self, indices: Array, side: int) -> "Dense":
        chosen = [self.rows, self.columns]
        chosen[side] = indices if chosen[side] is None else gather(chosen[side], indices)
        return Dense(self.costs, *chosen)

    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        return self.costs[problems, rows, columns]

    def wants_threads(self) -> bool:
        return arrays.is_numpy(self.costs)

    def run(self, stage: Callable[..., Result], *arguments: Any) -> Result:
        return arrays.compiled(stage, self, *arguments)


@dataclass(frozen=True, eq=False)
class Points(Tiled):
    """The costs between two clouds, each in the form that `metric` prepares."""

    metric: Metric
    left: Array
    right: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, self.left.shape[0], self.right.shape[0]

    @property
    def like(self) -> Array:
        return self.right if arrays.is_tracked(self.right) else self.left

    def cells(self, entries: int) -> Sequence[tuple[slice, slice, Any]]:
        _, m, n = self.shape
        # With many features the matrix product is the cost, and it needs large, square tiles.
        entries = max(entries, min(SINGLE_TILE, 2**13 * self.left.shape[1]))
        width = min(n, max(2 * int(entries**0.5), entries // m))
        rights = [(c, self.right[c, :]) for c in spans(n, width)]
        lefts = [(r, self.left[r, :]) for r in spans(m, max(1, entries // width))]
        return [(r, c, (left, right)) for r, left in lefts for c, right in rights]

    def evaluate(self, operands: Any) -> Array:
        return self.metric.between(*operands)[None, :, :]

    def subset(self, indices: Array, side: int) -> "Points":
        if side == ROWS:
            return Points(self.metric, gather(self.left, indices), self.right)
        return Points(self.metric, self.left, gather(self.right, indices))

    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        xp = namespace(self.left)
        step = max(1, SINGLE_TILE // self.left.shape[1])
        parts = spans(rows.shape[0], step) or [slice(0, 0)]
        return xp.concat([arrays.recomputed(_paired, self, rows[k], columns[k])[0] for k in parts])


def _paired(points: Points, rows: Array, columns: Array) -> tuple[Array]:
    return (points.metric.paired(gather(points.left, rows), gather(points.right, columns)),)


def read_points(
    kind: MetricLike, X_a: Array, X_b: Array, caller: Callable[[Array], Array] | None = None
) -> Tiled:
    """The reader that suits two checked clouds."""
    if arrays.is_distributed(X_a) or arrays.is_distributed(X_b):
        from ._distributed import distribute

        return distribute(kind, X_a, X_b)
    metric = replace(fit_metric(kind, X_a, X_b), caller=caller)
    points = Points(metric, metric.features(X_a, ROWS), metric.features(X_b, COLUMNS))
    if X_a.shape[0] * X_b.shape[0] <= SINGLE_TILE:
        return Dense(points.evaluate((points.left, points.right)))
    return points
