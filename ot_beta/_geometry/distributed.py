"""Clouds that are Dask arrays. Each pair of blocks is one task, read by `PointCloud`."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import accumulate, pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np

from .._backend import progress
from .._backend.conversion import evaluated
from .._backend.dispatch import Array
from .._backend.ops import ignore_fp_errors
from .base import ROWS, Outputs, PairFn, Vectors, merge
from .clouds import PointCloud
from .full import Neighbours
from .metrics import Metric, degree_of
from .sparse import SparseCost, join
from .tiled import Tiled, cut, merge_neighbours, placed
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
class Distributed(Tiled):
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
        return self._task("matrix", operands).compute()

    def subset(self, indices: Array, side: int) -> "Distributed":
        if side == ROWS:
            return replace(self, left=self.left[indices])
        return replace(self, right=self.right[indices])

    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        return evaluated(self.metric.paired, self.left[rows], self.right[columns])

    def scan(
        self,
        pair_fn: PairFn,
        outputs: Outputs,
        rows: Vectors = (),
        columns: Vectors = (),
        factor: int = 1,
    ) -> Vectors:
        # Strips are merged on the workers, so that each vector comes back once.
        strips: list[dict[int, list[Any]]] = [defaultdict(list) for _ in outputs]
        for corner, task in self._tasks("scan", (pair_fn, outputs), rows, columns, factor):
            for k, (_, side) in enumerate(outputs):
                strips[k][corner[side]].append(task)
        merged = [
            [dask.delayed(partial(_merge_strip, operation, k))(*tasks) for tasks in strip.values()]
            for k, ((operation, _), strip) in enumerate(zip(outputs, strips, strict=True))
        ]
        return tuple(np.concatenate(parts, axis=1) for parts in _compute(merged))

    def neighbours(
        self, count: int, sides: Sequence[int], weights: Vectors = ()
    ) -> list[Neighbours]:
        corners, tasks = [], []
        for r, c, operands in self.cells():
            parts = tuple(x[:, part] for x, part in zip(weights, (r, c), strict=False))
            corners.append((r.start, c.start))
            tasks.append(self._task("neighbours", operands, count, sides, parts))
        return merge_neighbours(zip(corners, _compute(tasks), strict=True), count, sides)

    def drawn(self, indices: Array, side: int) -> "Distributed":
        cloud = (self.left, self.right)[side][indices[0]].rechunk(-1).persist()
        return replace(self, left=cloud) if side == ROWS else replace(self, right=cloud)

    def own_costs(self, side: int, indices: Array) -> "Distributed | None":
        if callable(self.metric.kind):
            return None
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

    def select(
        self, test: Callable[..., Array], rows: Vectors, columns: Vectors, limit: float
    ) -> SparseCost | None:
        corners, tasks = zip(*self._tasks("select", (test,), rows, columns, limit), strict=True)
        parts = _compute(tasks)
        if sum(math.inf if part is None else len(part) for part in parts) > limit:
            return None
        return join([placed(*part, self.shape) for part in zip(parts, corners, strict=True)])

    def matrix(
        self, pair_fn: PairFn | None = None, rows: Vectors = (), columns: Vectors = ()
    ) -> Array:
        corners, tasks = zip(*self._tasks("matrix", (pair_fn,), rows, columns), strict=True)
        dense = np.empty(self.shape, self.left.dtype)
        for (top, left), x in zip(corners, _compute(tasks), strict=True):
            dense[:, top : top + x.shape[1], left : left + x.shape[2]] = x
        return dense

    def _tasks(
        self, method: str, before: tuple[Any, ...], rows: Vectors, columns: Vectors, *after: Any
    ) -> list[tuple[tuple[int, int], Any]]:
        tasks = []
        for r, c, operands in self.cells():
            vectors = tuple(cut(x, r) for x in rows), tuple(cut(x, c) for x in columns)
            task = self._task(method, operands, *before, *vectors, *after)
            tasks.append(((r.start, c.start), task))
        return tasks

    def _task(self, method: str, operands: Any, *arguments: Any) -> Any:
        # Inside a partial, Dask neither searches nor hashes the arguments.
        call = partial(_read_block, self.metric, method, arguments)
        return dask.delayed(call, name=f"ot_beta-{method}", pure=False)(*operands)


def _blocks(cloud: Any) -> list[tuple[slice, Any]]:
    edges = pairwise(accumulate(cloud.chunks[0], initial=0))
    blocks = cloud.to_delayed(optimize_graph=False)[:, 0]
    return [(slice(*e), block) for e, block in zip(edges, blocks, strict=True) if e[1] > e[0]]


def _compute(tasks: Any) -> Any:
    with progress.showing(False):  # A local scheduler's tasks must not each draw a bar.
        return dask.compute(*tasks)


def _read_block(metric: Metric, method: str, arguments: Any, left: Array, right: Array) -> Any:
    with ignore_fp_errors():
        return getattr(PointCloud(metric, left, right), method)(*arguments)


def _merge_strip(operation: str, output: int, *results: Vectors) -> Array:
    return reduce(partial(merge, operation), (result[output] for result in results))
