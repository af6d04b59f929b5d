"""Exact screening: a pair with ``u + v <= cost`` affects no step, so it need not be read.

The working set holds every pair with ``U + V > cost``, for ceilings U and V. While the potentials
stay under their ceilings, it gives just what the dense costs would. A point that rises through its
ceiling has its own costs read again, before the step that would need them.
"""

import math
from collections.abc import Callable
from typing import Any

from .._backend.dispatch import Array, any_concrete, is_mutable, is_traced, namespace
from .._backend.ops import arange, find, gather
from .._backend.sizes import sizes_for
from .base import (
    COLUMNS,
    ROWS,
    SIDES,
    Duals,
    FixedGeometry,
    FullGeometry,
    Geometry,
    Outputs,
    PairFn,
    Vectors,
)
from .sparse import SparseCost, join
from .tiled import below
from .tuning import (
    EXPECTED_FILL,
    GRID_FACTOR,
    GRID_FLOOR,
    HEADROOM_GROWTH,
    LARGEST_SHARE,
    PAIRS_FLOOR,
    PAIRS_PER_POINT,
    RETRY_AFTER,
    RISING_FLOOR,
    RISING_SHARE,
    ROOMY_SHARE,
    SHARES,
    SHORTEST_SCREENED,
    SMALLEST_SCREENED,
    STALE_SHARE,
)


def worth_screening(geom: FullGeometry, iterations: Any) -> bool:
    if not is_mutable(geom.like) or is_traced(iterations):
        return False
    tiles = math.prod(geom.shape) / sizes_for(geom.like).tile
    return tiles >= SMALLEST_SCREENED and tiles * iterations >= SHORTEST_SCREENED


def size_limit(geom: FullGeometry) -> float:
    batch, m, n = geom.shape
    return min(LARGEST_SHARE * batch * m * n, max(PAIRS_FLOOR, PAIRS_PER_POINT * batch * (m + n)))


def rising_limit(geom: FullGeometry) -> float:
    """An early stop keeps repairing its working set, so a stored matrix's tiles win sooner."""
    if not geom.is_stored:
        return math.inf
    return max(RISING_FLOOR, RISING_SHARE * math.prod(geom.shape))


class CostGrid:
    """The costs on an even grid, from which to guess the size of a working set."""

    def __init__(self, geom: FullGeometry) -> None:
        batch, m, n = geom.shape
        count = max(GRID_FLOOR, int(GRID_FACTOR * math.sqrt(min(m, n) / batch)))
        self.points = [_spread_evenly(count, size, geom.like) for size in (m, n)]
        grid = geom.subset(self.points[ROWS], ROWS).subset(self.points[COLUMNS], COLUMNS)
        self.costs = grid.matrix()
        self.stands_for = m * n / math.prod(grid.shape[1:])

    def spread(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        rows = gather(rows, self.points[ROWS], axis=1)
        return rows[:, :, None], gather(columns, self.points[COLUMNS], axis=1)[:, None, :]

    def estimate(self, test: Callable[..., Array], rows: Array, columns: Array) -> float:
        passed = test(self.costs, *self.spread(rows, columns))
        return self.stands_for * int(namespace(passed).count_nonzero(passed))


def _spread_evenly(count: int, size: int, like: Array) -> Array:
    count = min(count, size)
    return arange(count, like) * size // count


class Screened(Geometry):
    """Reads `geom` through a working set, or by tiles while that would not be small.

    Ceilings stand about ``margin * eps`` above the potentials, as the working set has room.
    They follow falling potentials down too, unless they were given by `expect`.
    """

    def __init__(
        self, geom: FullGeometry, margin: Array, limit: float = math.inf, retry: int = RETRY_AFTER
    ) -> None:
        """A working set that did not fit is sought again after `retry` calls."""
        self.geom = geom
        self.retry = retry
        self.margin = margin
        self.limit = min(size_limit(geom), limit)
        self.grid = CostGrid(geom)
        self.pairs: SparseCost | None = None
        self.ceilings: list[Array] = []
        self.anchors: list[Array] = []  # Each point's potential when its costs were last read.
        self.headroom = margin
        self.follows = True
        self.wait = 0
        self.complete = True  # Whether `pairs` covers every step so far.

    def map_reduce(
        self,
        pair_fn: PairFn,
        outputs: Outputs,
        duals: Duals,
        rows: Vectors = (),
        columns: Vectors = (),
    ) -> Vectors:
        return self.covering(duals).map_reduce(pair_fn, outputs, duals, rows, columns)

    def support(self, duals: Duals) -> FixedGeometry:
        return self.covering(duals).support(duals)

    def history(self) -> SparseCost | None:
        return self.pairs if self.complete else None

    def expect(self, highest: Duals) -> None:
        """Set the ceilings above the `highest` that the potentials are expected to go."""
        self.follows = False
        self._rebuild(highest)

    def covering(self, duals: Duals) -> FixedGeometry:
        """A geometry that holds every pair that carries mass at `duals`."""
        if self.pairs is None:
            self.wait -= 1
            if self.wait < 0:
                self._rebuild(duals)
        for side in SIDES:
            if self.pairs is not None and any_concrete(duals[side] > self.ceilings[side]):
                self._repair(self.pairs, duals, side)
        return self.geom if self.pairs is None else self.pairs

    def _rebuild(self, duals: Duals) -> None:
        self.complete = not self.ceilings and not self.follows
        momenta = [self._momentum(duals, side) for side in SIDES]
        self.pairs, self.wait, self.anchors = None, self.retry, [duals.u, duals.v]
        for share in SHARES if self.follows else SHARES[2:-2]:
            self.headroom = share * self.margin * duals.eps
            u, v = (duals[k] + self.headroom + min(share, 1) * momenta[k] for k in SIDES)
            self.ceilings = [u, v]
            if self.grid.estimate(below, u, v) < EXPECTED_FILL * self.limit:
                self.pairs = self.geom.pairs_below(u, v, self.limit)
                return

    def _momentum(self, duals: Duals, side: int) -> Any:
        """How far each point has risen since it was read. It may well rise as far again."""
        if self.pairs is None:
            return 0.0
        rise = duals[side] - self.anchors[side]
        return namespace(rise).where(rise > 0, rise, 0.0)

    def _repair(self, pairs: SparseCost, duals: Duals, side: int) -> None:
        xp = namespace(duals.u)
        # Points that are about to need it are read along with those that do.
        stale = xp.any(duals[side] + self.headroom / 2 > self.ceilings[side], axis=0)
        indices = find(stale)
        if self.follows and indices.shape[0] > STALE_SHARE * stale.shape[0]:
            return self._rebuild(duals)
        if self.follows and len(pairs) < ROOMY_SHARE * self.limit:
            self.headroom = xp.minimum(
                HEADROOM_GROWTH * self.headroom, SHARES[0] * self.margin * duals.eps
            )
        wanted = [duals[k] + self.headroom + self._momentum(duals, k) for k in SIDES]
        ceilings = self.ceilings
        if self.follows:
            ceilings = list(map(xp.minimum, ceilings, wanted))
        ceilings[side] = xp.where(stale, xp.maximum(wanted[side], ceilings[side]), ceilings[side])
        self.ceilings = ceilings
        self.anchors[side] = xp.where(stale, duals[side], self.anchors[side])

        others = [xp.where(stale, -math.inf, x) if k == side else x for k, x in enumerate(ceilings)]
        kept = pairs.under(*others)
        u, v = (gather(x, indices, axis=1) if k == side else x for k, x in enumerate(ceilings))
        fresh = self.geom.subset(indices, side).pairs_below(u, v, self.limit - len(kept))
        if fresh is None:
            return self._rebuild(duals)
        self.pairs = join([kept, _renumbered(fresh, indices, side, pairs.shape)])


def _renumbered(
    fresh: SparseCost, indices: Array, side: int, shape: tuple[int, int, int]
) -> SparseCost:
    """The pairs of a subset, numbered as in the whole."""
    points = [fresh.rows, fresh.columns]
    count = indices.shape[0]
    points[side] = points[side] // count * shape[1 + side] + gather(indices, points[side] % count)
    return SparseCost(points[ROWS], points[COLUMNS], fresh.costs, shape)
