"""Exact transport on the host: POT's network simplex, or a sort for points on a line."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .._backend.conversion import to_float64
from .._backend.dispatch import Array, rounding
from .._backend.memory import available_bytes
from .._backend.ops import find, finite, gather
from .._geometry.base import COLUMNS, ROWS, SIDES
from .._geometry.full import FullGeometry
from .pot_simplex import emd, sparse_emd
from .problem import Bounds, Pair, Problem
from .solution import Ending
from .tuning import DENSE_SIMPLEX, SIMPLEX_PARTNERS

_HIGHEST = 1e5  # The largest cost that the simplex is given.
_FIRST_HIGHEST = 100  # That of the first pairs of a sparse one, which leaves room for later pairs.
_RESOLVED = 1e-6  # A value above this share of the largest cost is exact all the same.
_MASS_TOL_32 = 1e-7  # Weights that were rounded to float32 leave this much mass anywhere.
_MASS_TOL_64 = 1e-13  # The simplex's own sums leave this much.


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


def dense_vertex(geom: FullGeometry, problem: Problem) -> Vertex:
    """An optimal vertex, from the whole matrix."""
    pairs, (a, b) = math.prod(geom.shape), (to_float64(x[0]) for x in problem.weights)
    # The costs, the plan and the simplex's own arrays. Asking takes as long as a small problem.
    if pairs > DENSE_SIMPLEX and (size := 65 * pairs) > available_bytes():
        raise MatrixTooLargeError(size)
    rows, columns, costs = find(a), find(b), geom.fill()[0]
    if len(rows) * len(columns) < pairs:
        costs = gather(gather(costs, rows), columns, 1)
    if problem.bounds is None:
        vertex = dense_simplex(a[rows] / a.sum(), b[columns], costs)
    else:
        dummies = DummyPoints.of(problem.bounds, float(costs.min()))
        padded = np.full((len(rows) + 1, len(columns) + 1), dummies.cost)
        padded[:-1, :-1], padded[-1, -1] = dummies.allowed(costs), dummies.between
        vertex = dense_simplex(*dummies.weights(a[rows], b[columns]), padded)
        vertex = dummies.removed(vertex, a[rows], b[columns])

    def spread(u: Array, v: Array) -> Pair:
        whole = np.full(len(a), -np.inf), np.full(len(b), -np.inf)
        whole[ROWS][rows], whole[COLUMNS][columns] = u, v
        return whole

    slopes = vertex.slopes and (*spread(*vertex.slopes[:2]), vertex.slopes[2])
    ends = rows[vertex.rows], columns[vertex.columns]
    return Vertex(*ends, vertex.masses, *spread(vertex.u, vertex.v), vertex.ending, slopes)


class DummyPoints(NamedTuple):
    """For partial transport, a dummy point on each side takes the mass that stays behind."""

    cost: float
    """The cost of their pairs with the other points."""
    mass: float | None
    """The mass to move. If it is None, no pair moves any from the `cost` on."""

    @classmethod
    def of(cls, bounds: Bounds, any_cost: float) -> "DummyPoints":
        cost, mass = (None if x is None else x.item() for x in bounds)
        return cls(any_cost if cost is None else cost, mass)

    @property
    def between(self) -> float:
        return self.cost if self.mass is None else math.inf

    def allowed(self, costs: Array) -> Array:
        return np.where(costs < self.cost, costs, np.inf) if self.mass is None else costs

    def weights(self, a: Array, b: Array) -> Pair:
        row, column = (max(x.sum() - (self.mass or 0), 0) for x in (b, a))
        return np.append(a, row), np.append(b, column)

    def removed(self, vertex: Vertex, a: Array, b: Array) -> Vertex:
        rows, columns, masses, u, v, ending, _ = _without(
            vertex, (vertex.rows == len(a)) | (vertex.columns == len(b))
        )
        # More weight on a point is also more weight on the other side's dummy point.
        cost = self.cost
        row_slopes, column_slopes = u[:-1] + v[-1] - cost, v[:-1] + u[-1] - cost
        if self.mass is not None:
            slopes = row_slopes, column_slopes, 2 * cost - u[-1] - v[-1]
        else:
            # Those slopes are of the value less `cost` times the mass, which a weight may raise.
            more_rows, more_columns = _mass_slopes(a, b, rows, columns, masses)
            slopes = row_slopes + cost * more_rows, column_slopes + cost * more_columns, 0.0
        return Vertex(rows, columns, masses, u[:-1], v[:-1], ending, slopes)


def _mass_slopes(a: Array, b: Array, rows: Array, columns: Array, masses: Array) -> Pair:
    """Whether more weight on a point would move: its part of the plan has room across."""
    m, size = len(a), len(a) + len(b)
    count, parts = connected_components(
        csr_array((masses, (rows, m + columns)), (size, size)), directed=False
    )
    surplus = np.bincount(parts[:m], a, count) - np.bincount(parts[m:], b, count)
    return surplus[parts[:m]] < -_MASS_TOL_32, surplus[parts[m:]] > _MASS_TOL_32


def dense_simplex(a: Array, b: Array, costs: Array) -> Vertex:
    """The simplex's tolerance follows the largest cost.

    So if that dwarfs the value, huge costs are cut down, and less so each time that one is used.
    """
    tolerance = _mass_tolerance(costs)
    costs = np.subtract(costs, lowest := float(costs.min()), dtype=float, order="C")
    highest = float(costs.max())
    if highest < math.inf:
        plan, value, u, v, ending = emd(a, b, costs * (_HIGHEST / (highest or 1)))
        if highest == 0 or value > _RESOLVED * _HIGHEST:
            vertex = _vertex(plan, u, v, ending, a.sum(), highest / _HIGHEST, lowest)
            return _without(vertex, _are_negligible(vertex, a, b, _MASS_TOL_64))
    down, across = (math.ceil(size / 256) for size in costs.shape)
    above = np.append(costs[::down, ::across], costs.min(axis=1))
    # A constant in a row or column bears on no choice, and would drown the other costs.
    costs -= (by_row := finite(costs.min(axis=1)))[:, None]
    costs -= (by_column := finite(costs.min(axis=0)))
    highest = costs.max(where=costs < math.inf, initial=0)
    above = above[(above > 0) & (above < math.inf)]
    unit = float(np.quantile(above, 0.02, method="lower")) if above.size else float(highest or 1)
    while True:
        scaled = np.minimum(costs / unit, _HIGHEST)
        plan, _, u, v, ending = emd(a, b, scaled)
        vertex = _vertex(
            plan, u + by_row / unit, v + by_column / unit, ending, a.sum(), unit, lowest
        )
        if cleared := _without_capped(
            vertex, a, b, scaled[vertex[:2]], costs[vertex[:2]], tolerance
        ):
            return cleared
        if _HIGHEST / sum(costs.shape) > highest / unit:
            raise InfeasibleError
        unit *= 1e3


def _vertex(
    plan: Array, u: Array, v: Array, ending: Ending, mass: float, unit: float, lowest: float
) -> Vertex:
    rows, columns = np.divmod(find(plan > 0), plan.shape[1])
    return Vertex(rows, columns, mass * plan[rows, columns], u * unit + lowest, v * unit, ending)


def _mass_tolerance(costs: Array) -> float:
    """The weights have the precision of the costs."""
    return _MASS_TOL_32 if rounding(costs) > _MASS_TOL_64 else _MASS_TOL_64


def _are_negligible(vertex: Vertex, a: Array, b: Array, tolerance: Any) -> Array:
    """The pairs whose mass is mere rounding. Much of a point's weight never is, however light."""
    lighter = np.minimum(a[vertex.rows], b[vertex.columns])
    return vertex.masses < np.minimum(tolerance * a.sum(), lighter / 4)


def _without(vertex: Vertex, gone: Array) -> Vertex:
    rows, columns, masses = (x[~gone] for x in vertex[:3])
    return vertex._replace(rows=rows, columns=columns, masses=masses)


def _without_capped(
    vertex: Vertex, a: Array, b: Array, scaled: Array, costs: Array, tolerance: float
) -> Vertex | None:
    """None if a pair whose cost was cut down carries more than the mass `tolerance`."""
    is_capped = scaled == _HIGHEST
    negligible = _are_negligible(vertex, a, b, np.where(is_capped, tolerance, _MASS_TOL_64))
    # Where the choice is between a forbidden pair and an error, any tiny mass may go.
    negligible |= (costs == math.inf) & (vertex.masses < _MASS_TOL_32 * a.sum())
    return None if (is_capped & ~negligible).any() else _without(vertex, negligible)


def sparse_simplex(
    geom: FullGeometry,
    a: Array,
    b: Array,
    near: Pair,
    bounds: Bounds | None = None,
    enough: float = 0,
    budget: float = math.inf,
) -> Vertex | None:
    """Column generation, from the pairs that potentials `near` the optimum favour.

    It ends when a round adds no more than `enough` pairs, so it is exact only at 0.
    Gives None if the plan needs a pair that it took for too costly, or once the lists of all its
    rounds have had more pairs than the `budget`. A pair goes by its *key*: its place in the
    flattened matrix, which has one more column for a dummy point.
    """
    (_, m, n), weights, (near_u, near_v) = geom.shape, (a, b), (x[0] for x in near)
    width, keys = n + 1, _best_pairs(geom, *near)
    if dummies := bounds and DummyPoints.of(bounds, near_u.max()):
        weights = dummies.weights(a, b)
        near_u, near_v = (
            np.append(x, dummies.cost - y.max()) for x, y in ((near_u, near_v), (near_v, near_u))
        )
        keys = np.r_[keys, find(a) * width + n, m * width + find(b)]

    def reduced(keys: Array) -> Array:
        rows, columns = np.divmod(keys, width)
        costs = to_float64(
            geom.costs_at(0 * rows, np.minimum(rows, m - 1), np.minimum(columns, n - 1))
        )
        if dummies:
            costs = np.choose(
                1 * (rows == m) + (columns == n),
                [dummies.allowed(costs), dummies.cost, dummies.between],
            )
        return costs - near_u[rows] - near_v[columns]

    costs = reduced(keys := _distinct(keys))
    unit = np.max(np.abs(costs), where=costs < math.inf, initial=0) / _FIRST_HIGHEST or 1.0
    rows, columns, _ = overlaps(*weights)  # With these pairs some plan is sure to exist.
    more, mass = _missing(keys, rows * width + columns), weights[ROWS].sum()
    while True:
        places = np.searchsorted(keys, more)
        keys, costs = np.insert(keys, places, more), np.insert(costs, places, reduced(more))
        lowest = costs.min() / unit
        scaled = np.minimum(costs / unit - lowest + 1, _HIGHEST)
        rows, columns, masses, u, v, ending = sparse_emd(*weights, *np.divmod(keys, width), scaled)
        u, v = near_u + unit * (u + lowest - 1), near_v + unit * v
        if ending != Ending.CONVERGED:
            break
        # Pairs that are better only by rounding would be added for ever.
        real = u[None, :m], v[None, :n]
        low_u, low_v = (x - 1e-9 * unit - 4 * rounding(x) * np.abs(x) for x in real)
        better = geom.select(low_u, low_v, SIMPLEX_PARTNERS * (m + n))
        more = _best_pairs(geom, *real) if better is None else better.rows * width + better.columns
        is_capped = scaled[np.searchsorted(keys, rows * width + columns)] == _HIGHEST
        if len(more := _missing(keys, more)) <= (0 if is_capped.any() else enough):
            break
        if (budget := budget - len(keys)) < 0:
            return None
    if ending == Ending.INFEASIBLE:
        return None
    found = Vertex(rows, columns, mass * masses, u, v, ending)
    used = np.searchsorted(keys, found.rows * width + found.columns)
    vertex = _without_capped(found, *weights, scaled[used], costs[used], _mass_tolerance(geom.like))
    return dummies.removed(vertex, a, b) if dummies and vertex else vertex


def _best_pairs(geom: FullGeometry, u: Array, v: Array) -> Array:
    """The keys of each point's pairs of least reduced cost."""
    _, m, n = geom.shape
    rows, columns = geom.smallest(SIMPLEX_PARTNERS, SIDES, u, v)
    across = np.arange(m)[:, None] * (n + 1) + rows.indices[0]
    return np.append(across, columns.indices[0] * (n + 1) + np.arange(n)[:, None])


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


def monotone_vertex(geom: FullGeometry, problem: Problem) -> Vertex:
    """For a convex cost between points on a line, the sorted coupling is optimal.

    It is a staircase through the sorted costs, along which ``u + v`` equals the cost.
    """
    line, (a, b) = geom.on_a_line(), (to_float64(w[0]) for w in problem.weights)
    assert line is not None
    x, y = line
    rows, columns = (np.flatnonzero(w)[np.argsort(z[w > 0])] for w, z in ((a, x), (b, y)))
    ends = np.r_[np.cumsum(a[rows])[:-1] / a.sum(), np.cumsum(b[columns])[:-1] / b.sum()]
    order = np.argsort(ends, kind="stable")
    down = order < len(rows) - 1
    rows, columns = rows[np.r_[0, np.cumsum(down)]], columns[np.r_[0, np.cumsum(~down)]]
    costs = to_float64(geom.costs_at(np.zeros_like(rows), rows, columns))
    along = np.r_[0, np.cumsum(np.diff(costs) * down)]
    u, v = np.full(len(a), -np.inf), np.full(len(b), -np.inf)
    u[rows], v[columns] = along, costs - along
    masses = np.diff(np.r_[0, ends[order], 1])
    # A running total loses a weight that is below its rounding, so such a point gets it back.
    for points, w in ((rows, a / a.sum()), (columns, b / b.sum())):
        steps = np.bincount(points)[points]
        masses = np.where(w[points] < _MASS_TOL_64, w[points] / steps, masses)
    vertex = Vertex(rows, columns, masses, u, v, Ending.CONVERGED)
    return _without(
        vertex, _are_negligible(vertex, a / a.sum(), b / b.sum(), 16 * rounding(masses))
    )
