"""A working set for a run of fixed length, from a trial of it on each point's nearest pairs."""

from collections.abc import Callable

from .._backend.dispatch import Array, namespace
from .._backend.ordering import sort
from .base import Duals, FullGeometry, Geometry, Outputs, PairFn, Vectors
from .screened import Screened, rising_limit
from .sparse import SparseCost
from .tiled import within
from .tuning import EXPECTED_FILL, PILOT_PAIRS_PER_POINT, PILOT_SLACK


class Pilot(Geometry):
    """A first guess at the working set, which notes how high the potentials go on it."""

    def __init__(self, pairs: SparseCost) -> None:
        self.pairs = pairs
        self.highest: Duals | None = None

    def map_reduce(
        self,
        pair_fn: PairFn,
        outputs: Outputs,
        duals: Duals,
        rows: Vectors = (),
        columns: Vectors = (),
    ) -> Vectors:
        self.note(duals)
        return self.pairs.map_reduce(pair_fn, outputs, duals, rows, columns)

    def support(self, duals: Duals) -> SparseCost:
        return self.pairs.support(duals)

    def note(self, duals: Duals) -> Duals:
        u, v, _ = self.highest or duals
        xp = namespace(u)
        self.highest = Duals(xp.maximum(u, duals.u), xp.maximum(v, duals.v), duals.eps)
        return self.highest


def screen_fixed_run(
    geom: FullGeometry,
    run: Callable[[Geometry], Duals],
    nearest: Vectors,
    band: Array,
    eps: Array,
    outlier_cost: Array,
) -> Screened | None:
    """A geometry for `run`, with ceilings from a trial of it on each point's nearest pairs.

    `band` is the most that ``u + v`` rises in an iteration. Gives None where the plan is dense.
    """
    xp = namespace(band)
    batch, m, n = geom.shape
    screened = Screened(geom, band, rising_limit(geom))
    grid = screened.grid
    excess = grid.costs - xp.maximum(*grid.spread(*nearest))
    rank = int(PILOT_PAIRS_PER_POINT * (m + n) / grid.stands_for)
    margin = sort(xp.reshape(excess, (batch, -1)))[:, : rank + 1][:, -1:]
    margin = xp.maximum(xp.where(xp.isfinite(margin), margin, 0.0), band)
    rows, columns = (xp.minimum(x + margin, outlier_cost) for x in nearest)
    if grid.estimate(within, rows, columns) > EXPECTED_FILL * screened.limit:
        return None
    pairs = geom.pairs_within(rows, columns, screened.limit)
    if pairs is None:
        return None
    pilot = Pilot(pairs)
    screened.margin = PILOT_SLACK * margin / eps
    screened.expect(pilot.note(run(pilot)))
    return screened
