"""Newton's system for sparse costs on the host, by SciPy's sparse matrices.

With the sign of one side flipped the system is a graph Laplacian. Its slow modes move whole sets of
strongly connected points, so the preconditioner is an additive multigrid on such aggregates.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array, diags_array, triu
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._backend.dispatch import Array, rounding
from .._backend.ops import find
from .._geometry.base import ROWS
from .._geometry.sparse import SparseCost
from .problem import concatenate_sides, split_sides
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


def compressed(pairs: SparseCost, values: Callable[[SparseCost], np.ndarray]) -> csr_array:
    """The positive `values` of the pairs, a part at a time: fresh memory is slow to come by."""
    (batch, m, n), count = pairs.shape, 0
    rows, columns, entries = (np.empty(len(pairs), x) for x in (np.int32, np.int32, float))
    for part in pairs.parts():
        used = find((found := values(part)) > 0)
        span, count = slice(count, count + len(used)), count + len(used)
        rows[span], columns[span], entries[span] = part.rows[used], part.columns[used], found[used]
    matrix = coo_array((entries[:count], (rows[:count], columns[:count])), (batch * m, batch * n))
    matrix.has_canonical_format = True  # Else each row would be sorted, which no product needs.
    return matrix.tocsr()


class SparseSystem:
    def __init__(self, kernel: csr_array, batch: int = 1) -> None:
        self.matrix, self.transposed, self.batch = kernel, kernel.T, batch
        self.m, self.n = (size // batch for size in kernel.shape)

    def times(self, x: np.ndarray, side: int) -> np.ndarray:
        matrix = self.matrix if side == ROWS else self.transposed
        return (matrix @ x.ravel()).reshape(self.batch, -1)

    def solve(
        self, free: Array, diagonal: Array, right: Array, precision: Any, steps: int
    ) -> Array:
        if self.batch > 1:
            return self._solve_each(free, diagonal, right, precision, steps)
        (free_rows, free_columns), (row_sums, column_sums), (first, second) = (
            split_sides(x[0], self.m) for x in (free, diagonal, right)
        )
        inverse, matrix, transposed = free_rows / row_sums, self.matrix, self.transposed
        # The rows are eliminated, which takes this much off the columns' diagonal.
        squares = csc_array((matrix.data**2, matrix.indices, matrix.indptr), transposed.shape)
        left = column_sums - squares @ inverse
        scale = free_columns / np.maximum(left, LEAST_DIAGONAL * column_sums)
        del squares

        def multiply(y: np.ndarray) -> np.ndarray:
            return column_sums * y - transposed @ (inverse * (matrix @ y))

        residual = second - transposed @ (inverse * first)
        unit = np.abs(scale * residual).max() or 1.0
        y, residual = np.zeros_like(residual), residual / unit
        enough = float(np.max(precision)) ** 2 * (residual @ (scale * residual))
        run = partial(_conjugate_gradients, multiply, scale, y, residual, enough)
        if not run(PLAIN_CG_STEPS + GROUPING_OVERHEAD // (matrix.nnz + STEP_OVERHEAD)):
            correct = self._coarse_correction(free_rows, free_columns, row_sums, column_sums)
            run(steps, lambda r: free_columns * correct(free_columns * r))
        y *= unit
        return concatenate_sides((inverse * (first - matrix @ y), y))[None]

    def _solve_each(
        self, free: Array, diagonal: Array, right: Array, precision: Any, steps: int
    ) -> Array:
        """The problems of a batch may differ in scale, and each is to go as it would alone."""
        m, n, solved = self.m, self.n, []
        for k in range(self.batch):
            system = SparseSystem(self.matrix[k * m : (k + 1) * m, k * n : (k + 1) * n])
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
        matrix, n = self.matrix, self.n
        free, sums = np.r_[free_columns, free_rows], np.r_[column_sums, row_sums]
        # Each edge is held once. With the columns numbered first, nothing is copied.
        starts = np.pad(matrix.indptr, (n, 0))
        graph = csr_array((matrix.data, matrix.indices, starts), (len(free),) * 2)
        if not free.all():
            graph = (movable := diags_array(free * 1.0)) @ graph @ movable
        # What holds a point in place besides its edges: the damping, and points that are not free.
        anchors = np.maximum(sums - _degrees(graph), rounding(sums) * sums)
        levels: list[tuple[np.ndarray, np.ndarray]] = []
        while True:
            before, (count, aggregates) = graph.nnz / len(anchors), _aggregates(graph)
            points = np.arange(len(anchors) + 1, dtype=aggregates.dtype)
            members = csr_array((np.ones(len(anchors)), aggregates, points), (len(anchors), count))
            merged = members.T.tocsr() @ (graph @ members)
            graph, anchors = triu(merged + merged.T, 1, "csr"), np.bincount(aggregates, anchors)
            sums = anchors + _degrees(graph)
            levels.append((aggregates[:n] if not levels else aggregates, 1 / sums))
            mesh = len(levels) > 1 and graph.nnz / count < MESH_GROWTH * before
            if count <= (MOST_GROUPS if mesh else FEWEST_GROUPS) or graph.nnz < count / 2:
                break
        laplacian = (diags_array(sums * (1 + 8 * rounding(sums))) - graph - graph.T).tocsc()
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


def _degrees(graph: csr_array) -> np.ndarray:
    ones = np.ones(graph.shape[0])
    return graph @ ones + ones @ graph


def _aggregates(graph: csr_array) -> tuple[int, np.ndarray]:
    """The connected components of the graph of each point's heaviest edge."""
    edges, counts = graph.data, np.diff(graph.indptr)
    strongest = np.zeros(len(counts))
    strongest[counts > 0] = np.maximum.reduceat(edges, graph.indptr[:-1][counts > 0])
    np.maximum.at(strongest, graph.indices, edges)
    chosen = find((edges == strongest.repeat(counts)) | (edges == strongest[graph.indices]))
    starts = np.searchsorted(chosen, graph.indptr).astype(graph.indices.dtype)
    heaviest = csr_array((edges[chosen], graph.indices[chosen], starts), graph.shape)
    return connected_components(heaviest, directed=False)
