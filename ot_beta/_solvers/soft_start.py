"""New starts under soft marginals, none of which may lower the dual objective. On the host.

Exact marginals fix the potentials only up to a constant in each component of the plan. Soft ones
fix that constant too, so a start that has it wrong can demand a mass that is out of all proportion.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .._backend.dispatch import Array
from .._backend.ops import weighted_total
from .._geometry.base import COLUMNS, ROWS, SIDES
from .._geometry.full import FullGeometry
from .problem import Iterate, Pair, Problem
from .soft import demand, saturated
from .start import near_c_transforms
from .tuning import LEVELLING_ROUNDS, SIMPLEX_PARTNERS


def is_higher_bound(problem: Problem, first: Pair, second: Pair) -> bool:
    """Whether the `first` feasible potentials bound the soft value higher, beyond rounding."""
    assert problem.softness is not None
    bounds = []
    for u, v in first, second:
        gains = map(saturated, problem.shifted(Iterate(u, v, 0.0, 0.0))[:2], problem.softness)
        bounds.append(np.sum(list(map(weighted_total, problem.weights, gains))))
    return bounds[0] > bounds[1] + 1e-12 * abs(bounds[1])


def from_coarse(geom: FullGeometry, problem: Problem, x: Iterate, lowest: Array) -> Iterate | None:
    """`x` with no demand out of bounds, or None if the least costs alone are a better start.

    They are where the penalties are so small that no mass travels as far as a coarse cell.
    """
    u, v = near_c_transforms(geom, problem, x[:2], x.eps, lowest)
    feasible = u - x.eps * problem.a.cap * problem.attenuation**problem.regularizer.q, v
    nearest = problem.or_unreachable(geom.c_transform(0 * v, ROWS), ROWS), 0 * v
    return problem.start_at(u, v, x.eps) if is_higher_bound(problem, feasible, nearest) else None


def levelled(geom: FullGeometry, problem: Problem, x: Iterate) -> Iterate:
    """`x`, with each component of its plan shifted until its two sides demand the same mass.

    That changes no pair within a component. The shifts end where a pair between two would gain
    mass, and those two then move as one. Newton's method takes hundreds of steps for this.
    """
    assert problem.softness is not None
    (_, m, n), ends = geom.shape, _links(geom, x)
    for _ in range(LEVELLING_ROUNDS):
        graph = csr_array((np.ones(len(ends[ROWS])), (ends[ROWS], m + ends[COLUMNS])), (m + n,) * 2)
        labels = np.split(connected_components(graph, directed=False)[1], [m])
        shifts = _best_shifts(problem, x, labels)
        down, up = (shifts[k] for k in labels)
        length, blocking = 1.0, None
        for _ in range(LEVELLING_ROUNDS):
            (best,) = geom.smallest(1, (ROWS,), x.u - length * down, x.v + length * up)
            columns, excess = best.indices[0, :, 0], -best.costs[0, :, 0]
            rates = up[columns] - down
            is_over = (rates > 0) & (excess > x.eps[0] * problem.a.cap[0])
            if not is_over.any():
                break
            lengths = np.where(is_over, length - excess / rates, math.inf)
            first = lengths.argmin()
            length, blocking = max(lengths[first], 0.0), (first, columns[first])
        else:
            return x
        x = x._replace(u=x.u - length * down, v=x.v + length * up)
        if blocking is None:
            break
        ends = [np.append(*pair) for pair in zip(ends, blocking, strict=True)]
    return x


def _links(geom: FullGeometry, x: Iterate) -> list[np.ndarray]:
    """Each point's few best pairs, so that only groups that lie apart are components."""
    rows, columns = geom.smallest(SIMPLEX_PARTNERS, SIDES, x.u, x.v)
    (i, down), (j, across) = (np.nonzero(k.costs[0] < math.inf) for k in (rows, columns))
    return [np.r_[i, columns.indices[0, j, across]], np.r_[rows.indices[0, i, down], j]]


def _best_shifts(problem: Problem, x: Iterate, labels: Sequence[np.ndarray]) -> np.ndarray:
    """`best_shift` for each component, or 0 for one that has a side with no demand."""
    assert problem.softness is not None
    count, demands = (
        1 + max(map(np.max, labels)),
        map(demand, problem.weights, x[:2], problem.softness),
    )
    rows, columns = (np.bincount(k, w[0], count) for k, w in zip(labels, demands, strict=True))
    shifts = np.log(columns / rows) / np.sum(problem.softness)
    return np.where(np.isfinite(shifts), shifts, 0.0)
