"""Costs from points: dense ones, which a compiler may read, and sparse ones."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from .._backend.conversion import convert
from .._backend.dispatch import Array, is_numpy, namespace, needs_gradient, rounding
from .._backend.ops import arange, gather, spans
from .._backend.ordering import take_rows
from .._backend.sizes import sizes_for
from .._backend.transforms import checkpoint, compiled, scan_strips
from .base import COLUMNS, ROWS, Result, Vectors
from .dense import DenseCost
from .full import FullGeometry, Points
from .grouping import first_copies
from .metrics import COORDINATEWISE, EUCLIDEAN, Metric, MetricKind, degree_of
from .passes import BySide, Pass, Reduction


@dataclass(frozen=True, eq=False)
class PointCloud(FullGeometry):
    """The costs between two clouds, each in the form that `metric` prepares."""

    metric: Metric
    left: Array
    right: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, self.left.shape[0], self.right.shape[0]

    @property
    def like(self) -> Array:
        return self.right if needs_gradient(self.right) else self.left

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

    @property
    def points(self) -> Points | None:
        return None if callable(self.metric.kind) else self  # It may not take one side twice.

    def own_costs(self, side: int, indices: Array) -> FullGeometry:
        own = (self.left, self.right)[side]
        left = self.metric.moved(own, side, ROWS)
        right = self.metric.moved(take_rows(own, indices), side, COLUMNS)
        if own.ndim == 3:
            return DenseCost(self.metric.between(left, right))
        return replace(self, left=left, right=right)

    def points_at(self, indices: Array, side: int) -> Array:
        points = self.metric.columns(take_rows((self.left, self.right)[side], indices))
        return points if points.ndim == 3 else points[None, ...]

    @property
    def degree(self) -> int:
        return degree_of(self.metric.kind)

    def duplicates(self, weights: Array, side: int) -> Array | None:
        return first_copies((self.left, self.right)[side], weights) if is_numpy(weights) else None

    def on_a_line(self) -> tuple[Array, Array] | None:
        is_distance = self.metric.kind in EUCLIDEAN + COORDINATEWISE
        if not is_distance or self.metric.columns(self.left).shape[1:] != (1,):
            return None
        x, y = (
            self.metric.coordinates(self.left, ROWS),
            self.metric.coordinates(self.right, COLUMNS),
        )
        return (x[:, 0], y[:, 0]) if is_numpy(x) else None

    def compact(self) -> FullGeometry:
        small = math.prod(self.shape) <= sizes_for(self.left).single_tile
        return DenseCost(self.evaluate((self.left, self.right))) if small else self

    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        xp = namespace(self.left)
        step = max(1, sizes_for(self.left).single_tile // self.left.shape[1])
        paired = partial(checkpoint, _paired, has_parameters=self.has_parameters)
        parts = spans(rows.shape[0], step) or [slice(0, 0)]
        return xp.concat([paired(self, rows[k], columns[k])[0] for k in parts])


def _paired(points: PointCloud, rows: Array, columns: Array) -> tuple[Array]:
    return (points.metric.paired(gather(points.left, rows), gather(points.right, columns)),)


@dataclass(frozen=True, eq=False)
class CompiledCloud(PointCloud):
    def run(self, stage: Callable[..., Result], *arguments: Any) -> Result:
        return (
            stage(self, *arguments)
            if callable(self.metric.kind)
            else compiled(stage, self, *arguments)
        )

    def walk(self, task: Pass, rows: Vectors, columns: Vectors, factor: int) -> Any:
        if not isinstance(task, Reduction):  # Its parts have no fixed size.
            return super().walk(task, rows, columns, factor)
        xp, (_, m, n) = namespace(self.left), self.shape
        zero = arange(1, self.left)  # It gives the indices of every strip one type.

        def read(start: Array, strip: Sequence[Array]) -> BySide:
            down = tuple(x[None, :, None] for x in strip[1:])
            across = tuple(x[:, None, :] for x in columns)
            part = task.read(self.evaluate((strip[0], self.right)), down, across)
            return part[ROWS], task.moved(part[COLUMNS], start + zero)

        arrays = [self.left, *(xp.broadcast_to(x[0], (m,)) for x in rows)]
        height = max(1, sizes_for(self.left).tile // n)
        return scan_strips(read, partial(task.merge, COLUMNS), arrays, height)


SPARSE_METRICS = ("sqeuclidean", "euclidean", "minkowski", "cosine")


@dataclass(frozen=True, eq=False)
class SparseCloud(FullGeometry):
    """Each side is its rows, and their squared lengths."""

    kind: MetricKind
    sides: tuple[tuple[csr_array, Array], tuple[csr_array, Array]]
    empty: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, self.sides[ROWS][0].shape[0], self.sides[COLUMNS][0].shape[0]

    @property
    def like(self) -> Array:
        return self.empty

    def cells(self, entries: int) -> Sequence[tuple[slice, slice, Any]]:
        (left, lengths), (right, _) = self.sides
        _, m, n = self.shape
        transposed = right.T.tocsr()
        strips = spans(m, max(1, min(entries, sizes_for(self.like).single_tile) // n))
        return [(r, slice(0, n), (left[r], transposed, lengths[r, None])) for r in strips]

    def evaluate(self, operands: Any) -> Array:
        (left, transposed, lengths), (right, others) = operands, self.sides[COLUMNS]
        squares = lengths + others - 2 * (left @ transposed).toarray()
        # Where the product has lost half of its digits, the differences are taken.
        rows, columns = np.nonzero(squares < math.sqrt(rounding(squares)) * lengths)
        squares[rows, columns] = _paired_squares(left, right, rows, columns)
        return self._costs(squares)[None]

    def subset(self, indices: Array, side: int) -> Self:
        sides = list(self.sides)
        sides[side] = sides[side][0][indices], sides[side][1][indices]
        return replace(self, sides=(sides[ROWS], sides[COLUMNS]))

    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        (left, _), (right, _) = self.sides
        return self._costs(_paired_squares(left, right, rows, columns))

    @property
    def points(self) -> Points:
        return self

    def points_at(self, indices: Array, side: int) -> None:
        return None

    def own_costs(self, side: int, indices: Array) -> Self:
        return replace(self, sides=(self.sides[side],) * 2).subset(indices[0], COLUMNS)

    @property
    def degree(self) -> int:
        return degree_of(self.kind)

    def _costs(self, squares: Array) -> Array:
        if self.kind == "cosine":
            return convert(squares / 2, self.like)
        return convert(squares if self.kind == "sqeuclidean" else np.sqrt(squares), self.like)


def sparse_cloud(kind: MetricKind, X_a: Any, X_b: Any) -> SparseCloud:
    clouds = [csr_array(x, dtype=float) for x in (X_a, X_b)]
    norms = [_squared_lengths(x) for x in clouds]
    if kind == "cosine":
        clouds = [diags_array(x**-0.5) @ rows for x, rows in zip(norms, clouds, strict=True)]
    # A column that most rows have is centred. That saves digits, and at most doubles its entries.
    pooled = vstack(clouds, "csr")
    used, counts = np.unique(pooled.indices, return_counts=True)
    dense = used[2 * counts > pooled.shape[0]]
    medians = np.median(pooled[:, dense].toarray(), axis=0)
    centre = csr_array((medians, (0 * dense, dense)), (1, pooled.shape[1]))
    sides = []
    for rows, norm in zip(clouds, norms, strict=True):
        rows = rows - centre[np.zeros(rows.shape[0], int)]
        # A point of no length has no direction: its NaN costs are reported.
        sides.append((rows, _squared_lengths(rows) + (0 / norm if kind == "cosine" else 0)))
    return SparseCloud(kind, (sides[ROWS], sides[COLUMNS]), np.empty(0, X_a.dtype))


def _squared_lengths(rows: csr_array) -> Array:
    return rows.multiply(rows).sum(axis=1)


def _paired_squares(left: csr_array, right: csr_array, rows: Array, columns: Array) -> Array:
    entries = 1 + left.nnz // left.shape[0] + right.nnz // right.shape[0]
    parts = spans(len(rows), max(1, sizes_for(rows).differences // entries))
    return np.concatenate(
        [[], *(_squared_lengths(left[rows[k]] - right[columns[k]]) for k in parts)]
    )
