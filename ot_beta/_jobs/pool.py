"""Several samples as one geometry, between whose parts a job solves many times."""

from collections.abc import Sequence

import numpy as np

from .._backend.conversion import convert, to_host
from .._backend.dispatch import Array
from .._backend.ops import full, stacked_rows
from .._engine import Inputs, transport
from .._engine.settings import Settings
from .._geometry.base import COLUMNS, ROWS
from .._geometry.full import FullGeometry
from .._rejection.flags import Reason, marked
from .._rejection.shared import doubted
from .._solvers.problem import Pair
from .._solvers.solution import Solution

_SAMPLED = 64  # So many outliers, and so many of the other points, stand for the rest.


class Pool:
    """The costs among the `samples`, which are numbered one after another."""

    def __init__(self, fixed: Inputs, samples: Sequence[Array], like: Array) -> None:
        """The metric, and any scale that it learns, are those of the inputs `fixed`."""
        self.points, self.like = stacked_rows(samples), fixed.a
        pooled = fixed._replace(data=(self.points, self.points), reference=fixed.data)
        self.geom = pooled.read(like).compact()

    def between(self, rows: np.ndarray, columns: np.ndarray) -> FullGeometry:
        rows, columns = (convert(x, self.like, keep_dtype=True) for x in (rows, columns))
        geom = self.geom.subset(rows, ROWS).subset(columns, COLUMNS)
        return geom if geom.on_a_line() else geom.compact()

    def uniform(self, *parts: np.ndarray) -> list[Array]:
        return [full((1, len(x)), 1 / len(x), self.like) for x in parts]

    def solve(
        self, rows: np.ndarray, columns: np.ndarray, settings: Settings, warm: Pair | None = None
    ) -> Solution:
        a, b = self.uniform(rows, columns)
        return transport(self.between(rows, columns), a, b, settings, warm=warm).solution

    def compact_share(self, points: np.ndarray, is_outlier: np.ndarray) -> float:
        """The share of these `points` that went as a compact group, or 0 if that is small."""
        some, others = (
            x[:: 1 + len(x) // _SAMPLED] for x in (np.flatnonzero(is_outlier), points[~is_outlier])
        )

        def relative() -> np.ndarray:
            within, across = (
                to_host(self.between(points[some], x).fill())[0] for x in (points[some], others)
            )
            return within / np.median(across, axis=1, keepdims=True)

        weights = np.full(len(points), 1 / len(points))
        return doubted(marked(is_outlier, Reason.FAR), weights, some, relative)[1]
