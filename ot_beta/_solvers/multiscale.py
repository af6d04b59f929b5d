"""From coarse to fine, for points in few dimensions. On the host.

Each level stands for the points of a grid's cells by one of them. The coarsest is solved exactly.
Each is then solved at an `eps` that makes its plan sparse, and starts the next. So no level has
more than a few dozen pairs a point.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._backend.dispatch import Array
from .._backend.ops import ratio
from .._geometry.base import COLUMNS, ROWS, SIDES
from .._geometry.full import FullGeometry
from .._geometry.grouping import central_points, grid_of, nested_grids, resolution
from .._geometry.tuning import COARSEST_LEVEL, FEWEST_IN_TREE, LEVEL_GROWTH
from .control import StoppingCriteria
from .problem import Iterate, Pair, Problem, usual_peak
from .rescue import converge_or_rescue, is_sortable
from .solution import Solution
from .tuning import (
    COARSE_ERROR,
    COARSE_ITERATIONS,
    COARSE_PARTNERS,
    SINGLE_LEVEL,
)


class Level(NamedTuple):
    geom: FullGeometry
    problem: Problem
    points: Sequence[Array]
    """For each side, which of the finest level's points these are."""
    cells: Sequence[Array]
    """For each side, the point of this level that stands for each of the finest's."""


def converge_by_levels(
    levels: Sequence[Level], start: Iterate | None, criteria: StoppingCriteria, widest: Array
) -> Solution:
    """`start` is for the first level, which otherwise starts from the simplex."""
    finest, is_hard = levels[-1], False
    if is_sortable(finest.geom, finest.problem) and finest.problem.is_balanced:
        levels = [finest]
    for level, finer in pairwise(levels):
        goal = _coarse_criteria(criteria, level, finest.problem)
        width = widest * usual_peak(finest.problem) / usual_peak(level.problem)
        solution, is_hard = converge_or_rescue(
            level.geom, level.problem, start, goal, width, is_hard
        )
        start = _refined(finest.geom, level, finer, solution)
        start = start._replace(eps=np.maximum(start.eps, criteria.eps))
    return converge_or_rescue(finest.geom, finest.problem, start, criteria, widest, is_hard)[0]


def _coarse_criteria(criteria: StoppingCriteria, level: Level, finest: Problem) -> StoppingCriteria:
    return criteria._replace(
        # A given eps spreads mass as far at every level, if it goes with the peaks there.
        eps=criteria.eps * _peak_ratio(finest, level.problem),
        tolerance=np.maximum(criteria.tolerance, COARSE_ERROR),
        max_iterations=COARSE_ITERATIONS,
        most_pairs=COARSE_PARTNERS * max(level.geom.shape),
        is_final=False,
    )


def make_levels(geom: FullGeometry, problem: Problem, coordinates: Pair | None) -> list[Level]:
    """The last is the problem itself. With `coordinates`, every point must have weight."""
    everyone, largest_side = [np.arange(size) for size in geom.shape[1:]], max(geom.shape)
    finest = Level(
        geom.compact() if max(geom.shape) < FEWEST_IN_TREE else geom, problem, everyone, everyone
    )
    if coordinates is None or math.prod(geom.shape) <= SINGLE_LEVEL:
        return [finest]
    coarsest = resolution(grid_of(max(coordinates, key=len), COARSEST_LEVEL))
    depth = round(math.log(largest_side / coarsest, LEVEL_GROWTH))
    resolutions, levels = np.geomspace(coarsest, largest_side, depth + 1)[:-1], []
    for cells in zip(*(nested_grids(x, resolutions) for x in coordinates), strict=True):
        sides = list(zip(coordinates, problem.weights, cells, strict=True))
        points = [central_points(x, w[0], k) for x, w, k in sides]
        a, b = (np.bincount(k, w[0])[None] for _, w, k in sides)
        coarse = problem.with_weights(a, b)
        costs = geom.subset(points[ROWS], ROWS).subset(points[COLUMNS], COLUMNS).compact()
        levels.append(Level(costs, coarse, points, cells))
    return [*levels, finest]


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
        children, partners = fine.points[side][edges.row], coarse.points[1 - side][edges.col]
        rows, columns = (children, partners) if side == ROWS else (partners, children)
        costs = geom.costs_at(np.zeros_like(rows), rows, columns)
        change = (
            np.bincount(edges.row, edges.data * costs, len(parents)) - spent.sum(1 - side)[parents]
        )
        potentials.append(
            solution.potentials[side][0, parents] + ratio(change, plan.sum(1 - side)[parents])
        )
    u, v = (x[None] for x in potentials)
    finer = eps / _peak_ratio(fine.problem, coarse.problem)
    return fine.problem.shifted(
        fine.problem.feasible(Iterate(u + eps, v, finer, solution.multiplier))
    )
