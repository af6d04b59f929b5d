"""From coarse to fine, with the simplex for what Newton's method finds hard. On the host.

Each level stands for the points of a grid's cells by one of them. The coarsest is solved exactly.
Each is then solved at an `eps` that makes its plan sparse, and starts the next. So no level has
more than a few dozen pairs a point.

Newton's method is slow where mass must pass along long, weak chains of pairs, as in heavy tails.
From the exact potentials it is not, so a run that is costing as much as the simplex starts again
from those.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._backend.dispatch import Array, is_numpy
from .._backend.ops import ratio
from .._geometry.base import COLUMNS, ROWS, SIDES, FullGeometry
from .._geometry.grouping import central_points, nested_cells
from .._geometry.tuning import COARSEST_LEVEL, FEWEST_IN_TREE, LEVEL_GROWTH
from .control import StoppingCriteria
from .converged import converge
from .problem import Iterate, Pair, Problem, usual_peak
from .simplex import InfeasibleError, MatrixTooLargeError, vertices_of
from .solution import Ending, Solution
from .start import cold_start, warm_start
from .tuning import (
    COARSE_ERROR,
    COARSE_ITERATIONS,
    COARSE_PARTNERS,
    CROWDED_START,
    FINE_PARTNERS,
    LARGEST_RESCUE,
    RESCUE_SHARE,
    SLOW_ITERATIONS,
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
    finest = levels[-1].problem
    exact = max((k for k, x in enumerate(levels) if _suits_simplex(x.geom)), default=-1)
    if levels[-1].geom.on_a_line() is not None and finest.bounds is None:
        levels, exact = levels[-1:], 0
    errors: tuple[Array, ...] = ()
    k, patience = 0, SLOW_ITERATIONS[criteria.most_pairs == math.inf or finest.bounds is not None]
    while True:
        level, goal = levels[k], criteria
        if level.problem is not finest:
            goal = _coarse_criteria(criteria, level, finest)
        if start is None:
            exact = exact if k < exact else -1
            scale = usual_peak(finest) / usual_peak(level.problem)
            start = _from_simplex(level, goal.eps, widest * scale)
        if k <= exact:
            goal = goal._replace(
                most_slow=max(patience, RESCUE_SHARE * min(levels[exact].geom.shape[1:]))
            )
        solution = converge(level.geom, level.problem, start, goal)
        if k == len(levels) - 1:
            errors += solution.errors
            criteria = criteria._replace(
                max_iterations=criteria.max_iterations - len(solution.errors)
            )
        failed = solution.ending.item() not in (Ending.CONVERGED, Ending.NOT_A_NUMBER)
        if failed and k <= exact and criteria.max_iterations > 0:
            k, start = exact, None
        elif k < len(levels) - 1:
            k, start = k + 1, _refined(levels[-1].geom, level, levels[k + 1], solution)
            start = start._replace(eps=np.maximum(start.eps, criteria.eps))
            if k <= exact and _is_crowded(levels[k].geom, start, criteria):
                k, start = exact, None
        else:
            return solution._replace(
                errors=errors, iterations=0 * solution.iterations + len(errors)
            )


def _suits_simplex(geom: FullGeometry) -> bool:
    return math.prod(geom.shape) <= LARGEST_RESCUE and is_numpy(geom.like)


def _is_crowded(geom: FullGeometry, x: Iterate, criteria: StoppingCriteria) -> bool:
    """Whether a start is far denser than an automatic `eps` aims at: its parent was too coarse."""
    limit = CROWDED_START * FINE_PARTNERS * max(geom.shape)
    return not criteria.eps.any() and geom.pairs_below(x.u, x.v, limit) is None


def _from_simplex(level: Level, wanted: Array, widest: Array) -> Iterate:
    geom, problem = level.geom, level.problem
    try:
        ((*_, u, v, _),) = vertices_of(geom, problem)
    except (InfeasibleError, MatrixTooLargeError):
        return cold_start(
            geom, problem, np.zeros_like(problem.a.weights), np.maximum(wanted, widest)
        )
    # The largest v is then 0, as the bounds of partial transport ask.
    return warm_start(geom, problem, (u[None] + v.max(), v[None] - v.max()), wanted, widest)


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
    depth = round(math.log(largest_side / COARSEST_LEVEL, LEVEL_GROWTH))
    if coordinates is None or depth < 1:
        return [finest]
    counts = np.geomspace(COARSEST_LEVEL, largest_side, depth + 1)[:-1]
    levels = []
    for cells in zip(*(nested_cells(x, counts) for x in coordinates), strict=True):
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
