"""Costs from JAX points, read by one compiled loop, so that memory grows with m + n."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .._backend.dispatch import Array, namespace
from .._backend.loops import compiled, scan_strips
from .._backend.ops import arange
from .._backend.sizes import sizes_for
from .base import COLUMNS, ROWS, SIDES, Neighbours, Outputs, PairFn, Result, Vectors, merge
from .neighbours import nearest_of
from .point_cloud import PointCloud
from .tiled import reduce_tile, search_tile


@dataclass(frozen=True, eq=False)
class CompiledCloud(PointCloud):
    def run(self, stage: Callable[..., Result], *arguments: Any) -> Result:
        return (
            stage(self, *arguments)
            if callable(self.metric.kind)
            else compiled(stage, self, *arguments)
        )

    def scan(
        self,
        pair_fn: PairFn,
        outputs: Outputs,
        rows: Vectors = (),
        columns: Vectors = (),
        factor: int = 1,
    ) -> Vectors:
        across = [operation for operation, side in outputs if side == COLUMNS]

        def read(start: Array, costs: Array, *vectors: Array) -> Any:
            sums = list(zip(reduce_tile(pair_fn, outputs, costs, *vectors), outputs, strict=True))
            return tuple([x for x, (_, side) in sums if side == wanted] for wanted in SIDES)

        def merged(first: Vectors, second: Vectors) -> list[Array]:
            return list(map(merge, across, first, second))

        by_side = [iter(x) for x in self._over_strips(read, merged, rows, columns)]
        return tuple(next(by_side[side]) for _, side in outputs)

    def least_reduced(
        self, count: int, sides: Sequence[int], rows: Vectors, columns: Vectors
    ) -> list[Neighbours]:
        zero = arange(1, self.left)  # It gives the indices of every strip one type.

        def read(start: Array, costs: Array, *vectors: Array) -> Any:
            lists = dict(zip(sides, search_tile(count, sides, costs, *vectors), strict=True))
            lists = {side: x.filled_to(count) for side, x in lists.items()}
            down = lists.get(COLUMNS)
            return lists.get(ROWS), down and down._replace(indices=down.indices + start + zero)

        def merged(first: Neighbours | None, second: Neighbours | None) -> Neighbours | None:
            return first and second and nearest_of(first, second, count)

        by_side = self._over_strips(read, merged, rows, columns)
        return [by_side[side] for side in sides]

    def matrix(
        self, pair_fn: PairFn | None = None, rows: Vectors = (), columns: Vectors = ()
    ) -> Array:
        def read(start: Array, costs: Array, *vectors: Array) -> Any:
            return costs if pair_fn is None else pair_fn(costs, *vectors)[0], None

        return self._over_strips(read, lambda *_: None, rows, columns)[ROWS]

    def _over_strips(
        self, read: Callable[..., Any], merged: Callable[..., Any], rows: Vectors, columns: Vectors
    ) -> tuple[Any, Any]:
        xp, (_, m, n) = namespace(self.left), self.shape

        def body(start: Array, strip: Sequence[Array]) -> Any:
            down, across = (x[None, :, None] for x in strip[1:]), (x[:, None, :] for x in columns)
            return read(start, self.evaluate((strip[0], self.right)), *down, *across)

        arrays = [self.left, *(xp.broadcast_to(x[0], (m,)) for x in rows)]
        return scan_strips(body, merged, arrays, max(1, sizes_for(self.left).tile // n))
