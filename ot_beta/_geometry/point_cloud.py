"""Costs that are computed from points, a tile at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._backend.autodiff import checkpoint
from .._backend.dispatch import Array, is_tracked, namespace
from .._backend.ops import gather, spans
from .._backend.sizes import sizes_for
from .base import ROWS
from .metrics import Metric
from .tiled import Tiled


@dataclass(frozen=True, eq=False)
class PointCloud(Tiled):
    """The costs between two clouds, each in the form that `metric` prepares."""

    metric: Metric
    left: Array
    right: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, self.left.shape[0], self.right.shape[0]

    @property
    def like(self) -> Array:
        return self.right if is_tracked(self.right) else self.left

    def cells(self, entries: int) -> Sequence[tuple[slice, slice, Any]]:
        _, m, n = self.shape
        sizes = sizes_for(self.left)
        entries = max(entries, min(sizes.single_tile, sizes.pairs_per_feature * self.left.shape[1]))
        width = min(n, max(2 * int(entries**0.5), entries // m))
        rights = [(c, self.right[c, :]) for c in spans(n, width)]
        lefts = [(r, self.left[r, :]) for r in spans(m, max(1, entries // width))]
        return [(r, c, (left, right)) for r, left in lefts for c, right in rights]

    def evaluate(self, operands: Any) -> Array:
        return self.metric.between(*operands)[None, :, :]

    def subset(self, indices: Array, side: int) -> "PointCloud":
        if side == ROWS:
            return PointCloud(self.metric, gather(self.left, indices), self.right)
        return PointCloud(self.metric, self.left, gather(self.right, indices))

    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        xp = namespace(self.left)
        step = max(1, sizes_for(self.left).single_tile // self.left.shape[1])
        parts = spans(rows.shape[0], step) or [slice(0, 0)]
        return xp.concat([checkpoint(_paired, self, rows[k], columns[k])[0] for k in parts])


def _paired(points: PointCloud, rows: Array, columns: Array) -> tuple[Array]:
    return (points.metric.paired(gather(points.left, rows), gather(points.right, columns)),)
