"""From coarse to fine, with the simplex for what Newton's method finds hard. On the host.

Each level stands for the points of a grid's cells by one of them. The coarsest is solved exactly.
Each is then solved at an `eps` that makes its plan sparse, and starts the next. So no level has
more than a few dozen pairs a point.

Newton's method is slow where mass must pass along long, weak chains of pairs, as in heavy tails.
From the exact potentials it is not. So a slow run is rescued: the simplex finds them from the
pairs that the run favours, and the run starts again from there.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._backend.dispatch import Array, is_numpy
from .._backend.ops import ratio, total
from .._geometry.base import COLUMNS, ROWS, SIDES, FullGeometry
from .._geometry.grouping import central_points, grid_of, nested_grids, resolution
from .._geometry.tuning import COARSEST_LEVEL, FEWEST_IN_TREE, LEVEL_GROWTH
from .control import StoppingCriteria
from .converged import converge
from .problem import Iterate, Pair, Problem, usual_peak
from .simplex import (
    InfeasibleError,
    MatrixTooLargeError,
    dense_vertex,
    has_sparse_simplex,
    monotone_vertex,
    sparse_simplex,
)
from .solution import Ending, Solution
from .start import cold_start, warm_start
from .tuning import (
    COARSE_ERROR,
    COARSE_ITERATIONS,
    COARSE_PARTNERS,
    CROWDED_START,
    DENSE_SIMPLEX,
    FINE_PARTNERS,
    GAP_SHARE,
    LARGEST_RESCUE,
    NEGLIGIBLE,
    RESCUE_SHARE,
    SAMPLED_ROWS,
    SINGLE_LEVEL,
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
    finest, is_hard = levels[-1], False
    if _is_sortable(finest):
        levels = [finest]
    for level, finer in pairwise(levels):
        goal = _coarse_criteria(criteria, level, finest.problem)
        blur = widest * usual_peak(finest.problem) / usual_peak(level.problem)
        solution, is_hard = _converge_level(level, start, goal, blur, is_hard)
        start = _refined(finest.geom, level, finer, solution)
        start = start._replace(eps=np.maximum(start.eps, criteria.eps))
    return _converge_level(finest, start, criteria, widest, is_hard)[0]


def _converge_level(
    level: Level, start: Iterate | None, criteria: StoppingCriteria, widest: Array, is_hard: bool
) -> tuple[Solution, bool]:
    """The solution, and whether it needed a rescue. If so, the next level `is_hard`."""
    geom, problem = level.geom, level.problem
    errors: tuple[Array, ...] = ()
    near = start and start[:2]
    if start is not None and _is_crowded(geom, start, criteria):
        start, is_hard = warm_start(geom, problem, start[:2], criteria.eps, widest), True
    if start is not None and (patience := _patience(level, criteria, is_hard)) > 0:
        solution = converge(geom, problem, start, criteria._replace(most_slow=patience))
        errors, near = solution.errors, solution.potentials
        criteria = criteria._replace(max_iterations=criteria.max_iterations - len(errors))
        is_over = solution.ending.item() in (Ending.CONVERGED, Ending.NOT_A_NUMBER)
        if is_over or criteria.max_iterations <= 0 or patience == math.inf:
            return solution, False
    solution = converge(geom, problem, _from_simplex(level, near, criteria, widest), criteria)
    errors += solution.errors
    solution = solution._replace(errors=errors, iterations=0 * solution.iterations + len(errors))
    return solution, start is not None


def _patience(level: Level, criteria: StoppingCriteria, is_hard: bool) -> float:
    """How many slow iterations to take before a rescue, whose cost grows faster than theirs."""
    if not (_suits_sparse_simplex(level) or _suits_dense_simplex(level.geom)):
        return math.inf
    patience = RESCUE_SHARE * min(level.geom.shape[1:])
    if criteria.most_pairs == math.inf or level.problem.bounds is not None:
        return patience + SLOW_ITERATIONS[1]
    return patience + (-1 if is_hard else 1) * SLOW_ITERATIONS[0]


def _is_sortable(level: Level) -> bool:
    return level.geom.on_a_line() is not None and level.problem.bounds is None


def _suits_dense_simplex(geom: FullGeometry) -> bool:
    return math.prod(geom.shape) <= LARGEST_RESCUE and is_numpy(geom.like)


def _suits_sparse_simplex(level: Level) -> bool:
    large = math.prod(level.geom.shape) > DENSE_SIMPLEX and level.geom.on_a_line() is None
    return large and level.problem.bounds is None and has_sparse_simplex()


def _is_crowded(geom: FullGeometry, x: Iterate, criteria: StoppingCriteria) -> bool:
    """Whether a start is far denser than an automatic `eps` aims at: its parent was too coarse."""
    if criteria.eps.any() or criteria.most_pairs == math.inf:
        return False
    rows = np.arange(0, geom.shape[1], -(-geom.shape[1] // SAMPLED_ROWS))
    limit = CROWDED_START * FINE_PARTNERS * max(geom.shape) * len(rows) / geom.shape[1]
    return geom.subset(rows, ROWS).pairs_below(x.u[:, rows], x.v, limit) is None


def _from_simplex(
    level: Level, near: Pair | None, criteria: StoppingCriteria, widest: Array
) -> Iterate:
    """Any potentials that are `near` the optimum save the simplex most of its work."""
    geom, problem, wanted, vertex = level.geom, level.problem, criteria.eps, None
    if near is not None and _suits_sparse_simplex(level):
        vertex = sparse_simplex(geom, problem.a.weights[0], problem.b.weights[0], near)
    if _is_sortable(level):
        vertex = monotone_vertex(geom, problem)
    if vertex is None and _suits_dense_simplex(geom):
        with suppress(InfeasibleError, MatrixTooLargeError):
            vertex = dense_vertex(geom, problem)
    if vertex is None:
        return cold_start(geom, problem, 0 * problem.a.weights, np.maximum(wanted, widest))
    costs = geom.costs_at(0 * vertex.rows, vertex.rows, vertex.columns) - criteria.scales.lowest
    blurs_value = total(vertex.masses * costs) / usual_peak(problem)
    if near is None and criteria.most_pairs == math.inf and not wanted.any():
        # Among ties the count of partners says nothing, so eps is that which the value allows.
        wanted = np.minimum(GAP_SHARE * blurs_value, widest)
    if blurs_value > NEGLIGIBLE * widest:
        # A wider blur would wipe out the small flows between close histograms.
        widest = np.minimum(widest, blurs_value)
    top = vertex.v.max()  # The largest v is made 0, as the bounds of partial transport ask.
    return warm_start(geom, problem, (vertex.u[None] + top, vertex.v[None] - top), wanted, widest)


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
