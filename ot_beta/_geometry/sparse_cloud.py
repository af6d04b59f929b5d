"""Costs between the rows of two SciPy sparse matrices, which are never made dense."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array, diags_array

from .._backend.conversion import convert
from .._backend.dispatch import Array, rounding
from .._backend.ops import spans
from .._backend.sizes import sizes_for
from .base import COLUMNS, ROWS
from .metrics import MetricKind
from .tiled import Tiled

SPARSE_METRICS = ("sqeuclidean", "euclidean", "minkowski", "cosine")


@dataclass(frozen=True, eq=False)
class SparseCloud(Tiled):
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
        left, transposed, lengths = operands
        return self._costs((left @ transposed).toarray(), lengths + self.sides[COLUMNS][1])[None]

    def subset(self, indices: Array, side: int) -> Self:
        sides = list(self.sides)
        sides[side] = sides[side][0][indices], sides[side][1][indices]
        return replace(self, sides=(sides[ROWS], sides[COLUMNS]))

    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        (left, own), (right, other) = self.sides
        return self._costs(
            left[rows].multiply(right[columns]).sum(axis=1), own[rows] + other[columns]
        )

    def _costs(self, products: Array, lengths: Array) -> Array:
        squares = lengths - 2 * products
        squares[squares < 4 * rounding(squares) * lengths] = 0
        if self.kind == "cosine":
            return convert(squares / 2, self.like)
        return convert(squares if self.kind == "sqeuclidean" else np.sqrt(squares), self.like)


def sparse_cloud(kind: MetricKind, X_a: Any, X_b: Any) -> SparseCloud:
    sides = []
    for cloud in (X_a, X_b):
        rows = csr_array(cloud, dtype=float)
        lengths = rows.multiply(rows).sum(axis=1)
        if kind == "cosine":  # A point of no length has no direction: its NaN costs are reported.
            rows, lengths = diags_array(lengths**-0.5) @ rows, lengths / lengths
        sides.append((rows, lengths))
    return SparseCloud(kind, (sides[ROWS], sides[COLUMNS]), np.empty(0, X_a.dtype))
