"""Unregularized transport, on the host."""

import math

import numpy as np

from .._backend.conversion import convert, to_host, widened
from .._backend.dispatch import Array, is_numpy, rounding
from .._backend.memory import available_bytes
from .._backend.ops import find, full, normalized, total
from .._backend.pytrees import map_arrays
from .._backend.sizes import sizes_for
from .._geometry.base import COLUMNS, ROWS, FullGeometry
from .._geometry.sparse import SparseCost
from .._geometry.survey import Survey
from .annealing import Ending
from .coupling import solve_converged
from .merging import merge_points
from .plan_stats import marginal_error
from .plans import ListedPlan, SmoothPlan
from .problem import Options, Problem, make_problem, typical_slack
from .simplex import Vertex, dense_simplex, has_sparse_simplex, overlaps, sparse_simplex
from .solution import Solution
from .tuning import SIMPLEX_START

_BYTES_PER_PAIR = 48  # The costs, the plan and the dense simplex's own arrays.


class MatrixTooLargeError(Exception):
    """The dense simplex is needed, and its argument in bytes does not fit."""


def solve_exactly(
    geom: FullGeometry, problem: Problem, options: Options, survey: Survey
) -> Solution:
    batch, m, n = geom.shape
    a, b = problem.weights
    vertex = None
    large = is_numpy(a) and batch == 1 and m * n > sizes_for(a).small_problem
    if large and problem.partial is None and has_sparse_simplex():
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
        ListedPlan(pairs, masses),
        marginals,
        total(pairs.collect(masses * pairs.costs, "sum", ROWS)),
        (a, b),
        (u, v),
        ((marginals[ROWS] == 0) & (a > 0), (marginals[COLUMNS] == 0) & (b > 0)),
        zero,
        zero,
        convert([[0 if x.optimal else Ending.OUT_OF_ITERATIONS] for x in vertices], a),
        (marginal_error(marginals, (a, b)) if problem.partial is None else zero,),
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
        assert isinstance(smooth, SmoothPlan)
        vertex = sparse_simplex(
            merged.geom, a[0], b[0], smooth.duals, typical_slack(distinct), options.iterations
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
    if (size := _BYTES_PER_PAIR * math.prod(geom.shape[1:])) > available_bytes():
        raise MatrixTooLargeError(size)
    weights = [np.asarray(to_host(x), float) for x in problem.weights]
    bounds, vertices = map_arrays(to_host, problem.partial), []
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
