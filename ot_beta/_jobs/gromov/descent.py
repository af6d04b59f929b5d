"""Conditional gradient descent for a fixed set of points, and the search for a good start.

The problem is not convex, and the start decides the result. So many starts are tried on a hundred
points that stand for each side, and the best go on through finer such summaries.
"""

from collections.abc import Callable, Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from ..._backend.dispatch import Array
from ..._backend.ordering import even_levels
from ..._backend.sizes import sizes_for
from ..._engine.settings import Settings
from ..._engine.transport import transport
from ..._geometry.base import COLUMNS, ROWS, SIDES, FullGeometry
from ..._geometry.dense import DenseCost
from ..._solvers.problem import Pair
from ..._solvers.solution import Ending, Solution
from .spaces import Matrices, Spaces

# Chosen on `benchmarks.gromov`.
LEVELS = 100, 300, 700  # The points that stand for a side, at each level of the search.
NOISE = 0.04  # Objectives this close differ by chance, and then the profiles' start is believed.
ANCHORS = 3, 4  # Starts match each of so many points of one side with so many of the other.
AXES = 3  # Others match the principal axes, with each choice of signs for so many of them.
QUANTILES = np.linspace(0.05, 0.7, 16)  # Junk hardly moves these of a point's costs to its side.
COARSE_GAIN = 1e-2  # A coarse descent ends when the objective falls by less than this share.
COARSE_STEPS = 20
STEP_TOLERANCE = 1e-2  # Of the marginals, for the regularized steps of a coarse descent.


class Descent(NamedTuple):
    plan: csr_array
    objectives: list[float]
    ending: Ending
    last: Solution
    """The last linear problem's."""


def descend(
    spaces: Spaces,
    weights: Pair,
    start: FullGeometry,
    settings: Settings,
    gain: float,
    steps: Iterable[int],
) -> Descent:
    """From the plan for the costs `start`, until the objective falls by under the share `gain`."""
    a, b = (w[None] for w in weights)

    def step(costs: FullGeometry) -> tuple[Solution, csr_array]:
        solution = transport(costs, a, b, settings).solution
        sparse = solution.plan.sparse()
        entries = sparse.masses / sparse.masses.sum(), (sparse.pairs.rows, sparse.pairs.columns)
        return solution, csr_array(entries, spaces.shape)

    def objective(plan: csr_array) -> float:
        q = settings.beta - 1
        penalty = (settings.reg or 0) * np.sum(plan.data**settings.beta) / (settings.beta * q)
        return float(sum(spaces.terms(plan)) + penalty)

    last, plan = step(start)
    objectives, ending = [objective(plan)], Ending.OUT_OF_ITERATIONS
    for _ in steps:
        last, target = step(spaces.linearized(plan, balanced=True))
        plan, value = _line_search(objective, plan, objectives[-1], target)
        objectives.append(value)
        if objectives[-2] - value <= gain * abs(value):
            ending = Ending(int(last.ending.item()))
            break
    return Descent(plan, objectives, ending, last)


def _line_search(
    objective: Callable[[csr_array], float], plan: csr_array, value: float, target: csr_array
) -> tuple[csr_array, float]:
    """The objective is a parabola along the way, but for the regularizer. It never rises."""
    if (end := objective(target)) < value:
        return target, end
    middle = objective((plan + target) / 2)
    curvature, slope = 2 * (value + end - 2 * middle), 4 * middle - 3 * value - end
    if not slope < 0 < curvature:
        return plan, value
    length = -slope / (2 * curvature)
    mixed = (1 - length) * plan + length * target
    return (mixed, lower) if (lower := objective(mixed)) < value else (plan, value)


def best_start(spaces: Spaces, weights: Pair) -> csr_array:
    """A plan between some of the points, from the best of many descents."""
    settings, best, size = Settings("converged", tolerance=STEP_TOLERANCE), None, max(spaces.shape)
    sizes = [x for x in LEVELS[:-1] if 2 * x < size] + [min(size, LEVELS[-1])]
    if any(spaces.squared_distances(side) is None for side in SIDES):
        sizes = [size]  # No point can stand for its neighbours.
    for count in sizes:
        (rows, a), (columns, b) = (_summary(spaces, k, weights[k], count) for k in SIDES)
        coarse = spaces.subset(rows, columns).as_matrices()
        unlike = cdist(*(profiles(coarse, k, w) for k, w in enumerate((a, b))), "sqeuclidean")
        starts = [coarse.fused(2 * unlike / len(QUANTILES))]
        if best is None:
            starts += _other_starts(coarse, (a, b), unlike)
        else:
            costs = (
                spaces.linearized(best, balanced=True).subset(rows, ROWS).subset(columns, COLUMNS)
            )
            starts.append(DenseCost(costs.matrix()))
        found = [
            descend(coarse, (a, b), x, settings, COARSE_GAIN, range(COARSE_STEPS)) for x in starts
        ]
        values = [x.objectives[-1] for x in found]
        values[0] -= NOISE * abs(values[0]) * (count == sizes[-1])
        best = placed_plan(found[np.argmin(values)].plan, (rows, columns), spaces.shape)
    assert best is not None
    return best


def _summary(spaces: Spaces, side: int, weights: Array, count: int) -> Pair:
    """So many points, and the weights of the cells that they stand for.

    Each next cell is round the point that is worst served so far. Its centre then stands for it.
    """
    if count >= len(weights):
        return np.arange(len(weights)), weights
    nearest, cells = np.full(len(weights), np.inf), np.zeros(len(weights), int)
    for cell in range(count):
        seed = (weights * nearest).argmax()
        costs = spaces.costs_to(side, seed[None])[:, 0]
        costs = costs - costs[seed]
        cells[costs < nearest], nearest = cell, np.minimum(costs, nearest)
        if not nearest.any():
            break
    centres, used = [], np.unique(cells)
    for cell in used:
        members = np.flatnonzero(cells == cell)
        some = members[:: 1 + len(members) // LEVELS[0]]
        inside = spaces.subset(*([some, some[:0]] if side == ROWS else [some[:0], some]))
        centres.append(some[(weights[some] @ inside.costs_to(side, np.arange(len(some)))).argmin()])
    return np.array(centres), np.bincount(cells, weights)[used]


def profiles(spaces: Spaces, side: int, weights: Array) -> Array:
    """Quantiles of each point's costs to its own side. No isometry changes them."""
    count = max(LEVELS[0], min(len(weights), sizes_for(weights).single_tile // len(weights)))
    marks = np.searchsorted(np.cumsum(weights), even_levels(count, weights)[0] * weights.sum())
    return np.sort(spaces.costs_to(side, marks), axis=1)[:, (QUANTILES * count).astype(int)]


def _other_starts(spaces: Matrices, weights: Pair, unlike: Array) -> list[FullGeometry]:
    """The product plan, single pairs whose profiles are least `unlike`, and principal axes."""
    a, b = weights
    starts = [spaces.linearized(csr_array(np.outer(a, b)))]
    if max(spaces.shape) > LEVELS[-1]:
        return starts
    for i in range(1, min(1 + ANCHORS[0], len(a))):
        for j in np.argsort(unlike[i])[: ANCHORS[1]]:
            starts.append(spaces.linearized(csr_array(([1.0], ([i], [j])), spaces.shape)))
    x, y = _principal_coordinates(spaces.Ca, a), _principal_coordinates(spaces.Cb, b)
    count = min(x.shape[1], y.shape[1])
    for signs in product((1, -1), repeat=count):
        starts.append(DenseCost(-(x[:, :count] * signs @ y[:, :count].T)[None]))
    return starts


def _principal_coordinates(C: Array, weights: Array) -> Array:
    """By classical scaling."""
    centring, root = np.eye(len(C)) - weights, np.sqrt(weights)
    gram = -centring @ (C + C.T) @ centring.T
    values, vectors = np.linalg.eigh(root[:, None] * gram * root)
    largest_first = np.argsort(-np.abs(values))[:AXES]
    return vectors[:, largest_first] * np.abs(values[largest_first]) ** 0.5 / root[:, None]


def placed_plan(plan: csr_array, kept: Pair, shape: tuple[int, int]) -> csr_array:
    pairs = plan.tocoo()
    return csr_array((pairs.data, (kept[ROWS][pairs.row], kept[COLUMNS][pairs.col])), shape)
