"""Clouds that are Dask arrays. Each pair of blocks is one task, read by `PointCloud`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np

from .._backend import progress
from .._backend.conversion import evaluated
from .._backend.dispatch import Array
from .._backend.ops import ignore_fp_errors
from .base import ROWS, Vectors
from .clouds import PointCloud
from .full import FullGeometry, Points, cut
from .metrics import Metric, degree_of
from .passes import Pass
from .tuning import BLOCKS_PER_SIDE, LARGEST_BLOCK, SMALLEST_BLOCK


def distribute(metric: Metric, X_a: Array, X_b: Array) -> "Distributed":
    clouds = dask.persist(*map(_blocked, (X_a, X_b)))
    features = []
    for side, cloud in enumerate(clouds):
        columns = metric.features(np.zeros((0, cloud.shape[1]), cloud.dtype), side).shape[1]
        chunks = cloud.chunks[0], (columns,)
        prepare = partial(_features, metric, side)
        features.append(
            cloud.map_blocks(prepare, chunks=chunks, meta=np.empty((0, 0), cloud.dtype))
        )
    return Distributed(metric, *dask.persist(*features))


def _blocked(cloud: Array) -> Array:
    height = min(max(-(-cloud.shape[0] // BLOCKS_PER_SIDE), SMALLEST_BLOCK), LARGEST_BLOCK)
    cloud = da.asarray(cloud)
    fine = cloud.numblocks[0] <= 2 * BLOCKS_PER_SIDE and max(cloud.chunks[0]) <= height
    return cloud.rechunk((cloud.chunks[0] if fine and min(cloud.chunks[0]) else height, -1))


def _features(metric: Metric, side: int, block: Array) -> Array:
    with ignore_fp_errors():
        return metric.features(block, side)


@dataclass(frozen=True, eq=False)
class Distributed(FullGeometry):
    metric: Metric
    left: Any
    right: Any

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, self.left.shape[0], self.right.shape[0]

    @property
    def like(self) -> Array:
        return np.empty(0, self.left.dtype)

    def cells(self, entries: int = 0) -> Sequence[tuple[slice, slice, Any]]:
        lefts, rights = _blocks(self.left), _blocks(self.right)
        return [(r, c, (left, right)) for r, left in lefts for c, right in rights]

    def evaluate(self, operands: Any) -> Array:
        return dask.delayed(self.metric.between)(*operands).compute()[None]

    def subset(self, indices: Array, side: int) -> "Distributed":
        if side == ROWS:
            return replace(self, left=self.left[indices])
        return replace(self, right=self.right[indices])

    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        return evaluated(self.metric.paired, self.left[rows], self.right[columns])

    def walk(self, task: Pass, rows: Vectors, columns: Vectors, factor: int) -> Any:
        corners, blocks = [], []
        for r, c, operands in self.cells():
            vectors = tuple(cut(x, r) for x in rows), tuple(cut(x, c) for x in columns)
            # Inside a partial, Dask neither searches nor hashes the arguments.
            read = partial(_walk_block, self.metric, (task, *vectors, factor))
            corners.append((r.start, c.start))
            blocks.append(dask.delayed(read, name="ot_beta-pass", pure=False)(*operands))
        with progress.showing(False):  # A local scheduler's tasks must not each draw a bar.
            parts = dask.compute(*blocks)
        return task.combine(zip(corners, parts, strict=True), self.shape)

    def drawn(self, indices: Array, side: int) -> "Distributed":
        cloud = (self.left, self.right)[side][indices[0]].rechunk(-1).persist()
        return replace(self, left=cloud) if side == ROWS else replace(self, right=cloud)

    @property
    def points(self) -> Points | None:
        return None if callable(self.metric.kind) else self

    def own_costs(self, side: int, indices: Array) -> "Distributed":
        own = (self.left, self.right)[side]
        left, right = (
            x.map_blocks(
                partial(self.metric.moved, side=side, wanted=k), meta=np.empty((0, 0), x.dtype)
            )
            for k, x in enumerate((own, own[indices[0]].rechunk(-1)))
        )
        return replace(self, left=left, right=right.persist())

    def points_at(self, indices: Array, side: int) -> Array:
        return self.metric.columns((self.left, self.right)[side][indices[0]].compute())[None]

    @property
    def degree(self) -> int:
        return degree_of(self.metric.kind)


def _blocks(cloud: Any) -> list[tuple[slice, Any]]:
    edges = pairwise(accumulate(cloud.chunks[0], initial=0))
    blocks = cloud.to_delayed(optimize_graph=False)[:, 0]
    return [(slice(*e), block) for e, block in zip(edges, blocks, strict=True) if e[1] > e[0]]


def _walk_block(metric: Metric, arguments: Any, left: Array, right: Array) -> Any:
    with ignore_fp_errors():
        return PointCloud(metric, left, right).walk(*arguments)
