"""Unregularized transport. A large problem starts from the regularized solver's pairs."""

import math

import numpy as np

from .._backend.conversion import convert, widened
from .._backend.dispatch import is_numpy
from .._backend.ops import find, full, normalized, total
from .._geometry.base import COLUMNS, ROWS, FullGeometry
from .._geometry.sparse import SparseCost
from .._geometry.survey import Survey
from .coupling import solve_converged
from .merging import merge_points
from .problem import Options, Problem, make_problem
from .simplex import (
    Vertex,
    dense_simplex,
    has_sparse_simplex,
    overlaps,
    sparse_simplex,
    vertices_of,
)
from .solution import DualPlan, Ending, Solution, SparsePlan, marginal_error
from .tuning import DENSE_SIMPLEX, SIMPLEX_START


def solve_exactly(
    geom: FullGeometry, problem: Problem, options: Options, survey: Survey
) -> Solution:
    batch, m, n = geom.shape
    a, b = problem.weights
    vertex = None
    large = is_numpy(a) and batch == 1 and m * n > DENSE_SIMPLEX and geom.on_a_line() is None
    if large and problem.bounds is None and has_sparse_simplex():
        vertex = _on_working_set(geom, problem, options, survey)
    vertices = vertices_of(geom, problem, options.iterations) if vertex is None else [vertex]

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
    if math.prod(merged.geom.shape) <= DENSE_SIMPLEX:
        vertex = dense_simplex(a[0], b[0], merged.geom.matrix()[0], options.iterations)
    else:
        survey = survey._replace(nearest=merged.restricted(survey.nearest))
        smooth = solve_converged(
            merged.geom, distinct, Options(tolerance=SIMPLEX_START), survey
        ).plan
        assert isinstance(smooth, DualPlan)
        vertex = sparse_simplex(merged.geom, a[0], b[0], smooth.duals[:2], options.iterations)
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
