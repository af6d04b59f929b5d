"""Exact transport on the host: POT's network simplex, or a sort for points on a line."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .._backend.conversion import widened
from .._backend.dispatch import Array, rounding
from .._backend.memory import available_bytes
from .._backend.ops import find, gather
from .._geometry.base import COLUMNS, ROWS, SIDES
from .._geometry.full import FullGeometry
from .problem import Pair, Problem
from .solution import Ending
from .tuning import DENSE_SIMPLEX, SIMPLEX_PARTNERS

_MOST_PIVOTS = 2**31 - 1
_ENDINGS = {1: Ending.CONVERGED, 3: Ending.OUT_OF_ITERATIONS}  # By POT's result code.
_HIGHEST = 1e5  # The largest cost that the simplex is given.
_FIRST_HIGHEST = 100  # That of the first pairs of a sparse one, which leaves room for later pairs.
_RESOLVED = 1e-6  # A value above this share of the largest cost is exact all the same.
_CRUMB = 1e-7  # Weights that were rounded to float32 leave this much mass anywhere.
_SLIVER = 1e-13  # The simplex's own sums leave this much.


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
    ending: Ending
    slopes: tuple[Array, Array, float] | None = None
    """Under partial transport, the value's derivative in each weight and in the mass to move."""


def dense_vertex(geom: FullGeometry, problem: Problem, max_pivots: int | None = None) -> Vertex:
    """An optimal vertex, from the whole matrix."""
    pairs, (a, b) = math.prod(geom.shape), (widened(x[0]) for x in problem.weights)
    # The costs, the plan and the simplex's own arrays. Asking takes as long as a small problem.
    if pairs > DENSE_SIMPLEX and (size := 65 * pairs) > available_bytes():
        raise MatrixTooLargeError(size)
    rows, columns, costs = find(a), find(b), geom.fill()[0]
    if len(rows) * len(columns) < pairs:
        costs = gather(gather(costs, rows), columns, 1)
    if problem.bounds is None:
        vertex = dense_simplex(a[rows] / a.sum(), b[columns], costs, max_pivots)
    else:
        cost, mass = (None if x is None else x.item() for x in problem.bounds)
        vertex = _partial_simplex(a[rows], b[columns], costs, cost, mass, max_pivots)

    def spread(u: Array, v: Array) -> Pair:
        whole = np.full(len(a), -np.inf), np.full(len(b), -np.inf)
        whole[ROWS][rows], whole[COLUMNS][columns] = u, v
        return whole

    slopes = vertex.slopes and (*spread(*vertex.slopes[:2]), vertex.slopes[2])
    ends = rows[vertex.rows], columns[vertex.columns]
    return Vertex(*ends, vertex.masses, *spread(vertex.u, vertex.v), vertex.ending, slopes)


def _partial_simplex(
    a: Array, b: Array, costs: Array, cost: float | None, mass: float | None, max_pivots: int | None
) -> Vertex:
    """One more point on each side takes the mass that stays behind, at the cost `fee`."""
    m, n = costs.shape
    fee = float(costs.min()) if cost is None else cost
    padded = np.full((m + 1, n + 1), fee)
    padded[:m, :n] = costs if cost is None else np.where(costs < cost, costs, np.inf)
    if mass is not None:
        padded[m, n] = np.inf
    spare_row, spare_column = (max(x.sum() - (mass or 0), 0) for x in (b, a))
    rows, columns, masses, u, v, ending, _ = dense_simplex(
        np.append(a, spare_row), np.append(b, spare_column), padded, max_pivots
    )
    real = (rows < m) & (columns < n) & (masses > 0)
    rows, columns, masses = rows[real], columns[real], masses[real]
    # More weight on a point is also more weight on the other side's spare point.
    row_slopes, column_slopes = u[:m] + v[n] - fee, v[:n] + u[m] - fee
    if cost is None:
        slopes = row_slopes, column_slopes, 2 * fee - u[m] - v[n]
    else:
        # Those slopes are of the value less `cost` times the mass, which may grow with a weight.
        more_rows, more_columns = _mass_slopes(a, b, rows, columns, masses)
        slopes = row_slopes + cost * more_rows, column_slopes + cost * more_columns, 0.0
    return Vertex(rows, columns, masses, u[:m], v[:n], ending, slopes)


def _mass_slopes(a: Array, b: Array, rows: Array, columns: Array, masses: Array) -> Pair:
    """Whether more weight on a point would move: its part of the plan has room across."""
    m, size = len(a), len(a) + len(b)
    count, parts = connected_components(
        csr_array((masses, (rows, m + columns)), (size, size)), directed=False
    )
    surplus = np.bincount(parts[:m], a, count) - np.bincount(parts[m:], b, count)
    return surplus[parts[:m]] < -_CRUMB, surplus[parts[m:]] > _CRUMB


def dense_simplex(a: Array, b: Array, costs: Array, max_pivots: int | None) -> Vertex:
    """The simplex's tolerance follows the largest cost.

    So if that dwarfs the value, huge costs are cut down, and less so each time that one is used.
    """
    crumb = _crumb(costs)
    costs = np.subtract(costs, lowest := float(costs.min()), dtype=float, order="C")
    highest = float(costs.max())
    if highest < math.inf:
        plan, value, u, v, code = _emd(a, b, costs * (_HIGHEST / (highest or 1)), max_pivots)
        if highest == 0 or value > _RESOLVED * _HIGHEST:
            vertex = _vertex(plan, u, v, code, a.sum(), highest / _HIGHEST, lowest)
            return _without(vertex, _are_crumbs(vertex, a, b, _SLIVER))
    highest = costs.max(where=costs < math.inf, initial=0)
    down, across = (math.ceil(size / 256) for size in costs.shape)
    above = np.append(costs[::down, ::across], costs.min(axis=1))
    above = above[(above > 0) & (above < math.inf)]
    unit = float(np.quantile(above, 0.02, method="lower")) if above.size else float(highest or 1)
    while True:
        scaled = np.minimum(costs / unit, _HIGHEST)
        plan, _, u, v, code = _emd(a, b, scaled, max_pivots)
        vertex = _vertex(plan, u, v, code, a.sum(), unit, lowest)
        if cleared := _without_capped(vertex, a, b, scaled[vertex[:2]], costs[vertex[:2]], crumb):
            return cleared
        if _HIGHEST / sum(costs.shape) > highest / unit:
            raise InfeasibleError
        unit *= 1e3


def _vertex(
    plan: Array, u: Array, v: Array, code: int, mass: float, unit: float, lowest: float
) -> Vertex:
    rows, columns = np.divmod(find(plan > 0), plan.shape[1])
    ending = _ENDINGS.get(code, Ending.INFEASIBLE)
    return Vertex(rows, columns, mass * plan[rows, columns], u * unit + lowest, v * unit, ending)


def _crumb(costs: Array) -> float:
    """The weights have the precision of the costs."""
    return _CRUMB if rounding(costs) > _SLIVER else _SLIVER


def _are_crumbs(vertex: Vertex, a: Array, b: Array, crumb: Any) -> Array:
    """The pairs whose mass is mere rounding. Much of a point's weight never is, however light."""
    lighter = np.minimum(a[vertex.rows], b[vertex.columns])
    return vertex.masses < np.minimum(crumb * a.sum(), lighter / 4)


def _without(vertex: Vertex, gone: Array) -> Vertex:
    return Vertex(*(x[~gone] for x in vertex[:3]), *vertex[3:]) if gone.any() else vertex


def _without_capped(
    vertex: Vertex, a: Array, b: Array, scaled: Array, costs: Array, crumb: float
) -> Vertex | None:
    """None if a pair whose cost was cut down carries more than a crumb."""
    is_capped = scaled == _HIGHEST
    crumbs = _are_crumbs(vertex, a, b, np.where(is_capped, crumb, _SLIVER))
    # Where the choice is between a forbidden pair and an error, any tiny mass may go.
    crumbs |= (costs == math.inf) & (vertex.masses < _CRUMB * a.sum())
    return None if (is_capped & ~crumbs).any() else _without(vertex, crumbs)


def has_sparse_simplex() -> bool:
    import ot.lp.emd_wrap

    return hasattr(ot.lp.emd_wrap, "emd_c_sparse")


def sparse_simplex(
    geom: FullGeometry, a: Array, b: Array, near: Pair, max_pivots: int | None = None
) -> Vertex | None:
    """Column generation, from the pairs that potentials `near` the optimum favour.

    Gives None if the plan needs a pair that it took for too costly.
    """
    from ot.lp.emd_wrap import emd_c_sparse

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
        ends = (x.astype(np.uint64) for x in np.divmod(keys, n))
        rows, columns, masses, _, u, v, code = emd_c_sparse(
            a / a.sum(), b / b.sum(), *ends, scaled, max_pivots or _MOST_PIVOTS
        )
        u, v = near[ROWS] + unit * (u + lowest - 1), near[COLUMNS] + unit * v
        if (ending := _ENDINGS.get(code, Ending.INFEASIBLE)) != Ending.CONVERGED:
            break
        # Pairs that are better only by rounding would be added for ever.
        low_u, low_v = (x - 1e-9 * unit - 4 * rounding(x) * np.abs(x) for x in (u, v))
        better = geom.select(low_u, low_v, SIMPLEX_PARTNERS * (m + n))
        more = _best_pairs(geom, u, v) if better is None else better.rows * n + better.columns
        if not len(more := _missing(keys, more)):
            break
    rows, columns = rows.astype(np.intp), columns.astype(np.intp)
    if ending == Ending.INFEASIBLE:
        return None
    vertex, used = (
        Vertex(rows, columns, masses, u[0], v[0], ending),
        np.searchsorted(keys, rows * n + columns),
    )
    return _without_capped(vertex, a, b, scaled[used], costs[used], _crumb(geom.like))


def _best_pairs(geom: FullGeometry, u: Array, v: Array) -> Array:
    """Each point's pairs of least reduced cost, as places in the flattened matrix."""
    _, m, n = geom.shape
    rows, columns = geom.smallest(SIMPLEX_PARTNERS, SIDES, u, v)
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


def _emd(a: Array, b: Array, costs: Array, max_pivots: int | None) -> tuple[Any, ...]:
    """The plan, value, potentials and result code.

    `ot.emd` would warn of that code, and no thread can silence a warning for itself alone.
    """
    from ot.lp.emd_wrap import emd_c

    return emd_c(a / a.sum(), b / b.sum(), costs, max_pivots or _MOST_PIVOTS, 1)


def monotone_vertex(geom: FullGeometry, problem: Problem) -> Vertex:
    """For a convex cost between points on a line, the sorted coupling is optimal.

    It is a staircase through the sorted costs, along which ``u + v`` equals the cost.
    """
    line, (a, b) = geom.on_a_line(), (widened(w[0]) for w in problem.weights)
    assert line is not None
    x, y = line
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
    vertex = Vertex(rows, columns, masses, u, v, Ending.CONVERGED)
    return _without(vertex, _are_crumbs(vertex, a / a.sum(), b / b.sum(), 16 * rounding(masses)))
