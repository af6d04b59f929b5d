"""A start from coarse to fine, for points in few dimensions on the host.

Each level stands for the points of a grid's cells by one of them. Its `eps` falls until its plan is
sparse, and it starts the next. So no level has more than a few dozen pairs a point.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._backend.conversion import widened
from .._backend.dispatch import Array
from .._backend.ops import ratio
from .._geometry.base import COLUMNS, ROWS, SIDES, FullGeometry
from .._geometry.grouping import central_points, nested_cells
from .._geometry.tuning import COARSEST_LEVEL, LEVEL_GROWTH
from .control import StoppingCriteria
from .converged import converge
from .problem import Iterate, Pair, Problem, usual_peak
from .solution import Solution
from .start import cold_start
from .tuning import COARSE_ERROR, COARSE_ITERATIONS, COARSE_PARTNERS


class Level(NamedTuple):
    geom: FullGeometry
    problem: Problem
    points: Sequence[Array]
    """For each side, which of the finest level's points these are."""
    cells: Sequence[Array]
    """For each side, the point of this level that stands for each of the finest's."""


def multiscale_start(
    geom: FullGeometry, problem: Problem, coordinates: Pair, criteria: StoppingCriteria, eps: Array
) -> Iterate:
    """Every point must have weight."""
    levels = _levels(geom, problem, coordinates)
    first = levels[0]
    least_costs = first.geom.c_transform(np.zeros_like(first.problem.b.weights), ROWS)
    eps = eps * usual_peak(problem) / usual_peak(first.problem)
    eps = np.maximum(eps, criteria.eps * _peak_ratio(problem, first.problem))
    point = cold_start(first.geom, first.problem, widened(least_costs), eps)
    for coarse, fine in pairwise(levels):
        rough = criteria._replace(
            # A given eps spreads mass as far at every level, if it goes with the peaks there.
            eps=criteria.eps * _peak_ratio(problem, coarse.problem),
            tolerance=np.maximum(criteria.tolerance, COARSE_ERROR),
            max_iterations=COARSE_ITERATIONS,
            most_pairs=COARSE_PARTNERS * max(coarse.geom.shape),
            is_final=False,
        )
        point = _refined(geom, coarse, fine, converge(coarse.geom, coarse.problem, point, rough))
    return point._replace(eps=np.maximum(point.eps, criteria.eps))


def _levels(geom: FullGeometry, problem: Problem, coordinates: Pair) -> list[Level]:
    largest_side = max(geom.shape)
    depth = max(1, int(math.log(largest_side / COARSEST_LEVEL, LEVEL_GROWTH)))
    counts = np.geomspace(COARSEST_LEVEL, largest_side, depth + 1)[:-1]
    levels = []
    for cells in zip(*(nested_cells(x, counts) for x in coordinates), strict=True):
        sides = list(zip(coordinates, problem.weights, cells, strict=True))
        points = [central_points(x, w[0], k) for x, w, k in sides]
        a, b = (np.bincount(k, w[0])[None] for _, w, k in sides)
        coarse = problem.with_weights(a, b)
        costs = geom.subset(points[ROWS], ROWS).subset(points[COLUMNS], COLUMNS).compact()
        levels.append(Level(costs, coarse, points, cells))
    everyone = [np.arange(len(x)) for x in coordinates]
    return [*levels, Level(geom, problem, everyone, everyone)]


def _peak_ratio(fine: Problem, coarse: Problem) -> float:
    """By how much `s` rises where each pair stands for many."""
    pairs = [
        math.prod(
            sum(map(np.sum, copies)) or w.size
            for copies, w in zip(x.copies, x.weights, strict=True)
        )
        for x in (coarse, fine)
    ]
    return float((pairs[0] / pairs[1]) ** fine.regularizer.q)


def _refined(geom: FullGeometry, coarse: Level, fine: Level, solution: Solution) -> Iterate:
    """A child's potential is its parent's, plus the change in cost to the parent's partners."""
    sparse, eps = solution.plan.sparse(), solution.reg / coarse.problem.regularizer.q
    pairs, masses = sparse.pairs, sparse.masses
    plan = csr_array((masses, (pairs.rows, pairs.columns)), pairs.shape[1:])
    spent = csr_array((masses * pairs.costs, (pairs.rows, pairs.columns)), pairs.shape[1:])
    potentials = []
    for side in SIDES:
        parents = coarse.cells[side][fine.points[side]]
        edges = (plan if side == ROWS else plan.T.tocsr())[parents].tocoo()
        ends = fine.points[side][edges.row], coarse.points[1 - side][edges.col]
        costs = geom.costs_at(np.zeros_like(edges.row), *(ends if side == ROWS else ends[::-1]))
        change = (
            np.bincount(edges.row, edges.data * costs, len(parents)) - spent.sum(1 - side)[parents]
        )
        potentials.append(
            solution.potentials[side][0, parents] + ratio(change, plan.sum(1 - side)[parents])
        )
    u, v = (x[None] for x in potentials)
    finer = eps / _peak_ratio(fine.problem, coarse.problem)
    return fine.problem.feasible(Iterate(u + eps, v, finer, solution.multiplier))
