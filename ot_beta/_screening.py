"""Exact screening: a pair with ``u + v <= cost`` affects no step, so it need not be read.

The working set holds every pair with ``U + V > cost``, for ceilings U and V. While the potentials
stay under their ceilings, it gives just what the dense costs would. A point that rises through its
ceiling has its own costs read again, before the step that would need them.
"""

import math
from collections.abc import Callable
from typing import Any

from . import _arrays as arrays
from ._arrays import Array, gather, namespace, seen
from ._costs import Dense
from ._pairs import Pairs, join
from ._potential import COLUMNS, ROWS, Duals
from ._reader import Kernel, Outputs, Reader, Vectors
from ._tiles import Tiled, below

SMALLEST_SCREENED = 0.5  # In tiles. For fewer pairs, keeping a working set costs too much.
PAIRS_PER_POINT = 96  # The most that a working set holds, so that memory grows with m + n.
RISING_SHARE = 1 / 16  # The share of a matrix that an early stop's working set may hold,
RISING_FLOOR = 2**17  # or this many pairs if that is more.
SHARES = (2.0, 1.4, 1.0, 0.7, 0.5, 0.35, 0.25)  # Of the margin, tried until the working set fits.
RETRY_AFTER = 6  # Passes over tiles before a working set is tried again.
CORE_SHARE = 0.2  # The share of the margin that the core of a working set covers,
CORE_LIFE = 24  # and the passes after which it is cut out afresh.
PILOT_PAIRS_PER_POINT = 4
PILOT_SLACK = 0.3  # The share of the pilot's margin by which ceilings stand above its potentials.


def worth_screening(source: Tiled) -> bool:
    smallest = SMALLEST_SCREENED * arrays.tile_entries(source.like)
    return arrays.is_mutable(source.like) and math.prod(source.shape) >= smallest


def size_limit(source: Tiled) -> float:
    batch, m, n = source.shape
    return min(batch * m * n / 4, max(2**20, PAIRS_PER_POINT * batch * (m + n)))


def rising_limit(source: Tiled) -> float:
    """An early stop keeps repairing its working set, so a stored matrix's tiles win sooner."""
    if not isinstance(source, Dense):
        return math.inf
    return max(RISING_FLOOR, RISING_SHARE * math.prod(source.shape))


class Sample:
    """The costs on an even grid, from which to guess the size of a working set."""

    def __init__(self, source: Tiled) -> None:
        batch, m, n = source.shape
        # In a working set of a few pairs a point, some dozens will fall on the grid.
        count = max(32, int(3 * math.sqrt(min(m, n) / batch)))
        self.points = [_spread_evenly(count, size, source.like) for size in (m, n)]
        grid = source.subset(self.points[ROWS], ROWS).subset(self.points[COLUMNS], COLUMNS)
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
    return arrays.arange(count, like) * size // count


class Screened(Reader):
    """Reads `source` through a working set, or by tiles while that would not be small.

    Ceilings stand about ``margin * width`` above the potentials, as the working set has room.
    They follow falling potentials down too, unless they were given by `expect`.
    """

    def __init__(self, source: Tiled, margin: Array, limit: float = math.inf) -> None:
        self.source = source
        self.margin = margin
        self.limit = min(size_limit(source), limit)
        self.sample = Sample(source)
        self.pairs: Pairs | None = None
        self.ceilings: list[Array] = []
        self.anchors: list[Array] = []  # Each point's potential when its costs were last read.
        self.headroom = margin
        self.follows = True
        self.wait = 0
        self.core: Pairs | None = None
        self.core_ceilings: list[Array] = []
        self.core_age = 0
        self.complete = True  # Whether `pairs` covers every step so far.

    def fold(
        self,
        kernel: Kernel,
        outputs: Outputs,
        duals: Duals,
        rows: Vectors = (),
        columns: Vectors = (),
    ) -> Vectors:
        reader = self._core(duals) if self.follows else self.covering(duals)
        return reader.fold(kernel, outputs, duals, rows, columns)

    def expect(self, highest: Duals) -> None:
        """Set the ceilings above the `highest` that the potentials are expected to go."""
        self.follows = False
        self._rebuild(highest)

    def covering(self, duals: Duals) -> Pairs | Tiled:
        """A reader that holds every pair that carries mass at `duals`."""
        if self.pairs is None:
            self.wait -= 1
            if self.wait < 0:
                self._rebuild(duals)
        for side in (ROWS, COLUMNS):
            if self.pairs is not None and seen(duals[side] > self.ceilings[side]):
                self._repair(self.pairs, duals, side)
        return self.source if self.pairs is None else self.pairs

    def _core(self, duals: Duals) -> Pairs | Tiled:
        """The part of the working set that is under lower ceilings, which is cheap to renew."""
        self.core_age += 1
        if self.core is not None and self.core_age < CORE_LIFE:
            u, v = self.core_ceilings
            if not seen(duals.u > u) and not seen(duals.v > v):
                return self.core
        self.core, self.core_age = None, 0
        pairs = self.covering(duals)
        if not isinstance(pairs, Pairs) or len(pairs) < arrays.tile_entries(duals.u) / 4:
            return pairs
        xp, margin = namespace(duals.u), CORE_SHARE * self.margin * duals.width
        self.core_ceilings = [xp.minimum(duals[k] + margin, self.ceilings[k]) for k in (0, 1)]
        self.core = pairs.under(*self.core_ceilings)
        return self.core

    def _rebuild(self, duals: Duals) -> None:
        self.complete = not self.ceilings and not self.follows
        momenta = [self._momentum(duals, side) for side in (ROWS, COLUMNS)]
        self.pairs, self.wait, self.anchors = None, RETRY_AFTER, [duals.u, duals.v]
        for share in SHARES if self.follows else SHARES[2:]:
            self.headroom = share * self.margin * duals.width
            u, v = (duals[k] + self.headroom + min(share, 1) * momenta[k] for k in (ROWS, COLUMNS))
            self.ceilings = [u, v]
            if self.sample.estimate(below, u, v) < 0.7 * self.limit:
                self.pairs = self.source.select(below, (u,), (v,), self.limit)
                return

    def _momentum(self, duals: Duals, side: int) -> Any:
        """How far each point has risen since it was read. It may well rise as far again."""
        if self.pairs is None:
            return 0.0
        rise = duals[side] - self.anchors[side]
        return namespace(rise).where(rise > 0, rise, 0.0)

    def _repair(self, pairs: Pairs, duals: Duals, side: int) -> None:
        xp = namespace(duals.u)
        # Points that are about to need it are read along with those that do.
        stale = xp.any(duals[side] + self.headroom / 2 > self.ceilings[side], axis=0)
        indices = arrays.find(stale)
        if self.follows and 3 * indices.shape[0] > stale.shape[0]:
            return self._rebuild(duals)
        if self.follows and len(pairs) < self.limit / 3:
            self.headroom = xp.minimum(1.5 * self.headroom, SHARES[0] * self.margin * duals.width)
        wanted = [duals[k] + self.headroom + self._momentum(duals, k) for k in (ROWS, COLUMNS)]
        ceilings = self.ceilings
        if self.follows:
            ceilings = list(map(xp.minimum, ceilings, wanted))
        ceilings[side] = xp.where(stale, xp.maximum(wanted[side], ceilings[side]), ceilings[side])
        self.ceilings = ceilings
        self.anchors[side] = xp.where(stale, duals[side], self.anchors[side])

        others = [xp.where(stale, -math.inf, x) if k == side else x for k, x in enumerate(ceilings)]
        kept = pairs.under(*others)
        u, v = (gather(x, indices, axis=1) if k == side else x for k, x in enumerate(ceilings))
        found = self.source.subset(indices, side).select(below, (u,), (v,), self.limit - len(kept))
        if found is None:
            return self._rebuild(duals)
        self.pairs = join([kept, _renumbered(found, indices, side, pairs.shape)])


def _renumbered(found: Pairs, indices: Array, side: int, shape: tuple[int, int, int]) -> Pairs:
    """The pairs of a subset, numbered as in the whole."""
    points = [found.rows, found.columns]
    count = indices.shape[0]
    points[side] = points[side] // count * shape[1 + side] + gather(indices, points[side] % count)
    return Pairs(points[ROWS], points[COLUMNS], found.costs, shape)


class Pilot(Reader):
    """A first guess at the working set, which notes how high the potentials go on it."""

    def __init__(self, pairs: Pairs) -> None:
        self.pairs = pairs
        self.highest: Duals | None = None

    def fold(
        self,
        kernel: Kernel,
        outputs: Outputs,
        duals: Duals,
        rows: Vectors = (),
        columns: Vectors = (),
    ) -> Vectors:
        self.note(duals)
        return self.pairs.fold(kernel, outputs, duals, rows, columns)

    def note(self, duals: Duals) -> Duals:
        u, v, _ = self.highest or duals
        xp = namespace(u)
        self.highest = Duals(xp.maximum(u, duals.u), xp.maximum(v, duals.v), duals.width)
        return self.highest


def screen_fixed_run(
    source: Tiled,
    run: Callable[[Reader], Duals],
    nearest: Vectors,
    band: Array,
    width: Array,
    outlier_cost: Array,
) -> Screened | None:
    """A reader for `run`, with ceilings from a trial of it on each point's nearest pairs.

    `band` is the most that ``u + v`` rises in an iteration. Gives None where the plan is dense.
    """
    xp = namespace(band)
    batch, m, n = source.shape
    screened = Screened(source, band, rising_limit(source))
    sample = screened.sample
    excess = sample.costs - xp.maximum(*sample.spread(*nearest))
    rank = int(PILOT_PAIRS_PER_POINT * (m + n) / sample.stands_for)
    margin = arrays.sort(xp.reshape(excess, (batch, -1)))[:, : rank + 1][:, -1:]
    margin = xp.maximum(xp.where(xp.isfinite(margin), margin, 0.0), band)
    rows, columns = (xp.minimum(x + margin, outlier_cost) for x in nearest)
    if sample.estimate(_near_either, rows, columns) > 0.7 * screened.limit:
        return None
    pairs = source.select(_near_either, (rows,), (columns,), screened.limit)
    if pairs is None:
        return None
    pilot = Pilot(pairs)
    screened.margin = PILOT_SLACK * margin / width
    screened.expect(pilot.note(run(pilot)))
    return screened


def _near_either(costs: Array, rows: Array, columns: Array) -> Array:
    near = costs < rows
    near |= costs < columns
    return near
