"""A plan, held as potentials or as a list of pairs, and written out only on request."""

from typing import NamedTuple, TypeAlias

from .._backend.dispatch import Array, any_tracked
from .._backend.ops import power
from .._geometry.base import ROWS, Duals, FixedGeometry
from .._geometry.sparse import SparseCost
from .regularizer import BetaRegularizer


class ListedPlan(NamedTuple):
    pairs: SparseCost
    masses: Array

    def dense(self, totals: Array) -> Array:
        return self.pairs.dense(self.listed(totals).masses)

    def listed(self, totals: Array) -> "ListedPlan":
        return ListedPlan(self.pairs, self.masses * self.pairs.spread(totals, ROWS))


class SmoothPlan(NamedTuple):
    geom: FixedGeometry
    regularizer: BetaRegularizer
    duals: Duals

    def dense(self, totals: Array) -> Array:
        if self.geom.as_list() is not None and not any_tracked(totals, *self.duals):
            pairs, masses = self.listed(totals)  # Scaling the dense array would touch all of it.
            return pairs.dense(masses)
        dense = self.geom.run(_fill, self.regularizer, self.duals)
        if any_tracked(dense, totals):
            return dense * totals[:, :, None]
        dense *= totals[:, :, None]
        return dense

    def listed(self, totals: Array) -> ListedPlan:
        pairs = self.geom.pairs_below(self.duals.u, self.duals.v)
        assert pairs is not None
        return ListedPlan(pairs, power(pairs.heights(self.duals), self.regularizer.p)).listed(
            totals
        )


Plan: TypeAlias = ListedPlan | SmoothPlan


def _fill(geom: FixedGeometry, regularizer: BetaRegularizer, duals: Duals) -> Array:
    return geom.fill(regularizer.plan, duals)
