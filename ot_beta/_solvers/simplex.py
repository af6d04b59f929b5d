"""Exact transport on the host: POT's network simplex, or a sort for points on a line."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_matrix

from .._backend.conversion import to_host, widened
from .._backend.dispatch import Array, rounding
from .._backend.memory import available_bytes
from .._backend.ops import find, gather
from .._backend.pytrees import map_arrays
from .._geometry.base import COLUMNS, ROWS, SIDES, FullGeometry
from .problem import Pair, Problem
from .tuning import DENSE_SIMPLEX, SIMPLEX_PARTNERS

_MOST_PIVOTS = 2**31 - 1
_OPTIMAL = 1  # POT's result code.
_HIGHEST = 1e5  # The largest cost that the simplex is given.
_FIRST_HIGHEST = 100  # That of the first pairs of a sparse one, which leaves room for later pairs.
_RESOLVED = 1e-6  # A value above this share of the largest cost is exact all the same.
_CRUMB = 1e-7  # Rounded weights leave this much mass anywhere.


class InfeasibleError(Exception):
    """The pairs that are allowed cannot carry all the mass."""


class MatrixTooLargeError(Exception):
    """The dense simplex is needed, and its argument in bytes does not fit."""


class Vertex(NamedTuple):
    rows: Array
    columns: Array
    masses: Array
    u: Array
    v: Array
    optimal: bool


def require_room_for_simplex(geom: FullGeometry, is_partial: bool) -> None:
    """For the costs, the plan and the simplex's own arrays. Partial transport pads a copy."""
    pairs = math.prod(geom.shape[1:])
    # Asking takes as long as solving a small problem.
    if pairs > DENSE_SIMPLEX and (size := (65 if is_partial else 48) * pairs) > available_bytes():
        raise MatrixTooLargeError(size)


def vertices_of(
    geom: FullGeometry, problem: Problem, max_pivots: int | None = None
) -> list[Vertex]:
    """An optimal vertex of each problem of the batch."""
    weights = [np.asarray(to_host(x), float) for x in problem.weights]
    if problem.bounds is None and (line := geom.on_a_line()) is not None:
        return [monotone_vertex(geom, weights[ROWS][0], weights[COLUMNS][0], *line)]
    require_room_for_simplex(geom, problem.bounds is not None)
    bounds, vertices = map_arrays(to_host, problem.bounds), []
    for k, costs in enumerate(to_host(geom.matrix())):
        rows, columns = (np.flatnonzero(x[k]) for x in weights)
        a, b, costs = (
            weights[ROWS][k, rows],
            weights[COLUMNS][k, columns],
            gather(gather(costs, rows), columns, 1),
        )
        if bounds is None:
            vertex = dense_simplex(a / a.sum(), b, costs, max_pivots)
        else:
            cost, mass = (None if x is None else float(x[k, 0]) for x in bounds)
            vertex = _partial_simplex(a, b, costs, cost, mass, max_pivots)
        u, v = (np.full(x.shape[1], -np.inf) for x in weights)
        u[rows], v[columns] = vertex.u, vertex.v
        vertices.append(
            vertex._replace(rows=rows[vertex.rows], columns=columns[vertex.columns], u=u, v=v)
        )
    return vertices


def _partial_simplex(
    a: Array, b: Array, costs: Array, cost: float | None, mass: float | None, max_pivots: int | None
) -> Vertex:
    """One more point on each side takes the mass that stays behind."""
    padded = np.full((len(a) + 1, len(b) + 1), costs.min() if cost is None else cost, float)
    padded[:-1, :-1] = costs if cost is None else np.where(costs < cost, costs, np.inf)
    if mass is not None:
        padded[-1, -1] = np.inf
    spare = np.maximum(np.array([b.sum(), a.sum()]) - (mass or 0), 0)
    rows, columns, masses, u, v, optimal = dense_simplex(
        np.r_[a, spare[0]], np.r_[b, spare[1]], padded, max_pivots
    )
    real = (rows < len(a)) & (columns < len(b)) & (masses > 16 * rounding(masses))
    return Vertex(rows[real], columns[real], masses[real], u[:-1], v[:-1], optimal)


def dense_simplex(a: Array, b: Array, costs: Array, max_pivots: int | None) -> Vertex:
    """The simplex's tolerance follows the largest cost.

    So if that dwarfs the value, huge costs are cut down, and less so each time that one is used.
    """
    costs = np.subtract(costs, lowest := float(costs.min()), dtype=float)
    highest = float(costs.max())
    if highest < math.inf:
        plan, log = _emd(a, b, costs * (_HIGHEST / (highest or 1)), max_pivots)
        if highest == 0 or log["cost"] > _RESOLVED * _HIGHEST:
            return _vertex(plan, log, a.sum(), highest / _HIGHEST, lowest)
    highest = costs.max(where=costs < math.inf, initial=0)
    above = np.r_[costs[:: -(-len(a) // 256), :: -(-len(b) // 256)].ravel(), costs.min(axis=1)]
    above = above[(above > 0) & (above < math.inf)]
    unit = float(np.quantile(above, 0.02, method="lower")) if above.size else float(highest or 1)
    while True:
        scaled = np.minimum(costs / unit, _HIGHEST)
        plan, log = _emd(a, b, scaled, max_pivots)
        capped = scaled == _HIGHEST
        if plan[capped].sum() < _CRUMB:
            return _vertex(np.where(capped, 0, plan), log, a.sum(), unit, lowest)
        if _HIGHEST / sum(costs.shape) > highest / unit:
            raise InfeasibleError
        unit *= 1e3


def _vertex(plan: Array, log: dict[str, Any], mass: float, unit: float, lowest: float) -> Vertex:
    rows, columns = np.divmod(find(plan > 0), plan.shape[1])
    u, v = log["u"] * unit + lowest, log["v"] * unit
    return Vertex(rows, columns, mass * plan[rows, columns], u, v, log["result_code"] == _OPTIMAL)


def has_sparse_simplex() -> bool:
    import ot.lp.emd_wrap

    return hasattr(ot.lp.emd_wrap, "emd_c_sparse")


def sparse_simplex(
    geom: FullGeometry, a: Array, b: Array, near: Pair, max_pivots: int | None = None
) -> Vertex | None:
    """Column generation, from the pairs that potentials `near` the optimum favour.

    Gives None if the plan needs a pair that it took for too costly.
    """
    _, m, n = geom.shape

    def reduced(keys: Array) -> Array:
        rows, columns = np.divmod(keys, n)
        costs = widened(geom.costs_at(0 * rows, rows, columns))
        return costs - near[ROWS][0, rows] - near[COLUMNS][0, columns]

    costs = reduced(keys := _distinct(_best_pairs(geom, *near)))
    unit = np.max(np.abs(costs), where=costs < math.inf, initial=0) / _FIRST_HIGHEST or 1.0
    rows, columns, _ = overlaps(a, b)  # With these pairs some plan is sure to exist.
    more = _missing(keys, rows * n + columns)
    while True:
        places = np.searchsorted(keys, more)
        keys, costs = np.insert(keys, places, more), np.insert(costs, places, reduced(more))
        lowest = costs.min() / unit
        scaled = np.minimum(costs / unit - lowest + 1, _HIGHEST)
        plan, log = _emd(a, b, coo_matrix((scaled, np.divmod(keys, n)), (m, n)), max_pivots)
        u, v = near[ROWS] + unit * (log["u"] + lowest - 1), near[COLUMNS] + unit * log["v"]
        if not (optimal := log["result_code"] == _OPTIMAL):
            break
        # Pairs that are better only by rounding would be added for ever.
        low_u, low_v = (x - 1e-9 * unit - 4 * rounding(x) * np.abs(x) for x in (u, v))
        better = geom.pairs_below(low_u, low_v, SIMPLEX_PARTNERS * (m + n))
        more = _best_pairs(geom, u, v) if better is None else better.rows * n + better.columns
        if not len(more := _missing(keys, more)):
            break
    rows, columns = (x.astype(np.intp) for x in (plan.row, plan.col))
    allowed = scaled[np.searchsorted(keys, rows * n + columns)] < _HIGHEST
    if plan.data[~allowed].sum() >= _CRUMB or not (optimal or max_pivots):
        return None
    return Vertex(rows[allowed], columns[allowed], plan.data[allowed], u[0], v[0], optimal)


def _best_pairs(geom: FullGeometry, u: Array, v: Array) -> Array:
    """Each point's pairs of least reduced cost, as places in the flattened matrix."""
    _, m, n = geom.shape
    rows, columns = geom.least_reduced(SIMPLEX_PARTNERS, SIDES, (u,), (v,))
    across = np.arange(m)[:, None] * n + rows.indices[0]
    return np.append(across, columns.indices[0] * n + np.arange(n)[:, None])


def _distinct(x: Array) -> Array:
    """NumPy's `unique` goes by a hash table, which is many times slower."""
    x = np.sort(x)
    return x[np.diff(x, prepend=-1) > 0]


def _missing(known: Array, keys: Array) -> Array:
    """The distinct `keys` that are not among the `known` ones, which rise."""
    keys = _distinct(keys)
    return keys[known.take(np.searchsorted(known, keys), mode="clip") != keys]


def overlaps(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Lay two lists of lengths side by side: which of each overlap, and by how much."""
    ends = [np.cumsum(x) for x in (first, second)]
    cuts = _distinct(np.append(*ends))
    i, j = (np.minimum(np.searchsorted(x, cuts), len(x) - 1) for x in ends)
    return i, j, np.diff(cuts, prepend=0)


def _emd(a: Array, b: Array, costs: Any, max_pivots: int | None) -> tuple[Any, dict[str, Any]]:
    import ot

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The result code says the same, and we report it.
        return ot.emd(a / a.sum(), b / b.sum(), costs, max_pivots or _MOST_PIVOTS, log=True)


def monotone_vertex(geom: FullGeometry, a: Array, b: Array, x: Array, y: Array) -> Vertex:
    """For a convex cost between the points `x` and `y` of a line, the sorted coupling is optimal.

    It is a staircase through the sorted costs, along which ``u + v`` equals the cost.
    """
    rows, columns = (np.flatnonzero(w)[np.argsort(z[w > 0])] for w, z in ((a, x), (b, y)))
    ends = np.r_[np.cumsum(a[rows])[:-1] / a.sum(), np.cumsum(b[columns])[:-1] / b.sum()]
    order = np.argsort(ends, kind="stable")
    down = order < len(rows) - 1
    rows, columns = rows[np.r_[0, np.cumsum(down)]], columns[np.r_[0, np.cumsum(~down)]]
    costs = widened(geom.costs_at(np.zeros_like(rows), rows, columns))
    along = np.r_[0, np.cumsum(np.diff(costs) * down)]
    u, v = np.full(len(a), -np.inf), np.full(len(b), -np.inf)
    u[rows], v[columns] = along, costs - along
    masses = np.diff(np.r_[0, ends[order], 1])
    used = masses > 16 * rounding(masses)
    return Vertex(rows[used], columns[used], masses[used], u, v, True)
