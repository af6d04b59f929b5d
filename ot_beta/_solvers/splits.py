"""The cost of transport between the two parts of many splits of one pool of points."""

from collections.abc import Iterable

import numpy as np

from .._backend.conversion import convert
from .._backend.dispatch import Array
from .._backend.ops import gather
from .._geometry.base import COLUMNS, ROWS, FullGeometry
from .coupling import solve_converged
from .problem import Options, Problem
from .solution import Solution
from .tuning import SPLIT_TOLERANCE


def split_costs(
    pooled: FullGeometry, problem: Problem, trial: np.ndarray, orders: Iterable[np.ndarray]
) -> tuple[np.ndarray, int]:
    """The cost for each order, whose first points are the rows; and how many did not converge.

    The reg and the start must favour no split, so they come from the pool and one `trial` order.
    """
    like, pooled = problem.a.weights, pooled.compact()

    def solved(order: np.ndarray, reg: Array | None = None, start: Array | None = None) -> Solution:
        parts = np.split(order, [like.shape[1]])
        rows, columns = (convert(np.sort(x), like, keep_dtype=True) for x in parts)
        geom = pooled.subset(rows, ROWS).subset(columns, COLUMNS).compact()
        warm = None if start is None else (gather(start, rows, 1), gather(start, columns, 1))
        return solve_converged(geom, problem, Options(reg, None, SPLIT_TOLERANCE, warm=warm))

    reg, start = solved(trial).reg, pooled.neighbours(2, (ROWS,))[0].costs[:, :, 1] / 2
    solutions = (solved(order, reg, start) for order in orders)
    costs, endings = np.array([(float(x.value[0, 0]), float(x.ending[0, 0])) for x in solutions]).T
    return costs, int(np.count_nonzero(endings))
