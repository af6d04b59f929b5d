"""Euclidean costs between clouds of few dimensions, on the host. Searches skip most pairs.

Each cloud is split into nested blocks. Over a block, a potential is bounded by an affine function.
The cost is convex in ``x - y``, and so lies above its tangent at the blocks' centres. Together
these bound every reduced cost between two blocks from below. A bound by a constant would be far
too loose where the clouds lie apart.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from .._backend.conversion import convert, to_float64
from .._backend.dispatch import Array, rounding
from .._backend.ops import find, full, ratio, spans, total
from .._backend.ordering import arg_segment_min
from .._backend.sizes import sizes_for
from .._backend.threads import thread_count, threaded_map
from .base import COLUMNS, ROWS, Vectors
from .clouds import PointCloud
from .full import FullGeometry, facing, under_either
from .grouping import first_copies
from .passes import Neighbours
from .sparse import SparseCost, join
from .tuning import (
    BLOCK_PAIRS_AT_ONCE,
    BRANCHES,
    FEWEST_IN_TREE,
    FEWEST_THREADED,
    GUIDE_STEP,
    LEAF_PAIRS_AT_ONCE,
    LEAF_SIZE,
    SCANNED_PAIRS,
    TOP_BLOCKS,
)


class Blocks(NamedTuple):
    """One level of a tree. Each block has a box along its own principal axes."""

    centres: np.ndarray
    axes: np.ndarray
    """Each box's half-edges, as rows."""
    places: np.ndarray
    """Each point's coordinates in those half-edges, of shape (blocks, axes, points)."""
    fitting: np.ndarray
    """What turns a block's values into their least-squares slopes."""

    def bound(self, potential: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The heights and slopes of affine functions above `potential`, which may be -inf."""
        values = potential.reshape(len(self.centres), -1)
        known = values > -np.inf
        mean = np.sum(values, axis=1, where=known, keepdims=True) / np.maximum(total(known), 1)
        slopes = np.einsum("bkp,bp->bk", self.fitting, np.where(known, values - mean, 0))
        return (values - np.einsum("bk,bkp->bp", slopes, self.places)).max(axis=1), slopes


class Tree(NamedTuple):
    order: np.ndarray
    """The points in k-d order, some of them twice, so that the blocks of a level are equal."""
    repeated: np.ndarray
    points: np.ndarray
    levels: list[Blocks]

    def arranged(self, potential: np.ndarray) -> np.ndarray:
        return np.where(self.repeated, -np.inf, potential[self.order])


def build_tree(points: np.ndarray) -> Tree:
    count, d = points.shape
    leaves = 2 ** max(0, math.ceil(math.log2(count / LEAF_SIZE)))
    size = leaves * -(-count // leaves)
    sources = np.r_[np.arange(count), np.linspace(0, count - 1, size - count).astype(int)]
    order, columns = np.arange(size), np.ascontiguousarray(points[sources].T, float)
    for blocks in (2**k for k in range(leaves.bit_length() - 1)):
        split = columns.reshape(d, blocks, -1)
        widest = split[np.ptp(split, axis=2).argmax(axis=0), np.arange(blocks)]
        halves = widest.argpartition(size // blocks // 2, axis=1)
        moved = (halves + np.arange(0, size, size // blocks)[:, None]).ravel()
        order, columns = order[moved], columns.take(moved, axis=1)
    counts = [leaves]
    while counts[0] > TOP_BLOCKS:
        counts.insert(0, counts[0] // BRANCHES)
    levels = [_blocks(columns.reshape(d, blocks, -1).transpose(1, 0, 2)) for blocks in counts]
    return Tree(sources[order], order >= count, np.ascontiguousarray(columns.T), levels)


def _blocks(points: np.ndarray) -> Blocks:
    means = points.mean(axis=2, keepdims=True)
    offsets = points - means
    frames = np.linalg.eigh(offsets @ offsets.mT)[1].mT
    turned = frames @ offsets
    low, high = turned.min(axis=2, keepdims=True), turned.max(axis=2, keepdims=True)
    middle, half = (high + low) / 2, (high - low) / 2
    places = ratio(turned - middle, half)
    fitting = ratio(turned * half, total(turned * turned))
    flat = half <= math.sqrt(rounding(half)) * half.max(axis=1, keepdims=True)
    fitting[flat[:, :, 0]] = 0
    return Blocks((means + frames.mT @ middle)[:, :, 0], frames * half, places, fitting)


def candidate_leaves(
    trees: Sequence[Tree], potentials: Sequence[np.ndarray], squared: bool, limit: float
) -> np.ndarray | None:
    """The pairs of leaves that no bound rules out, or None if there are over `limit`."""
    depth = max(len(tree.levels) for tree in trees)
    sizes = [len(tree.levels[0].centres) for tree in trees]
    pairs = np.indices(sizes).reshape(2, -1)
    for step in range(depth):
        # The shallower tree waits at its top, so that the two reach their leaves together.
        levels = [tree.levels[max(0, step + len(tree.levels) - depth)] for tree in trees]
        children = [len(level.centres) // size for level, size in zip(levels, sizes, strict=True)]
        sizes = [len(level.centres) for level in levels]
        bounds = [level.bound(x) for level, x in zip(levels, potentials, strict=True)]
        parts = spans(len(pairs[ROWS]), BLOCK_PAIRS_AT_ONCE // math.prod(children)) or [slice(0)]
        each = threaded_map if len(parts) >= FEWEST_THREADED else map
        test = partial(_may_carry, levels, bounds, squared, children)
        pairs = np.hstack(list(each(test, [pairs[:, k] for k in parts])))
        if len(pairs[ROWS]) > limit:
            return None
    return pairs


def _may_carry(
    levels: Sequence[Blocks],
    bounds: Sequence[Vectors],
    squared: bool,
    children: Sequence[int],
    parents: np.ndarray,
) -> np.ndarray:
    """Of the pairs of blocks under these pairs of `parents`, those that no bound rules out."""
    firsts = parents * np.array(children)[:, None]
    pairs = (firsts[:, :, None] + np.indices(children).reshape(2, 1, -1)).reshape(2, -1)
    x, y = (level.centres.take(k, axis=0) for level, k in zip(levels, pairs, strict=True))
    apart = x - y
    costs = np.einsum("pd,pd->p", apart, apart)
    if not squared:
        costs = np.sqrt(costs)
    gradient = 2 * apart if squared else ratio(apart, costs[:, None])
    reach, size = 0.0, costs + np.einsum("pd,pd->p", np.abs(gradient), np.abs(x) + np.abs(y))
    for level, (heights, slopes), k, sign in zip(levels, bounds, pairs, (1, -1), strict=True):
        tilt = np.einsum("pkd,pd->pk", level.axes.take(k, axis=0), gradient)
        reach = (
            reach + heights[k] + np.einsum("pk->p", np.abs(tilt - sign * slopes.take(k, axis=0)))
        )
        size += np.abs(heights[k])
    return pairs.compress(costs - reach < 64 * rounding(costs) * size, axis=1)


@dataclass(frozen=True, eq=False)
class TreeCloud(PointCloud):
    """Every answer is the one that tiles would give. What a tree cannot prune goes to them."""

    is_cheap_to_search = True

    @property
    def prunes(self) -> bool:
        return min(self.shape[1:]) >= FEWEST_IN_TREE

    def compact(self) -> FullGeometry:
        return super().compact() if max(self.shape) < FEWEST_IN_TREE else self

    def wants_threads(self) -> bool:
        return True

    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        x, y = self._columns
        squares = sum((x[k].take(rows) - y[k].take(columns)) ** 2 for k in range(len(x)))
        return self._costs(squares)

    def smallest(
        self,
        count: int,
        sides: Sequence[int],
        u: Array | None = None,
        v: Array | None = None,
        with_indices: bool = True,
    ) -> list[Neighbours]:
        potentials, is_large = (u, v), math.prod(self.shape) > SCANNED_PAIRS
        if all(x is None or ((x == 0) | (x == -math.inf)).all() for x in potentials):
            present = [
                np.arange(size) if x is None else find(x == 0)
                for x, size in zip(potentials, self.shape[1:], strict=True)
            ]
            is_faster = is_large or with_indices or count == 1
            if is_faster and min(map(len, present)) >= count and self._squares_are_finite:
                return self._neighbours(count, sides, present)
        elif count == len(sides) == 1 and potentials[sides[0]] is None and is_large and self.prunes:
            return [self._c_transform(potentials[1 - sides[0]], sides[0])]
        return super().smallest(count, sides, u, v, with_indices)

    def _neighbours(
        self, count: int, sides: Sequence[int], present: Sequence[Array]
    ) -> list[Neighbours]:
        clouds = self.left, self.right
        # A k-d tree cannot split copies, and would visit them all for each query.
        lists, firsts = [], self._first_copies
        for side in sides:
            own, other = present[side], _few_copies(firsts[1 - side], present[1 - side], count)
            asked, answers = np.unique(firsts[side][own], return_inverse=True)
            # Cells that are halved in space answer queries from far off a surface much sooner.
            tree = KDTree(clouds[1 - side][other], 32, compact_nodes=False, balanced_tree=False)
            # Queries in spatial order find the tree's nodes in the cache.
            order = KDTree(clouds[side][asked], 256, balanced_tree=False).indices
            asked, answers = asked[order], np.argsort(order)[answers]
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

    def select(
        self, u: Array, v: Array, limit: float = math.inf, either: bool = False
    ) -> SparseCost | None:
        if either:
            return under_either(self, u, v, limit)
        if not (
            self.prunes
            and self._squares_are_finite
            and (u < math.inf).all()
            and (v < math.inf).all()
        ):
            return super().select(u, v, limit)
        trees = self._trees
        potentials = [
            tree.arranged(to_float64(x[0])) for tree, x in zip(trees, (u, v), strict=True)
        ]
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

    def _c_transform(self, potential: Array, side: int) -> Neighbours:
        own = np.arange(self.shape[1 + side])
        u, v = facing(potential, side)
        # The partners of a few points give their fellows an upper bound, under which to search.
        order = self._trees[side].order
        (found,) = self.subset(order[::GUIDE_STEP], side).smallest(1, (side,), u, v)
        guides = found.indices[0, :, 0]
        place = np.empty(len(own), int)
        place[order] = np.arange(len(order)) // GUIDE_STEP
        tried = [guides[np.minimum(place + k, len(guides) - 1)] for k in (0, 1)]
        ends = [(own, x) if side == ROWS else (x, own) for x in tried]
        reduced = [
            self.costs_at(None, *pair) - potential[0, x]
            for pair, x in zip(ends, tried, strict=True)
        ]
        bound, partners = np.minimum(*reduced), np.where(reduced[0] <= reduced[1], *tried)
        pairs = self.select(
            *((bound[None], potential) if side == ROWS else (potential, bound[None]))
        )
        assert pairs is not None
        lower = pairs.costs - pairs.spread(potential, 1 - side)
        best = arg_segment_min(lower, pairs.ends(side), len(own))
        better = best >= 0
        bound[better], partners[better] = lower[best[better]], pairs.ends(1 - side)[best[better]]
        return Neighbours(partners[None, :, None], bound[None, :, None])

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
            subtracted = potential if self._squared else potential**2
            slack = 16 * rounding(self.left) * np.abs(subtracted) + 16 * rounding(norms) * norms
            own = np.where(known, norms - subtracted - slack, np.finfo(float).max / 4)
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
