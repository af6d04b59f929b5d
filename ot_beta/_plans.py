"""A plan, held as potentials or as a list of pairs, and written out only on request."""

import math
from typing import NamedTuple, TypeAlias

from ._arrays import Array, namespace
from ._pairs import Pairs
from ._potential import Duals, Potential, power
from ._tiles import Tiled, below


class ListedPlan(NamedTuple):
    pairs: Pairs
    masses: Array

    def dense(self) -> Array:
        return self.pairs.dense(self.masses)

    def listed(self) -> "ListedPlan":
        return self


class SmoothPlan(NamedTuple):
    reader: Pairs | Tiled
    potential: Potential
    duals: Duals

    def dense(self) -> Array:
        if isinstance(self.reader, Pairs):
            return self.listed().dense()
        return self.reader.run(_fill, self.potential, self.duals)

    def listed(self) -> ListedPlan:
        reader, (u, v, _) = self.reader, self.duals
        pairs = reader if isinstance(reader, Pairs) else reader.select(below, (u,), (v,), math.inf)
        assert pairs is not None
        return ListedPlan(pairs, power(pairs.heights(self.duals), self.potential.p))


Plan: TypeAlias = ListedPlan | SmoothPlan


def _fill(reader: Tiled, potential: Potential, duals: Duals) -> Array:
    return reader.fill(potential.plan, duals)


def normalised(weights: Array) -> Array:
    return weights / namespace(weights).sum(weights, axis=1, keepdims=True)
