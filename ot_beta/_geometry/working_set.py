"""A working set: the pairs that carry mass or are about to.

A pair with ``u + v <= cost`` affects no step, so it need not be read. The set holds every pair with
``U + V > cost``, for upper bounds U and V on the potentials. While they stay under those, it gives
just what the dense costs would. A point that passes its bound has its own costs read again.
"""

import math
import operator
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._backend.conversion import convert, to_float64
from .._backend.dispatch import Array, any_set, is_mutable, is_traced, namespace, rounding
from .._backend.kernels import has_kernel
from .._backend.moments import Wanted
from .._backend.ops import arange, as_counts, find, gather, ratio, total
from .._backend.ordering import sort
from .._backend.sizes import sizes_for
from .base import COLUMNS, ROWS, SIDES, Duals, Factors, Geometry, Vectors
from .full import FixedGeometry, FullGeometry
from .passes import Select
from .sparse import SparseCost, join
from .tuning import (
    EXPECTED_FILL,
    GRID_FACTOR,
    GRID_FLOOR,
    LARGEST_SHARE,
    MARGIN_SHARES,
    PAIRS_FLOOR,
    PAIRS_PER_POINT,
    PILOT_MARGIN,
    PILOT_PAIRS_PER_POINT,
    RETRY_AFTER,
    SHORTEST_SCREENED,
    SMALLEST_BESIDE_KERNEL,
    SMALLEST_SCREENED,
)


def stays_sparse(geom: FullGeometry) -> bool:
    """Whether Newton's method is faster on a working set than on all the pairs."""
    return is_mutable(geom.like) and math.prod(geom.shape[1:]) > sizes_for(geom.like).small_problem


def worth_screening(geom: FullGeometry, iterations: Any) -> bool:
    """The same for so many `iterations` of Algorithm 1."""
    if not is_mutable(geom.like) or is_traced(iterations):
        return False
    tiles = math.prod(geom.shape) / sizes_for(geom.like).tile
    smallest = SMALLEST_BESIDE_KERNEL if has_kernel(geom.like) else SMALLEST_SCREENED
    return tiles >= smallest and tiles * iterations >= SHORTEST_SCREENED


class WorkingSet(Geometry):
    """Reads `geom` through a sparse set of pairs, or by tiles while that would not be small.

    The bounds stand up to ``margin * eps`` above the potentials, as the set has room.
    """

    def __init__(
        self,
        geom: FullGeometry,
        margin: Array,
        retry: int = 0,
        share: float = LARGEST_SHARE,
    ) -> None:
        """It holds at most that `share` of the pairs. If no set fits, it waits `retry` calls."""
        batch, m, n = geom.shape
        self.geom, self.margin, self.retry = geom, margin, retry
        usual = max(PAIRS_FLOOR, PAIRS_PER_POINT * batch * (m + n))
        self.limit = min(share * batch * m * n, usual)
        self.pairs: SparseCost | None = None
        self.bounds: list[Array] = []
        self.headroom, self.wait = margin, 0
        self.keeps_history = False  # If set, no pair is ever dropped.

    def moments(
        self, p: float, duals: Duals, wanted: Wanted, factors: Factors = ((), ())
    ) -> Vectors:
        return self._covering(duals).moments(p, duals, wanted, factors)

    def support(self, duals: Duals) -> FixedGeometry:
        """The least costly geometry that has every pair that carries mass at `duals`."""
        pairs = self._covering(duals)
        return pairs.under(duals.u, duals.v) if isinstance(pairs, SparseCost) else pairs

    def history(self) -> SparseCost | None:
        """A list of every pair that has carried mass in any call so far, if one was kept."""
        return self.pairs if self.keeps_history else None

    def around(self, duals: Duals, margin: Array = 0.0) -> FixedGeometry:
        """Just the pairs that would carry mass with each potential higher by `margin`.

        This is for a solver that takes few and long steps. It gets `geom` if they are too many.
        """
        if not stays_sparse(self.geom):
            return self.geom
        u, v = duals.u + margin, duals.v + margin
        if u.dtype != (like := self.geom.like).dtype and self.geom.is_stored:
            u, v = _rounded_up(u, like), _rounded_up(v, like)  # A scan in mixed precision is slow.
        if self.geom.is_cheap_to_search and not self._covers(u, v):
            self.pairs, self.bounds = None, [u, v]  # The old pairs need not wait for the new.
            pairs = self.pairs = self.geom.select(u, v, self.limit)
        elif (source := self._centred(u, v)._covering(Duals(u, v, duals.eps))) is self.geom:
            return source
        else:
            pairs = source.select(u, v, self.limit)
        return self.geom if pairs is None else replace(pairs, costs=to_float64(pairs.costs))

    def plan_ahead(
        self, run: Callable[[Geometry], Duals], nearest: Vectors, eps: Array, outlier_cost: Array
    ) -> None:
        """Set the bounds for a whole `run`, from a trial of it on each point's nearest pairs."""
        xp, (batch, m, n), grid = namespace(eps), self.geom.shape, self._grid
        excess = grid.costs - xp.maximum(*grid.spread(*nearest))
        rank = int(PILOT_PAIRS_PER_POINT * (m + n) / grid.stands_for)
        reach = sort(xp.reshape(excess, (batch, -1)))[:, : rank + 1][:, -1:]
        reach = xp.maximum(xp.where(xp.isfinite(reach), reach, 0.0), self.margin * eps)
        rows, columns = (xp.minimum(x + reach, outlier_cost) for x in nearest)
        if grid.estimate(rows, columns, either=True) > EXPECTED_FILL * self.limit:
            return
        if (pairs := self.geom.select(rows, columns, self.limit, either=True)) is None:
            return
        pilot = _Pilot(pairs, self._would_fit)
        self.margin = PILOT_MARGIN * reach / eps
        with suppress(_OutgrownError):
            self._rebuild(pilot.note(run(pilot)))
        self.keeps_history, self.wait = self.pairs is not None, 0

    @property
    def is_faster(self) -> bool:
        """A set with no plan is repaired so often that a kernel, or a few tiles, are faster."""
        like, pairs = self.geom.like, math.prod(self.geom.shape)
        is_quick = has_kernel(like) or pairs < SMALLEST_BESIDE_KERNEL * sizes_for(like).tile
        return self.keeps_history or not (self.geom.is_stored and is_quick)

    def _would_fit(self, u: Array, v: Array) -> bool:
        return self._grid.estimate(u, v) < EXPECTED_FILL * self.limit

    @cached_property
    def _grid(self) -> "_CostGrid":
        return _CostGrid(self.geom)

    def _centred(self, u: Array, v: Array) -> Self:
        """``U + c`` and ``V - c`` bound the same pairs, so both sides get the same room."""
        if self.pairs is not None and not self.geom.is_cheap_to_search:
            U, V = self.bounds
            shift = (_finite_mean(u - U) - _finite_mean(v - V)) / 2
            self.bounds = [U + shift, V - shift]
        return self

    def _covers(self, *potentials: Array) -> bool:
        risen = map(operator.gt, potentials, self.bounds)
        return self.pairs is not None and not any(map(any_set, risen))

    def _covering(self, duals: Duals) -> FixedGeometry:
        """A geometry that holds every pair that carries mass at `duals`."""
        if self.pairs is None:
            self.wait -= 1
            if self.wait < 0:
                self._rebuild(duals)
        for side in SIDES:
            if self.pairs is not None and any_set(duals[side] > self.bounds[side]):
                self._repair(self.pairs, duals, side)
        return self.geom if self.pairs is None else self.pairs

    def _rebuild(self, duals: Duals) -> None:
        self.pairs, self.wait, self.keeps_history = None, self.retry, False
        for share in MARGIN_SHARES:
            self.headroom = share * self.margin * duals.eps
            u, v = self.bounds = [duals[k] + self.headroom for k in SIDES]
            if self._would_fit(u, v):
                self.pairs = self.geom.select(u, v, self.limit)
                return

    def _repair(self, pairs: SparseCost, duals: Duals, side: int) -> None:
        xp, bounds = namespace(duals.u), self.bounds
        # Points that are about to pass their bound are read along with those that have.
        stale = xp.any(duals[side] + self.headroom / 2 > bounds[side], axis=0)
        indices, wanted = find(stale), [duals[k] + self.headroom for k in SIDES]
        if not self.keeps_history:
            bounds[:] = map(xp.minimum, bounds, wanted)
        bounds[side] = xp.where(stale, xp.maximum(wanted[side], bounds[side]), bounds[side])

        others = [xp.where(stale, -math.inf, x) if k == side else x for k, x in enumerate(bounds)]
        kept = pairs.under(*others)
        u, v = (gather(x, indices, axis=1) if k == side else x for k, x in enumerate(bounds))
        fresh = self.geom.subset(indices, side).select(u, v, self.limit - len(kept))
        if fresh is None:
            return self._rebuild(duals)
        ends, count = [fresh.rows, fresh.columns], indices.shape[0]
        problems, places = ends[side] // count, ends[side] % count
        ends[side] = problems * pairs.shape[1 + side] + gather(indices, places)
        self.pairs = join([kept, SparseCost(ends[ROWS], ends[COLUMNS], fresh.costs, pairs.shape)])


class _OutgrownError(Exception):
    """No working set could hold the run, so the rest of its trial would be wasted."""


class _Pilot(Geometry):
    """A fixed set of pairs, which notes how high the potentials go on it."""

    def __init__(self, pairs: SparseCost, would_fit: Callable[[Array, Array], bool]) -> None:
        self.pairs, self.would_fit, self.passes = pairs, would_fit, 0
        self.highest: Duals | None = None

    def moments(
        self, p: float, duals: Duals, wanted: Wanted, factors: Factors = ((), ())
    ) -> Vectors:
        self.note(duals)
        self.passes += 1
        if self.passes % RETRY_AFTER == 0 and not self.would_fit(duals.u, duals.v):
            raise _OutgrownError
        return self.pairs.moments(p, duals, wanted, factors)

    def note(self, duals: Duals) -> Duals:
        u, v, _ = self.highest or duals
        xp = namespace(u)
        self.highest = Duals(xp.maximum(u, duals.u), xp.maximum(v, duals.v), duals.eps)
        return self.highest


class _CostGrid:
    """The costs on an even grid, from which to guess the size of a working set."""

    def __init__(self, geom: FullGeometry) -> None:
        batch, m, n = geom.shape
        count = max(GRID_FLOOR, int(GRID_FACTOR * math.sqrt(min(m, n) / batch)))
        self.points = [arange(min(count, k), geom.like) * k // min(count, k) for k in (m, n)]
        grid = geom.subset(self.points[ROWS], ROWS).subset(self.points[COLUMNS], COLUMNS)
        self.costs = grid.fill()
        self.stands_for = m * n / math.prod(grid.shape[1:])

    def spread(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        rows = gather(rows, self.points[ROWS], axis=1)
        return rows[:, :, None], gather(columns, self.points[COLUMNS], axis=1)[:, None, :]

    def estimate(self, u: Array, v: Array, either: bool = False) -> float:
        passed = Select(math.inf, either).test(self.costs, *self.spread(u, v))
        return self.stands_for * int(namespace(passed).count_nonzero(passed))


def _finite_mean(x: Array) -> Array:
    is_finite = namespace(x).isfinite(x)
    return ratio(total(namespace(x).where(is_finite, x, 0.0)), total(as_counts(is_finite, x)))


def _rounded_up(x: Array, like: Array) -> Array:
    raised = x * (1 + np.sign(x) * 4 * rounding(like)) + np.finfo(like.dtype).smallest_subnormal
    return convert(raised, like)
