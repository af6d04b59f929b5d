"""Unregularized transport by POT's network simplex, on the host."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_matrix

from .._backend.conversion import convert, to_host, widened
from .._backend.dispatch import Array, is_numpy, rounding
from .._backend.memory import available_bytes
from .._backend.ops import find, full, normalized, total
from .._backend.pytrees import map_arrays
from .._backend.sizes import sizes_for
from .._geometry.base import COLUMNS, ROWS, Duals, FullGeometry
from .._geometry.sparse import SparseCost
from .._geometry.survey import Survey
from .._geometry.working_set import WorkingSet
from .coupling import solve_converged
from .merging import merge_points
from .problem import Options, Problem, make_problem, usual_peak
from .solution import DualPlan, Ending, Solution, SparsePlan, marginal_error
from .tuning import SIMPLEX_MARGIN, SIMPLEX_START

_MOST_PIVOTS = 2**31 - 1
_OPTIMAL = 1  # POT's result code.
_HIGHEST = 1e5  # The simplex's tolerances follow the largest cost, so none is left above this.
_CRUMB = 1e-7  # Rounded weights leave this much mass anywhere.


class InfeasibleError(Exception):
    """The pairs that are allowed cannot carry all the mass."""


class Vertex(NamedTuple):
    rows: Array
    columns: Array
    masses: Array
    u: Array
    v: Array
    optimal: bool


def dense_simplex(a: Array, b: Array, costs: Array, max_pivots: int | None) -> Vertex:
    """Costs are brought to about 1. Huge ones are cut down, less so each time that one is used."""
    lowest = costs.min()
    highest = costs.max(where=np.isfinite(costs), initial=lowest) - lowest
    above = costs[:: -(-len(a) // 256), :: -(-len(b) // 256)] - lowest
    above = np.concatenate([above.ravel(), costs.min(axis=1) - lowest])
    above = above[(above > 0) & (above < np.inf)]
    unit = float(np.quantile(above, 0.02, method="lower")) if above.size else float(highest or 1)
    while True:
        scaled = np.minimum((costs.astype(float) - lowest) / unit, _HIGHEST)
        plan, log = _emd(a, b, scaled, max_pivots)
        capped = scaled == _HIGHEST
        if plan[capped].sum() < _CRUMB:
            rows, columns = np.nonzero((plan > 0) & ~capped)
            u, v = log["u"] * unit + lowest, log["v"] * unit
            return Vertex(
                rows, columns, plan[rows, columns] * a.sum(), u, v, log["result_code"] == _OPTIMAL
            )
        if _HIGHEST / sum(costs.shape) > highest / unit:
            raise InfeasibleError
        unit *= 1e3


def has_sparse_simplex() -> bool:
    import ot.lp.emd_wrap

    return hasattr(ot.lp.emd_wrap, "emd_c_sparse")


def sparse_simplex(
    geom: FullGeometry, a: Array, b: Array, near: Duals, peak: Array, max_pivots: int | None
) -> Vertex | None:
    """Solve on the pairs that potentials `near` the optimum favour, and add any better ones.

    Gives None if the list grows too long, or if the plan needs a pair that it took for too costly.
    """
    _, m, n = geom.shape
    working, unit = WorkingSet(geom, peak), float((near.eps * peak)[0, 0])
    if (pairs := working.around(near, SIMPLEX_MARGIN * unit).as_sparse()) is None:
        return None
    rows, columns, _ = overlaps(a, b)  # With these pairs some plan is sure to exist.
    keys = np.union1d(pairs.rows * n + pairs.columns, rows * n + columns)
    costs = widened(geom.costs_at(np.zeros_like(keys), *np.divmod(keys, n)))
    while True:
        rows, columns = np.divmod(keys, n)
        reduced = (costs - near.u[0, rows] - near.v[0, columns]) / unit
        lowest = reduced.min()
        scaled = np.minimum(reduced - lowest + 1, _HIGHEST)
        plan, log = _emd(a, b, coo_matrix((scaled, (rows, columns)), (m, n)), max_pivots)
        u, v = near.u + unit * (log["u"] + lowest - 1), near.v + unit * log["v"]
        if log["result_code"] != _OPTIMAL and max_pivots is None:
            return None
        better = working.around(Duals(u - 1e-9 * unit, v, near.eps)).as_sparse()
        if better is None:
            return None
        new = ~np.isin(wanted := better.rows * n + better.columns, keys)
        if not new.any() or log["result_code"] != _OPTIMAL:
            break
        keys, order = np.unique(np.r_[keys, wanted[new]], return_index=True)
        costs = np.r_[costs, better.costs[new]][order]
    rows, columns = (x.astype(np.intp) for x in (plan.row, plan.col))
    allowed = scaled[np.searchsorted(keys, rows * n + columns)] < _HIGHEST
    if plan.data[~allowed].sum() >= _CRUMB:
        return None
    return Vertex(
        rows[allowed],
        columns[allowed],
        plan.data[allowed],
        u[0],
        v[0],
        log["result_code"] == _OPTIMAL,
    )


def overlaps(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Lay two lists of lengths side by side: which of each overlap, and by how much."""
    ends = [np.cumsum(x) for x in (first, second)]
    cuts = np.union1d(*ends)
    i, j = (np.minimum(np.searchsorted(x, cuts), len(x) - 1) for x in ends)
    return i, j, np.diff(cuts, prepend=0)


def _emd(a: Array, b: Array, costs: Any, max_pivots: int | None) -> tuple[Any, dict[str, Any]]:
    import ot

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The result code says the same, and we report it.
        return ot.emd(a / a.sum(), b / b.sum(), costs, max_pivots or _MOST_PIVOTS, log=True)


class MatrixTooLargeError(Exception):
    """The dense simplex is needed, and its argument in bytes does not fit."""


def require_room_for_simplex(geom: FullGeometry, is_partial: bool) -> None:
    """For the costs, the plan and the simplex's own arrays. Partial transport pads a copy."""
    if (size := (65 if is_partial else 48) * math.prod(geom.shape[1:])) > available_bytes():
        raise MatrixTooLargeError(size)


def solve_exactly(
    geom: FullGeometry, problem: Problem, options: Options, survey: Survey
) -> Solution:
    batch, m, n = geom.shape
    a, b = problem.weights
    vertex = None
    large = is_numpy(a) and batch == 1 and m * n > sizes_for(a).small_problem
    if large and problem.bounds is None and has_sparse_simplex():
        vertex = _on_working_set(geom, problem, options, survey)
    vertices = _on_matrices(geom, problem, options) if vertex is None else [vertex]

    problems = np.repeat(np.arange(batch), [len(x.rows) for x in vertices])
    rows, columns, masses = (np.concatenate([x[k] for x in vertices]) for k in range(3))
    problems, rows, columns = (convert(x, a, keep_dtype=True) for x in (problems, rows, columns))
    pairs = SparseCost(
        problems * m + rows,
        problems * n + columns,
        geom.costs_at(problems, rows, columns),
        (batch, m, n),
    )
    masses, u, v = (
        convert(x, a) for x in (masses, *(np.stack([x[k] for x in vertices]) for k in (3, 4)))
    )
    marginals = pairs.collect(masses, "sum", ROWS), pairs.collect(masses, "sum", COLUMNS)
    zero = full((batch, 1), 0, a)
    return Solution(
        SparsePlan(pairs, masses),
        marginals,
        total(pairs.collect(masses * pairs.costs, "sum", ROWS)),
        problem,
        (u, v),
        ((marginals[ROWS] == 0) & (a > 0), (marginals[COLUMNS] == 0) & (b > 0)),
        zero,
        zero,
        convert([[0 if x.optimal else Ending.OUT_OF_ITERATIONS] for x in vertices], a),
        (marginal_error(marginals, (a, b)) if problem.bounds is None else zero,),
    )


def _on_working_set(
    geom: FullGeometry, problem: Problem, options: Options, survey: Survey
) -> Vertex | None:
    a, b = (normalized(widened(x)) for x in problem.weights)
    merged = merge_points(geom, make_problem(problem.regularizer, a, b))
    distinct, (a, b) = merged.problem._replace(copies=((), ())), merged.problem.weights
    vertex: Vertex | None
    if math.prod(merged.geom.shape) <= sizes_for(a).small_problem:
        vertex = dense_simplex(a[0], b[0], merged.geom.matrix()[0], options.iterations)
    else:
        survey = survey._replace(nearest=merged.restricted(survey.nearest))
        smooth = solve_converged(
            merged.geom, distinct, Options(tolerance=SIMPLEX_START), survey
        ).plan
        assert isinstance(smooth, DualPlan)
        vertex = sparse_simplex(
            merged.geom, a[0], b[0], smooth.duals, usual_peak(distinct), options.iterations
        )
    if vertex is None:
        return None
    ends, masses = [vertex.rows, vertex.columns], vertex.masses
    for side, (weights, places) in enumerate(zip(merged.weights, merged.places, strict=True)):
        if not merged.has_copies:
            ends[side] = merged.points[side][ends[side]]
            continue
        # A merged point's pairs are dealt out among its copies.
        present = find(weights[0] > 0)
        copies, order = present[np.argsort(places[present])], np.argsort(ends[side])
        i, j, masses = overlaps(masses[order], weights[0, copies])
        same = ends[side][order[i]] == places[copies[j]]
        ends[side], ends[1 - side], masses = (
            copies[j][same],
            ends[1 - side][order[i]][same],
            masses[same],
        )
    u, v = merged.spread((vertex.u[None], vertex.v[None]), -math.inf)
    keys, groups = np.unique(ends[ROWS] * geom.shape[2] + ends[COLUMNS], return_inverse=True)
    rows, columns = np.divmod(keys, geom.shape[2])
    return Vertex(rows, columns, np.bincount(groups, masses), u[0], v[0], vertex.optimal)


def _on_matrices(geom: FullGeometry, problem: Problem, options: Options) -> list[Vertex]:
    require_room_for_simplex(geom, problem.bounds is not None)
    weights = [np.asarray(to_host(x), float) for x in problem.weights]
    bounds, vertices = map_arrays(to_host, problem.bounds), []
    for k, costs in enumerate(to_host(geom.matrix())):
        rows, columns = (np.flatnonzero(x[k]) for x in weights)
        a, b, costs = (
            weights[ROWS][k, rows],
            weights[COLUMNS][k, columns],
            costs[np.ix_(rows, columns)],
        )
        if bounds is None:
            vertex = dense_simplex(a / a.sum(), b, costs, options.iterations)
        else:
            cost, mass = (None if x is None else float(x[k, 0]) for x in bounds)
            vertex = _partial_simplex(a, b, costs, cost, mass, options.iterations)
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
