"""Euclidean costs between clouds of few dimensions, on the host. Searches skip most pairs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from .._backend.conversion import convert, widened
from .._backend.dispatch import Array, rounding
from .._backend.ops import find, full, spans
from .._backend.ordering import arg_segment_min
from .._backend.sizes import sizes_for
from .._backend.threads import thread_count, threaded_map
from .base import COLUMNS, ROWS, FullGeometry, Neighbours, Vectors
from .blocks import Tree, build_tree, candidate_leaves
from .dense import DenseCost
from .grouping import first_copies
from .point_cloud import PointCloud
from .sparse import SparseCost, join
from .tuning import FEWEST_IN_TREE, FEWEST_THREADED, GUIDE_STEP, LEAF_PAIRS_AT_ONCE, SCANNED_PAIRS


@dataclass(frozen=True, eq=False)
class TreeCloud(PointCloud):
    """Every answer is the one that tiles would give. What a tree cannot prune goes to them."""

    @property
    def prunes(self) -> bool:
        return min(self.shape[1:]) >= FEWEST_IN_TREE

    @property
    def is_cheap_to_search(self) -> bool:
        return True

    def coordinates(self) -> tuple[Array, Array]:
        return self.left, self.right

    def compact(self) -> FullGeometry:
        small = math.prod(self.shape) <= sizes_for(self.left).small_problem
        return DenseCost(self.matrix()) if small else self

    def wants_threads(self) -> bool:
        return True

    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        x, y = self._columns
        squares = sum((x[k].take(rows) - y[k].take(columns)) ** 2 for k in range(len(x)))
        return self._costs(squares)

    def nearest(self, a: Array, b: Array) -> tuple[Array, Array]:
        rows, columns = self.neighbours(1, (ROWS, COLUMNS), (a, b))
        return rows.costs[:, :, 0], columns.costs[:, :, 0]

    def neighbours(
        self, count: int, sides: Sequence[int], weights: Vectors = ()
    ) -> list[Neighbours]:
        clouds = self.left, self.right
        present = [np.flatnonzero(w) for w in weights] or [np.arange(len(x)) for x in clouds]
        if min(map(len, present)) < count or not self._squares_are_finite:
            return super().neighbours(count, sides, weights)
        # A k-d tree cannot split copies, and would visit them all for each query.
        lists, firsts = [], self._first_copies
        for side in sides:
            own, other = present[side], _few_copies(firsts[1 - side], present[1 - side], count)
            asked, answers = np.unique(firsts[side][own], return_inverse=True)
            # Cells that are halved in space answer queries from far off a surface much sooner.
            tree = KDTree(clouds[1 - side][other], compact_nodes=False, balanced_tree=False)
            size = len(clouds[side])
            workers = thread_count() if len(own) > sizes_for(own).tile // count else 1
            distances, places = tree.query(
                clouds[side][asked], range(1, count + 1), workers=workers
            )
            indices = np.zeros((1, size, count), int)
            costs = full((1, size, count), math.inf, self.left)
            indices[0, own] = other[places][answers]
            costs[0, own] = self._costs(distances**2)[answers]
            lists.append(Neighbours(indices, costs))
        return lists

    def pairs_below(self, u: Array, v: Array, limit: float = math.inf) -> SparseCost | None:
        if not (
            self.prunes
            and self._squares_are_finite
            and (u < math.inf).all()
            and (v < math.inf).all()
        ):
            return super().pairs_below(u, v, limit)
        trees = self._trees
        potentials = [tree.arranged(widened(x[0])) for tree, x in zip(trees, (u, v), strict=True)]
        leaves = candidate_leaves(trees, potentials, self._squared, limit)
        if leaves is None:
            return None
        left, right = self._leaf_features(potentials)
        height, width = left.shape[1], right.shape[2]

        def search(part: slice) -> SparseCost:
            i, j = leaves[ROWS][part], leaves[COLUMNS][part]
            leaf, place = np.divmod(find(left[i] @ right[j] < 0), height * width)
            down, across = np.divmod(place, width)
            rows = trees[ROWS].order[i[leaf] * height + down]
            columns = trees[COLUMNS].order[j[leaf] * width + across]
            costs = self.costs_at(None, rows, columns)
            pairs = SparseCost(rows, columns, costs, self.shape)
            return pairs.take(find(costs - u[0].take(rows) < v[0].take(columns)))

        parts, count = [], 0
        chunks = spans(len(leaves[ROWS]), LEAF_PAIRS_AT_ONCE) or [slice(0)]
        for pairs in (threaded_map if len(chunks) >= FEWEST_THREADED else map)(search, chunks):
            parts.append(pairs)
            if (count := count + len(pairs)) > limit:
                return None
        return join(parts)

    def pairs_within(self, rows: Array, columns: Array, limit: float) -> SparseCost | None:
        by_row = self.pairs_below(rows, np.zeros_like(columns), limit)
        by_column = self.pairs_below(np.zeros_like(rows), columns, limit)
        if by_row is None or by_column is None:
            return None
        return join([by_row, by_column.take(find(by_column.costs >= rows[0][by_column.rows]))])

    def c_transform(self, potential: Array, side: int) -> Array:
        if not self.prunes or math.prod(self.shape) <= SCANNED_PAIRS:
            return super().c_transform(potential, side)
        return self._least_reduced(potential, side)[0][None]

    def _least_reduced(self, potential: Array, side: int) -> tuple[Array, Array]:
        """Each point's least reduced cost, and its partner there."""
        own = np.arange(self.shape[1 + side])
        if not self.prunes or math.prod(self.shape) <= SCANNED_PAIRS:
            vectors = ((), (potential,)) if side == ROWS else ((potential,), ())
            ((partners, costs),) = self.least_reduced(1, (side,), *vectors)
            return costs[0, :, 0], partners[0, :, 0]
        # The partners of a few points give their fellows an upper bound, under which to search.
        order = self._trees[side].order
        _, guides = self.subset(order[::GUIDE_STEP], side)._least_reduced(potential, side)
        place = np.empty(len(own), int)
        place[order] = np.arange(len(order)) // GUIDE_STEP
        tried = [guides[np.minimum(place + k, len(guides) - 1)] for k in (0, 1)]
        ends = [(own, x) if side == ROWS else (x, own) for x in tried]
        reduced = [
            self.costs_at(None, *pair) - potential[0, x]
            for pair, x in zip(ends, tried, strict=True)
        ]
        bound, partners = np.minimum(*reduced), np.where(reduced[0] <= reduced[1], *tried)
        pairs = self.pairs_below(
            *((bound[None], potential) if side == ROWS else (potential, bound[None]))
        )
        assert pairs is not None
        lower = pairs.costs - pairs.spread(potential, 1 - side)
        best = arg_segment_min(lower, pairs.points(side), len(own))
        better = best >= 0
        bound[better], partners[better] = lower[best[better]], pairs.points(1 - side)[best[better]]
        return bound, partners

    def subset(self, indices: Array, side: int) -> Self:
        smaller = super().subset(indices, side)
        if (kept := self._built.get(1 - side)) is not None:
            smaller._built[1 - side] = kept
        return smaller

    def _leaf_features(self, potentials: Sequence[Array]) -> tuple[Array, Array]:
        """Features whose product is negative for every pair that costs under ``u + v``.

        For the plain distance, the square of that inequality is bilinear too.
        """
        centre, features = np.median(self._trees[ROWS].levels[0].centres, axis=0), []
        for side, (tree, potential) in enumerate(zip(self._trees, potentials, strict=True)):
            points, known = tree.points - centre, potential > -math.inf
            potential = np.where(known, potential, 0)
            norms = np.einsum("pd,pd->p", points, points)
            paid = potential if self._squared else potential**2
            slack = 16 * rounding(self.left) * np.abs(paid) + 16 * rounding(norms) * norms
            own = np.where(known, norms - paid - slack, np.finfo(float).max / 4)
            points = points if self._squared else np.c_[points, potential]
            ones = np.ones_like(own)
            lifted = np.c_[-2 * points, own, ones] if side == ROWS else np.c_[points, ones, own]
            features.append(lifted.reshape(len(tree.levels[-1].centres), -1, lifted.shape[1]))
        return features[ROWS], np.ascontiguousarray(features[COLUMNS].mT)

    def _costs(self, squares: Array) -> Array:
        return convert(squares if self._squared else np.sqrt(squares), self.left)

    @property
    def _squared(self) -> bool:
        return self.metric.kind == "sqeuclidean"

    @property
    def _trees(self) -> list[Tree]:
        for side, points in enumerate((self.left, self.right)):
            if side not in self._built:
                self._built[side] = build_tree(points)
        return [self._built[ROWS], self._built[COLUMNS]]

    @cached_property
    def _built(self) -> dict[int, Tree]:
        return {}

    @cached_property
    def _first_copies(self) -> list[Array]:
        return [first_copies(x, np.zeros((1, len(x)))) for x in (self.left, self.right)]

    @cached_property
    def _columns(self) -> list[Array]:
        return [np.ascontiguousarray(x.T, float) for x in (self.left, self.right)]

    @cached_property
    def _squares_are_finite(self) -> bool:
        return all(
            np.abs(x).max() < math.sqrt(np.finfo(float).max) / 1e6 for x in (self.left, self.right)
        )


def _few_copies(firsts: np.ndarray, points: np.ndarray, count: int) -> np.ndarray:
    """`points`, with at most `count` copies of each."""
    points = points[np.argsort(firsts[points], kind="stable")]
    groups = firsts[points]
    return points[np.arange(len(points)) - np.searchsorted(groups, groups) < count]
