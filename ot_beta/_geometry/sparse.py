"""Sparse costs in coordinate (COO) form. Every other pair is forbidden."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

from .._backend.dispatch import Array, any_needs_gradient, is_numpy, namespace
from .._backend.moments import Wanted, pair_terms
from .._backend.ops import clip_min, find, gather, power, scatter, segment_max, segment_sum, spans
from .._backend.sizes import sizes_for
from .._backend.threads import threaded_map
from .._backend.transforms import checkpoint
from .base import ROWS, Duals, Factors, Geometry, Vectors, merge
from .tuning import FEWEST_THREADED_PAIRS


@dataclass(frozen=True, eq=False)
class SparseCost(Geometry):
    """`rows` and `columns` count through the whole batch, so it is one block-diagonal problem."""

    rows: Array
    columns: Array
    costs: Array
    shape: tuple[int, int, int]

    def __len__(self) -> int:
        return self.costs.shape[0]

    def ends(self, side: int) -> Array:
        return self.rows if side == ROWS else self.columns

    def spread(self, vector: Array, side: int) -> Array:
        """Each pair's entry of a vector that has one for each point, or for each problem."""
        flat = namespace(vector).reshape(vector, (-1,))
        if vector.shape[1] > 1:
            return gather(flat, self.ends(side))
        return flat if self.shape[0] == 1 else gather(flat, self.rows // self.shape[1])

    def collect(self, values: Array, operation: str, side: int) -> Array:
        batch, size = self.shape[0], self.shape[1 + side]
        segment = segment_sum if operation == "sum" else segment_max
        reduced = segment(values, self.ends(side), batch * size)
        return namespace(values).reshape(reduced, (batch, size))

    def slack(self, u: Array, v: Array) -> Array:
        """``u + v - costs``, rounded just as on tiles."""
        return self.spread(u, 0) - self.costs + self.spread(v, 1)

    def take(self, chosen: Array) -> "SparseCost":
        fields = self.rows, self.columns, self.costs
        rows, columns, costs = (gather(field, chosen) for field in fields)
        return SparseCost(rows, columns, costs, self.shape)

    def under(self, u: Array, v: Array) -> "SparseCost":
        """The pairs whose cost is under ``u + v``."""
        return join([part.take(find(part.slack(u, v) > 0)) for part in self.parts()])

    def select(self, u: Array, v: Array, limit: float = math.inf) -> "SparseCost | None":
        return pairs if len(pairs := self.under(u, v)) <= limit else None

    def fill(self, duals: Duals, exponent: float) -> Array:
        return self.dense(power(self.s_at(duals), exponent))

    def s_at(self, duals: Duals) -> Array:
        """Each pair's `s`."""
        slack = clip_min(self.slack(duals.u, duals.v), 0.0)
        return slack * self.spread(duals.scale, ROWS)

    def moments(
        self, p: float, duals: Duals, wanted: Wanted, factors: Factors = ((), ())
    ) -> Vectors:
        arguments = p, duals, wanted, factors
        if any_needs_gradient(self.costs, *duals):
            return checkpoint(_moments, self, *arguments)
        each = threaded_map if len(self) >= FEWEST_THREADED_PAIRS and is_numpy(self.costs) else map
        sums = each(lambda part: _moments(part, *arguments), self.parts())
        return reduce(partial(_merge_all, wanted), sums)

    def parts(self) -> list["SparseCost"]:
        """Runs of pairs that fit the cache, but are not outweighed by their vectors."""
        batch, m, n = self.shape
        step = max(sizes_for(self.costs).tile // 2, batch * (m + n))
        if len(self) <= step:
            return [self]
        return [
            SparseCost(self.rows[k], self.columns[k], self.costs[k], self.shape)
            for k in spans(len(self), step)
        ]

    def indices(self) -> tuple[Array, Array, Array]:
        """Each pair's problem, row and column."""
        _, m, n = self.shape
        return self.rows // m, self.rows % m, self.columns % n

    def dense(self, values: Array) -> Array:
        batch, m, n = self.shape
        flat = scatter(values, self.rows * n + self.columns % n, batch * m * n)
        return namespace(values).reshape(flat, self.shape)


def _moments(
    pairs: SparseCost, p: float, duals: Duals, wanted: Wanted, factors: Factors
) -> Vectors:
    s = pairs.s_at(duals)
    # Summing by point is the dear part, and a pair with no mass adds nothing.
    if is_numpy(s) and 2 * namespace(s).count_nonzero(has_mass := s != 0) < len(s):
        live = find(has_mass)
        pairs, s = pairs.take(live), gather(s, live)
    spread = [pairs.spread(x, side) for side, group in enumerate(factors) for x in group]
    terms = pair_terms(p, [x for x, _ in wanted], s, pairs.costs, spread)
    return tuple(pairs.collect(terms[x], x.operation, side) for x, side in wanted)


def _merge_all(wanted: Wanted, first: Vectors, second: Vectors) -> Vectors:
    return tuple(map(merge, (moment.operation for moment, _ in wanted), first, second))


def join(parts: Sequence[SparseCost]) -> SparseCost:
    if len(parts) == 1:
        return parts[0]
    concat = namespace(parts[0].costs).concat
    return SparseCost(
        concat([part.rows for part in parts]),
        concat([part.columns for part in parts]),
        concat([part.costs for part in parts]),
        parts[0].shape,
    )
