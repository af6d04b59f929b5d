"""Conditional gradient descent for a fixed set of points, and the search for a good start.

The problem is not convex, and the start decides the result. So many starts are tried on a hundred
points that stand for each side, and the best go on through finer such summaries.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.spatial.distance import cdist

from ..._backend.dispatch import Array
from ..._backend.ordering import distribution, even_levels
from ..._backend.sizes import sizes_for
from ..._engine import choose_route, explaining_simplex, transport
from ..._engine.settings import Exact, Settings
from ..._geometry.base import COLUMNS, ROWS, SIDES
from ..._geometry.dense import DenseCost
from ..._geometry.full import FullGeometry
from ..._solvers.problem import Pair
from ..._solvers.simplex import dense_simplex
from ..._solvers.solution import Ending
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


class Step(NamedTuple):
    """The solution of a linear problem. Its plan has mass 1, and is dense if it is small."""

    plan: Any
    u: Array
    v: Array
    reg: float
    ending: Ending


class Descent(NamedTuple):
    plan: Any
    objectives: list[float]
    ending: Ending
    last: Step


def _step(costs: FullGeometry, weights: Pair, settings: Settings) -> Step:
    shape = costs.shape[1:]
    if max(shape) <= LEVELS[0] and choose_route(math.prod(shape), False, settings).is_exact:
        # The search takes a hundred such steps, and each is quicker than a survey of its costs.
        with explaining_simplex(costs):
            vertex = dense_simplex(*weights, costs.fill()[0])
        plan = np.zeros(shape)
        plan[vertex.rows, vertex.columns] = vertex.masses
        return Step(plan, vertex.u, vertex.v, 0.0, vertex.ending)
    solution = transport(costs, weights[ROWS][None], weights[COLUMNS][None], settings).solution
    sparse, (u, v) = solution.plan.sparse(), solution.potentials
    entries = sparse.masses / sparse.masses.sum(), (sparse.pairs.rows, sparse.pairs.columns)
    ending = Ending(int(solution.ending.item()))
    return Step(csr_array(entries, shape), u[0], v[0], solution.reg.item(), ending)


def descend(
    spaces: Spaces,
    weights: Pair,
    start: FullGeometry,
    settings: Settings,
    gain: float,
    steps: Iterable[int],
) -> Descent:
    """From the plan for the costs `start`, until the objective falls by under the share `gain`."""

    def objective(plan: Any) -> float:
        value = float(sum(spaces.terms(plan)))
        if settings.reg is None:
            return value
        beta = settings.beta
        return value + settings.reg * np.sum(plan.data**beta) / (beta * (beta - 1))

    last = _step(start, weights, settings)
    plan, objectives, ending = last.plan, [objective(last.plan)], Ending.OUT_OF_ITERATIONS
    for _ in steps:
        last = _step(spaces.linearized(plan, balanced=True), weights, settings)
        plan, value = _line_search(objective, plan, objectives[-1], last.plan)
        objectives.append(value)
        if objectives[-2] - value <= gain * abs(value):
            ending = last.ending
            break
    return Descent(plan, objectives, ending, last)


def _line_search(
    objective: Callable[[Any], float], plan: Any, value: float, target: Any
) -> tuple[Any, float]:
    """The objective is a parabola along the way, but for the regularizer. It never rises."""
    if abs(plan - target).max() < 1e-15:
        return plan, value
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
    best, size = None, max(spaces.shape)
    sizes = [x for x in LEVELS[:-1] if 2 * x < size] + [min(size, LEVELS[-1])]
    if spaces.forbids_pairs or any(spaces.squared_distances(side) is None for side in SIDES):
        sizes = [size]  # No point can stand for its neighbours.
    for count in sizes:
        # A graph's costs tie. A smooth step shares mass among ties, and an exact one picks any.
        may_tie = isinstance(spaces, Matrices) and count > LEVELS[0]
        exact: Exact = "never" if may_tie else "if_fastest"
        settings = Settings("converged", exact, tolerance=STEP_TOLERANCE)
        (rows, a), (columns, b) = (_summary(spaces, k, weights[k], count) for k in SIDES)
        coarse = spaces.subset(rows, columns).as_matrices().in_its_own_unit()
        unlike = cdist(*(profiles(coarse, k, w) for k, w in enumerate((a, b))), "sqeuclidean")
        first = coarse.fused(2 * unlike / len(QUANTILES))
        if best is None:
            others = _other_starts(coarse, (a, b), unlike)
        else:
            costs = spaces.linearized(best, balanced=True)
            others = iter([DenseCost(costs.subset(rows, ROWS).subset(columns, COLUMNS).fill())])
        found, perfect = [], coarse.least_objective()
        for start in chain([first], others):
            found.append(descend(coarse, (a, b), start, settings, COARSE_GAIN, range(COARSE_STEPS)))
            if found[-1].objectives[-1] <= perfect:
                break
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


def profiles(spaces: Spaces, side: int, weights: Array, whole: bool = False) -> Array:
    """Quantiles of each point's costs to its own side. No isometry changes them."""
    count = max(LEVELS[0], min(len(weights), sizes_for(weights).single_tile // len(weights)))
    count = max(spaces.shape) if whole else count
    levels = even_levels(count, weights)
    if count < len(weights) or whole:
        marks = np.searchsorted(np.cumsum(weights), levels[0] * weights.sum())
        rising = np.sort(spaces.costs_to(side, marks), axis=1)
    else:  # Marks would depend on the order of the points, and so would a hub's profile.
        costs = spaces.costs_to(side, np.arange(len(weights)))
        spread = distribution(costs, np.broadcast_to(weights, costs.shape))
        return spread.quantiles(levels[:, (QUANTILES * count).astype(int)])
    return rising if whole else rising[:, (QUANTILES * count).astype(int)]


def _other_starts(spaces: Matrices, weights: Pair, unlike: Array) -> Iterator[FullGeometry]:
    """The product plan, whole profiles, the pairs that are least `unlike`, and principal axes."""
    a, b = weights
    yield spaces.linearized(np.outer(a, b))
    if max(spaces.shape) > LEVELS[-1]:
        return
    # On graphs many nodes share their lower quantiles, and differ only in the rest.
    whole = [profiles(spaces, k, weights[k], whole=True) for k in SIDES]
    yield spaces.fused(2 * cdist(*whole, "sqeuclidean") / whole[ROWS].shape[1])
    for i in range(1, min(1 + ANCHORS[0], len(a))):
        for j in np.argsort(unlike[i])[: ANCHORS[1]]:
            anchor = np.zeros(spaces.shape)
            anchor[i, j] = 1
            yield spaces.linearized(anchor)
    x, y = _principal_coordinates(spaces.Ca, a), _principal_coordinates(spaces.Cb, b)
    count = min(x.shape[1], y.shape[1])
    for signs in product((1, -1), repeat=count):
        yield spaces.allowed(-(x[:, :count] * signs @ y[:, :count].T))


def _principal_coordinates(C: Array, weights: Array) -> Array:
    """By classical scaling."""
    centring, root = np.eye(len(C)) - weights, np.sqrt(weights)
    gram = -centring @ (C + C.T) @ centring.T
    values, vectors = np.linalg.eigh(root[:, None] * gram * root)
    largest_first = np.argsort(-np.abs(values))[:AXES]
    return vectors[:, largest_first] * np.abs(values[largest_first]) ** 0.5 / root[:, None]


def placed_plan(plan: Any, kept: Pair, shape: tuple[int, int]) -> csr_array:
    pairs = coo_array(plan)
    return csr_array((pairs.data, (kept[ROWS][pairs.row], kept[COLUMNS][pairs.col])), shape)
