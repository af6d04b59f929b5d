"""The potential at which each column gets its weight, after a short run of Algorithm 1."""

import numpy as np

from .._backend.ops import ignore_fp_errors
from .._geometry.base import COLUMNS, Duals
from .._geometry.passes import Neighbours
from .._geometry.sparse import SparseCost
from .early_stop import iterate
from .newton import projection_step
from .problem import beta_regularizer, make_problem

_BAND = 0.25  # The most that a potential moves in one step.


@ignore_fp_errors()
def column_potentials(
    lists: Neighbours, counts: np.ndarray, beta: float, reg: float | None, iterations: int
) -> np.ndarray:
    """Each column may draw on the rows in its list. A row's weight is as its count."""
    rows, costs = lists
    m, n = len(counts), len(costs)
    pairs = SparseCost(
        rows.ravel(), np.repeat(np.arange(n), rows.shape[1]), costs.ravel(), (1, m, n)
    )
    a, b = counts[None] / counts.sum(), np.full((1, n), 1 / (n if iterations else m))
    problem = make_problem(beta_regularizer(beta), a, b)
    eps = _BAND / problem.b.cap[:, :1] if reg is None else np.full((1, 1), reg / (beta - 1))

    def projected(u: np.ndarray) -> Duals:
        v = (costs - u[0, rows]).min(axis=1) + eps * problem.b.cap
        for _ in range(3):
            sums = problem.regularizer.sums(pairs, Duals(u, v, eps), COLUMNS)
            v = v + eps * projection_step(problem.regularizer, problem.b, *sums)
        return Duals(u, v, eps)

    duals = projected(np.zeros((1, m)))
    for _ in range(iterations):
        duals = iterate(pairs, problem, duals, eps > 0)
    return projected(duals.u).v[0]
