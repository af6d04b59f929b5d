"""Nested blocks of a cloud, and a search for the pairs of blocks that may cost under ``u + v``.

Over a block, a potential is bounded by an affine function. The cost is convex in ``x - y``, and so
lies above its tangent at the blocks' centres. Together these bound every reduced cost between two
blocks from below. A bound by a constant would be far too loose where the clouds lie apart.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend.dispatch import rounding
from .._backend.ops import ratio, spans, total
from .._backend.threads import threaded_map
from .base import COLUMNS, ROWS, SIDES, Vectors
from .tuning import BLOCK_PAIRS_AT_ONCE, BRANCHES, FEWEST_THREADED, LEAF_SIZE, TOP_BLOCKS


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
) -> list[np.ndarray] | None:
    """The pairs of leaves that no bound rules out, or None if there are over `limit`."""
    depth = max(len(tree.levels) for tree in trees)
    sizes = [len(tree.levels[0].centres) for tree in trees]
    pairs = list(np.divmod(np.arange(math.prod(sizes)), sizes[COLUMNS]))
    for step in range(depth):
        # The shallower tree waits at its top, so that the two reach their leaves together.
        levels = [tree.levels[max(0, step + len(tree.levels) - depth)] for tree in trees]
        for side in SIDES:
            if len(levels[side].centres) > sizes[side]:
                sizes[side] = len(levels[side].centres)
                pairs[side] = (BRANCHES * pairs[side][:, None] + np.arange(BRANCHES)).ravel()
                pairs[1 - side] = pairs[1 - side].repeat(BRANCHES)
        bounds = [level.bound(x) for level, x in zip(levels, potentials, strict=True)]
        parts = spans(len(pairs[ROWS]), BLOCK_PAIRS_AT_ONCE) or [slice(0)]
        each = threaded_map if len(parts) >= FEWEST_THREADED else map
        tested = ([x[k] for x in pairs] for k in parts)
        kept = np.concatenate(list(each(partial(_may_carry, levels, bounds, squared), tested)))
        pairs = [x[kept] for x in pairs]
        if len(pairs[ROWS]) > limit:
            return None
    return pairs


def _may_carry(
    levels: Sequence[Blocks], bounds: Sequence[Vectors], squared: bool, pairs: Sequence[np.ndarray]
) -> np.ndarray:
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
    return costs - reach < 64 * rounding(costs) * size
