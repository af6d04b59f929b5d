"""Costs that are computed from points, a tile at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from .._backend.autodiff import checkpoint
from .._backend.dispatch import Array, is_numpy, is_tracked, namespace
from .._backend.ops import gather, spans
from .._backend.sizes import sizes_for
from .base import ROWS, FullGeometry
from .dense import DenseCost
from .grouping import first_copies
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

    @property
    def has_parameters(self) -> bool:
        return self.metric.has_parameters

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

    def subset(self, indices: Array, side: int) -> Self:
        if side == ROWS:
            return replace(self, left=gather(self.left, indices))
        return replace(self, right=gather(self.right, indices))

    def duplicates(self, weights: Array, side: int) -> Array | None:
        return first_copies((self.left, self.right)[side], weights) if is_numpy(weights) else None

    def compact(self) -> FullGeometry:
        small = math.prod(self.shape) <= sizes_for(self.left).single_tile
        return DenseCost(self.matrix()) if small else self

    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        xp = namespace(self.left)
        step = max(1, sizes_for(self.left).single_tile // self.left.shape[1])
        paired = partial(checkpoint, _paired, has_parameters=self.has_parameters)
        parts = spans(rows.shape[0], step) or [slice(0, 0)]
        return xp.concat([paired(self, rows[k], columns[k])[0] for k in parts])


def _paired(points: PointCloud, rows: Array, columns: Array) -> tuple[Array]:
    return (points.metric.paired(gather(points.left, rows), gather(points.right, columns)),)
