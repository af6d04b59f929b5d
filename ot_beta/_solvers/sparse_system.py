"""Newton's system for sparse costs on the host, by SciPy's sparse matrices.

With the sign of one side flipped the system is a graph Laplacian. Its slow modes move whole sets of
strongly connected points, so the preconditioner is an additive multigrid on such aggregates.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._backend.dispatch import Array, rounding
from .._backend.ops import find
from .._geometry.base import ROWS
from .._geometry.sparse import SparseCost
from .problem import joined, parted
from .tuning import (
    FEWEST_GROUPS,
    GROUPING_OVERHEAD,
    LEAST_DIAGONAL,
    MESH_GROWTH,
    MOST_GROUPS,
    PLAIN_CG_STEPS,
    STEP_OVERHEAD,
)

Linear = Callable[[np.ndarray], np.ndarray]


class SparseSystem:
    def __init__(self, pairs: SparseCost, edges: np.ndarray) -> None:
        self.batch, self.m, self.n = pairs.shape
        used = find(edges > 0)
        self.rows, self.columns, self.edges = pairs.rows[used], pairs.columns[used], edges[used]
        shape = self.batch * self.m, self.batch * self.n
        ends = self.rows.astype(np.int32), self.columns.astype(np.int32)
        entries = coo_array((self.edges, ends), shape)
        entries.has_canonical_format = (
            True  # Else each row would be sorted, which no product needs.
        )
        self.matrix = entries.tocsr()
        self.transposed = self.matrix.T

    def times(self, x: np.ndarray, side: int) -> np.ndarray:
        matrix = self.matrix if side == ROWS else self.transposed
        return (matrix @ x.ravel()).reshape(self.batch, -1)

    def solve(
        self, free: Array, diagonal: Array, right: Array, precision: Any, steps: int
    ) -> Array:
        if self.batch > 1:
            return self._solve_each(free, diagonal, right, precision, steps)
        (free_rows, free_columns), (row_sums, column_sums), (first, second) = (
            parted(x[0], self.m) for x in (free, diagonal, right)
        )
        inverse, matrix, transposed = free_rows / row_sums, self.matrix, self.transposed
        # The rows are eliminated, which takes this much off the columns' diagonal.
        taken = np.bincount(self.columns, inverse.take(self.rows) * self.edges * self.edges, self.n)
        scale = free_columns / np.maximum(column_sums - taken, LEAST_DIAGONAL * column_sums)

        def multiply(y: np.ndarray) -> np.ndarray:
            return column_sums * y - transposed @ (inverse * (matrix @ y))

        residual = second - transposed @ (inverse * first)
        unit = np.abs(scale * residual).max() or 1.0
        y, residual = np.zeros_like(residual), residual / unit
        enough = float(np.max(precision)) ** 2 * (residual @ (scale * residual))
        run = partial(_conjugate_gradients, multiply, scale, y, residual, enough)
        if not run(PLAIN_CG_STEPS + GROUPING_OVERHEAD // (len(self.edges) + STEP_OVERHEAD)):
            correct = self._coarse_correction(free_rows, free_columns, row_sums, column_sums)
            run(steps, lambda r: free_columns * correct(free_columns * r))
        y *= unit
        return joined((inverse * (first - matrix @ y), y))[None]

    def _solve_each(
        self, free: Array, diagonal: Array, right: Array, precision: Any, steps: int
    ) -> Array:
        """The problems of a batch may differ in scale, and each is to go as it would alone."""
        m, n, solved = self.m, self.n, []
        for k in range(self.batch):
            own = find(self.rows // m == k)
            edges = self.edges[own]
            system = SparseSystem(
                SparseCost(self.rows[own] % m, self.columns[own] % n, edges, (1, m, n)), edges
            )
            solved.append(
                system.solve(free[k, None], diagonal[k, None], right[k, None], precision, steps)
            )
        return np.concatenate(solved)

    def _coarse_correction(
        self,
        free_rows: np.ndarray,
        free_columns: np.ndarray,
        row_sums: np.ndarray,
        column_sums: np.ndarray,
    ) -> Linear:
        """From the columns' residuals to the moves of their aggregates, summed over the scales."""
        m, n = len(row_sums), len(column_sums)
        movable = free_rows[self.rows] & free_columns[self.columns]
        degrees = np.r_[
            free_columns * (self.transposed @ free_rows), free_rows * (self.matrix @ free_columns)
        ]
        used = find(movable)
        first, second, edges = self.columns[used], self.rows[used] + n, self.edges[used]
        sums = np.r_[column_sums, row_sums]
        # What holds a point in place besides its edges: the damping, and points that are not free.
        anchors = np.maximum(sums - degrees, rounding(sums) * sums)
        levels: list[tuple[np.ndarray, np.ndarray]] = []
        size = m + n
        while True:
            count, aggregates = _aggregates(first, second, edges, size)
            first, second = aggregates[first], aggregates[second]
            across = find(first != second)
            first, second, before = first[across], second[across], len(edges) / size
            ends = np.minimum(first, second), np.maximum(first, second)
            merged = csr_array((edges[across], ends), (count, count)).tocoo()
            (first, second), edges = merged.coords, merged.data
            anchors = np.bincount(aggregates, anchors, count)
            sums = anchors + np.bincount(first, edges, count) + np.bincount(second, edges, count)
            levels.append((aggregates[:n] if not levels else aggregates, 1 / sums))
            mesh = len(levels) > 1 and len(edges) / count < MESH_GROWTH * before
            if count <= (MOST_GROUPS if mesh else FEWEST_GROUPS) or len(edges) < count / 2:
                break
            size = count
        laplacian = (diags_array(sums * (1 + 8 * rounding(sums))) - merged - merged.T).tocsc()
        factors = splu(laplacian, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

        def correct(residual: np.ndarray, depth: int = 0) -> np.ndarray:
            aggregates, inverse = levels[depth]
            summed = np.bincount(aggregates, residual, len(inverse))
            if depth + 1 == len(levels):
                return factors.solve(summed)[aggregates]
            return (inverse * summed + correct(summed, depth + 1))[aggregates]

        return correct


def _conjugate_gradients(
    multiply: Linear,
    inverse: np.ndarray,
    x: np.ndarray,
    residual: np.ndarray,
    enough: float,
    steps: int,
    correct: Linear | None = None,
) -> bool:
    """Improve `x` and its `residual` in place, and say whether that is small `enough`.

    SciPy's own spends most of a small problem's time in its wrappers.
    """
    direction, last = np.zeros_like(x), 1.0
    for _ in range(steps):
        turned = inverse * residual
        if not (size := residual.dot(turned)) > enough:
            return True
        if correct is not None:
            size = residual.dot(turned := turned + correct(residual))
        direction, last = turned + size / last * direction, size
        product = multiply(direction)
        length = size / direction.dot(product)
        x += length * direction
        residual -= length * product
    return False


def _aggregates(
    first: np.ndarray, second: np.ndarray, edges: np.ndarray, size: int
) -> tuple[int, np.ndarray]:
    """The connected components of the graph of each point's heaviest edge."""
    strongest = np.zeros(size)
    np.maximum.at(strongest, first, edges)
    np.maximum.at(strongest, second, edges)
    chosen = find((edges == strongest[first]) | (edges == strongest[second]))
    graph = coo_array((edges[chosen], (first[chosen], second[chosen])), (size, size))
    return connected_components(graph, directed=False)
