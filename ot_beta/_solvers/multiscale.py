"""From coarse to fine, on the host.

Each level is solved at an `eps` that makes its plan sparse, and starts the next. So no level has
more than a few dozen pairs a point. A coarse point has the weight of the points that it stands for,
which keeps the mass of every cluster.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._backend.dispatch import Array
from .._backend.ops import ratio
from .._geometry.base import COLUMNS, ROWS, SIDES
from .._geometry.embedding import nearest_among
from .._geometry.full import FullGeometry
from .._geometry.grouping import central_points, grid_of, nested_grids, resolution
from .._geometry.tuning import COARSEST_LEVEL, FEWEST_IN_TREE, LEVEL_GROWTH
from .control import StoppingCriteria
from .problem import Iterate, Pair, Problem, usual_peak
from .rescue import converge_or_rescue, is_sortable
from .soft_start import from_coarse
from .solution import Solution
from .start import eps_for_partners, first_start
from .tuning import (
    COARSE_ERROR,
    COARSE_ITERATIONS,
    COARSE_PARTNERS,
    SINGLE_LEVEL,
    SUBSAMPLE_PARTNERS,
    SUBSAMPLE_STEP,
)


class Level(NamedTuple):
    geom: FullGeometry
    problem: Problem
    extend: Callable[[Solution], Iterate] | None = None
    """From the solution of the next coarser level, the start of this one."""


def converge_by_levels(
    levels: Sequence[Level], start: Iterate | None, criteria: StoppingCriteria, widest: Array
) -> Solution:
    """`start` is for the first level, which otherwise starts from the simplex."""
    finest, is_hard = levels[-1], False
    for level, finer in pairwise(levels):
        goal = _coarse_criteria(criteria, level, finest.problem)
        width = _width(widest, finest.problem, level.problem)
        solution, is_hard = converge_or_rescue(*level[:2], start, goal, width, is_hard)
        assert finer.extend is not None
        start = finer.extend(solution)
        start = start._replace(eps=np.maximum(start.eps, criteria.eps))
        if finer.problem.softness is not None:
            start = from_coarse(*finer[:2], start, criteria.scales.lowest)
    return converge_or_rescue(*finest[:2], start, criteria, widest, is_hard)[0]


def converge_from_coarse(
    geom: FullGeometry,
    problem: Problem,
    coordinates: Pair | None,
    criteria: StoppingCriteria,
    widest: Array,
) -> Solution:
    """For a problem whose every point has weight. It has `coordinates` if they are few."""
    if math.prod(geom.shape) <= SINGLE_LEVEL or (
        is_sortable(geom, problem) and problem.is_balanced
    ):
        level = Level(geom.compact() if max(geom.shape) < FEWEST_IN_TREE else geom, problem)
        return converge_by_levels([level], None, criteria, widest)
    if coordinates is not None:
        return converge_by_levels(_grid_levels(geom, problem, coordinates), None, criteria, widest)
    # In many dimensions Newton's method needs no exact start, nor POT's slow import for one.
    levels = _subsample_levels(geom, problem)
    coarsest, own, _ = levels[0]
    start = first_start(coarsest, own, criteria.eps, _width(widest, problem, own))
    return converge_by_levels(levels, start, criteria, widest)


def _width(eps: Array, fine: Problem, coarse: Problem) -> Array:
    """The `eps` at which the coarse problem's support spans the same costs."""
    return eps * usual_peak(fine) / usual_peak(coarse)


def _coarse_criteria(criteria: StoppingCriteria, level: Level, finest: Problem) -> StoppingCriteria:
    return criteria._replace(
        # A given eps spreads mass as far at every level, if it goes with the peaks there.
        eps=criteria.eps * _peak_ratio(finest, level.problem),
        tolerance=np.maximum(criteria.tolerance, COARSE_ERROR),
        max_iterations=COARSE_ITERATIONS,
        most_pairs=COARSE_PARTNERS * max(level.geom.shape),
        is_final=False,
    )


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


# In any number of dimensions, a level is a subsample of the next.


def _subsample_levels(geom: FullGeometry, problem: Problem) -> list[Level]:
    if math.prod(geom.shape) <= SINGLE_LEVEL:
        return [Level(geom, problem)]
    drawn, weights = [], []
    for side, (w,) in enumerate(problem.weights):
        count = max(len(w) // SUBSAMPLE_STEP, min(len(w), COARSEST_LEVEL))
        chosen = np.sort(np.random.default_rng(side).choice(len(w), count, replace=False))
        masses = np.bincount(nearest_among(geom, side, chosen), w, count)
        drawn.append(chosen[masses > 0])  # Of several copies, one gets all the weight.
        weights.append(masses[None, masses > 0])
    coarse = geom.subset(drawn[ROWS], ROWS).subset(drawn[COLUMNS], COLUMNS).compact()
    extend = partial(_by_c_transforms, geom, problem, drawn[ROWS])
    return [
        *_subsample_levels(coarse, problem.with_weights(*weights)),
        Level(geom, problem, extend),
    ]


def _by_c_transforms(
    geom: FullGeometry, problem: Problem, rows: Array, coarse: Solution
) -> Iterate:
    """`v` is the c-transform from the coarse `rows`, and `u` that from all the columns."""
    eps, multiplier = coarse.reg / problem.regularizer.q, coarse.multiplier
    wide = eps / _peak_ratio(problem, coarse.problem)  # Its support is as wide as the coarse one.
    v = geom.subset(rows, ROWS).c_transform(coarse.potentials[ROWS] + eps, COLUMNS)
    v = problem.bounded(problem.or_unreachable(v, COLUMNS), multiplier, COLUMNS)
    u = problem.or_unreachable(geom.c_transform(v, ROWS), ROWS)
    eps = np.minimum(eps_for_partners(geom, problem, v, SUBSAMPLE_PARTNERS), wide)
    return problem.shifted(
        problem.feasible(Iterate(u + eps * usual_peak(problem), v, eps, multiplier))
    )


# In few dimensions, a level is a grid. A subsample is up to six times slower there.


class _Grid(NamedTuple):
    points: Sequence[Array]
    """For each side, which of the finest level's points stand for the cells."""
    cells: Sequence[Array]
    """For each side, the cell of each of the finest level's points."""


def _grid_levels(geom: FullGeometry, problem: Problem, coordinates: Pair) -> list[Level]:
    largest_side = max(geom.shape)
    coarsest = resolution(grid_of(max(coordinates, key=len), COARSEST_LEVEL))
    depth = round(math.log(largest_side / coarsest, LEVEL_GROWTH))
    resolutions, levels, grids = np.geomspace(coarsest, largest_side, depth + 1)[:-1], [], []
    for cells in zip(*(nested_grids(x, resolutions) for x in coordinates), strict=True):
        sides = list(zip(coordinates, problem.weights, cells, strict=True))
        points = [central_points(x, w[0], k) for x, w, k in sides]
        a, b = (np.bincount(k, w[0])[None] for _, w, k in sides)
        costs = geom.subset(points[ROWS], ROWS).subset(points[COLUMNS], COLUMNS).compact()
        levels.append(Level(costs, problem.with_weights(a, b)))
        grids.append(_Grid(points, cells))
    everyone = [np.arange(size) for size in geom.shape[1:]]
    levels, grids = [*levels, Level(geom, problem)], [*grids, _Grid(everyone, everyone)]
    return levels[:1] + [
        level._replace(extend=partial(_from_parents, geom, level.problem, *pair))
        for level, pair in zip(levels[1:], pairwise(grids), strict=True)
    ]


def _from_parents(
    geom: FullGeometry, problem: Problem, coarse: _Grid, fine: _Grid, solution: Solution
) -> Iterate:
    """A child's potential is its parent's, plus the change in cost to the parent's partners."""
    sparse, eps = solution.plan.sparse(), solution.reg / problem.regularizer.q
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
    finer = eps / _peak_ratio(problem, solution.problem)
    return problem.shifted(problem.feasible(Iterate(u + eps, v, finer, solution.multiplier)))
