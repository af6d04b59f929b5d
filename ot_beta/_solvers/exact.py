"""Unregularized transport for one problem on the host, by each of its three routes."""

import math

import numpy as np

from .._backend.conversion import to_float64
from .._backend.ops import find, normalized
from .._geometry.base import COLUMNS, ROWS
from .._geometry.full import FullGeometry
from .._geometry.survey import Survey
from .coupling import solve_converged
from .merging import Merged, merge_points
from .problem import Options, Problem, WeightSlopes
from .simplex import Vertex, dense_vertex, monotone_vertex, overlaps, sparse_simplex
from .solution import DualPlan, ExactPlan, Solution, marginal_error
from .tuning import DENSE_SIMPLEX, SIMPLEX_START


def by_sorting(geom: FullGeometry, problem: Problem, survey: Survey) -> Solution:
    return _solution(geom, problem, monotone_vertex(geom, problem))


def by_simplex(geom: FullGeometry, problem: Problem, survey: Survey) -> Solution:
    return _solution(geom, problem, dense_vertex(geom, problem))


def by_column_generation(geom: FullGeometry, problem: Problem, survey: Survey) -> Solution:
    """Among the distinct points, from the pairs that a rough regularized plan favours."""
    merged = merge_points(
        geom, problem.with_weights(*(normalized(to_float64(x)) for x in problem.weights))
    )
    distinct, vertex = merged.problem._replace(copies=((), ())), None
    if math.prod(merged.geom.shape) > DENSE_SIMPLEX:
        survey = survey._replace(nearest=merged.restricted(survey.nearest))
        smooth = solve_converged(
            merged.geom, distinct, Options(tolerance=SIMPLEX_START), survey
        ).plan
        assert isinstance(smooth, DualPlan)
        a, b = distinct.weights
        vertex = sparse_simplex(merged.geom, a[0], b[0], smooth.duals[:2])
    if vertex is None:
        vertex = dense_vertex(merged.geom, distinct)
    return _solution(geom, problem, _among_copies(vertex, merged))


def _among_copies(vertex: Vertex, merged: Merged) -> Vertex:
    """The vertex of the whole problem. A merged point's pairs are dealt out among its copies."""
    ends, masses = [vertex.rows, vertex.columns], vertex.masses
    for side, (weights, places) in enumerate(zip(merged.weights, merged.places, strict=True)):
        if not merged.has_copies:
            ends[side] = merged.points[side][ends[side]]
            continue
        present = find(weights[0] > 0)
        copies, order = present[np.argsort(places[present])], np.argsort(ends[side])
        pair, copy, masses = overlaps(masses[order], weights[0, copies])
        pair, copy = order[pair], copies[copy]
        same = ends[side][pair] == places[copy]  # The others are due to rounding.
        ends[side], ends[1 - side], masses = copy[same], ends[1 - side][pair[same]], masses[same]
    u, v = merged.spread((vertex.u[None], vertex.v[None]), -math.inf)
    width = merged.whole.shape[2]
    keys, groups = np.unique(ends[ROWS] * width + ends[COLUMNS], return_inverse=True)
    return Vertex(*np.divmod(keys, width), np.bincount(groups, masses), u[0], v[0], vertex.ending)


def _solution(geom: FullGeometry, problem: Problem, vertex: Vertex) -> Solution:
    rows, columns, masses, u, v = vertex[:5]
    (a, b), zero = problem.weights, np.zeros((1, 1))
    marginals = np.bincount(rows, masses, len(u))[None], np.bincount(columns, masses, len(v))[None]
    row_slopes, column_slopes, mass_slope = vertex.slopes or (u, v, 0.0)
    slopes = np.where(a > 0, row_slopes, 0), np.where(b > 0, column_slopes, 0), zero + mass_slope
    plan = ExactPlan(rows[None], columns[None], masses[None], geom.shape[1:], WeightSlopes(*slopes))
    return Solution(
        plan=plan,
        marginals=marginals,
        value=zero + masses @ geom.costs_at(0 * rows, rows, columns),
        problem=problem,
        potentials=(u[None], v[None]),
        empty=((marginals[ROWS] == 0) & (a > 0), (marginals[COLUMNS] == 0) & (b > 0)),
        reg=zero,
        iterations=zero,
        ending=zero + vertex.ending,
        errors=(marginal_error(marginals, (a, b)) if problem.bounds is None else zero,),
        multiplier=zero + mass_slope,
        divergence=zero,
    )
