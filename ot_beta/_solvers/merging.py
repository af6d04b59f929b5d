"""Leave out the points of no weight, and let one point stand for its duplicates. On the host."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend.dispatch import Array
from .._backend.ops import find, scatter
from .._geometry.base import COLUMNS, ROWS, Duals
from .._geometry.full import FixedGeometry, FullGeometry
from .._geometry.grouping import grid_of
from .._geometry.sparse import SparseCost
from .._geometry.tuning import FEWEST_DUPLICATES, LEAF_SIZE
from .._geometry.working_set import WorkingSet
from .problem import Pair, Problem
from .solution import DualPlan, Solution


class Merged(NamedTuple):
    whole: FullGeometry
    weights: Pair
    geom: FullGeometry
    problem: Problem
    points: Sequence[Array]
    """For each side, the points that are left."""
    places: Sequence[Array]
    """For each point of the whole, which of those stands for it."""

    @property
    def has_copies(self) -> bool:
        return bool(self.problem.copies[ROWS])

    def restricted(self, vectors: Pair) -> Pair:
        return vectors[ROWS][:, self.points[ROWS]], vectors[COLUMNS][:, self.points[COLUMNS]]

    def expanded(self, solution: Solution) -> Solution:
        assert isinstance(solution.plan, DualPlan)
        plan = solution.plan
        support, regularizer, duals = plan.geom, plan.regularizer, plan.duals
        counts = [x[0] if x else 1 for x in self.problem.copies]
        masses = [x / count for x, count in zip(solution.marginals, counts, strict=True)]
        spread = Duals(*self.spread(duals[:2], -math.inf), duals.eps)
        geom: FixedGeometry = self.whole
        if isinstance(support, SparseCost) and not self.has_copies:
            ends = self.points[ROWS][support.rows], self.points[COLUMNS][support.columns]
            geom = SparseCost(*ends, support.costs, self.whole.shape)
        elif isinstance(support, SparseCost):  # Else every later product would read all the costs.
            geom = WorkingSet(self.whole, duals.eps).around(spread)
        return solution._replace(
            plan=DualPlan(geom, regularizer, spread),
            marginals=self.spread(masses, 0.0),
            problem=self.problem.with_weights(*self.weights),
            potentials=self.spread(solution.potentials, -math.inf),
            empty=self.spread(solution.empty, False),
        )

    def spread(self, vectors: Sequence[Array], filling: Any) -> Pair:
        rows, columns = (
            np.where(w > 0, x[:, places], filling)
            for w, x, places in zip(self.weights, vectors, self.places, strict=True)
        )
        return rows, columns


def merge_points(geom: FullGeometry, problem: Problem, coordinates: Pair | None = None) -> Merged:
    """With `coordinates`, near points are put near in memory, which makes lists of pairs faster."""
    points, places, counts, smaller = [], [], [], geom
    for side, weights in enumerate(problem.weights):
        present, firsts = weights[0] > 0, geom.duplicates(weights, side)
        everyone = np.arange(len(present))
        # A group of k copies ties in about k² pairs, so one large group counts as many small ones.
        if firsts is None or np.mean(np.bincount(firsts)[firsts[present]] - 1) < FEWEST_DUPLICATES:
            firsts = everyone
        stands = present & (firsts == everyone)
        points.append(find(stands))
        if coordinates is not None:
            cells = grid_of(coordinates[side][stands], len(points[side]) / LEAF_SIZE)
            points[side] = points[side][np.argsort(cells, kind="stable")]
        places.append(scatter(np.arange(len(points[side])), points[side], len(stands))[firsts])
        counts.append(np.bincount(places[side][present])[None].astype(float))
        if not np.array_equal(points[side], everyone):
            smaller = smaller.subset(points[side], side)
    a, b = (w[:, k] * count for w, k, count in zip(problem.weights, points, counts, strict=True))
    merged = problem.with_weights(a, b)
    if max(x.max() for x in counts) > 1:
        merged = merged._replace(copies=((counts[ROWS],), (counts[COLUMNS],)))
        smaller = smaller.compact()
    return Merged(geom, problem.weights, smaller, merged, points, places)
