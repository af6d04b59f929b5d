"""What every solver returns, and the plan in it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

from scipy.sparse import csr_array

from .._backend.dispatch import Array, any_needs_gradient, is_numpy, namespace
from .._backend.ops import full, matmul, power, total
from .._geometry.base import ROWS, Duals
from .._geometry.full import FixedGeometry
from .._geometry.sparse import SparseCost
from .problem import BetaRegularizer, Pair, Problem, WeightSlopes, joined


class Plan(ABC):
    """A batch of plans of mass 1. Each method first multiplies them by their `totals`."""

    @abstractmethod
    def dense(self, totals: Array) -> Array: ...

    @abstractmethod
    def sparse(self, totals: Array | None = None) -> "SparsePlan": ...

    def apply(self, x: Array) -> Array:
        """One problem's plan times the matrix `x`."""
        if not is_numpy(x):
            return matmul(self.dense(full((1, 1), 1, x))[0, ...], x)
        plan = self.sparse()
        return (
            csr_array((plan.masses, (plan.pairs.rows, plan.pairs.columns)), plan.pairs.shape[1:])
            @ x
        )


@dataclass(frozen=True, eq=False)
class SparsePlan(Plan):
    pairs: SparseCost
    masses: Array

    def dense(self, totals: Array) -> Array:
        return self.pairs.dense(self.sparse(totals).masses)

    def sparse(self, totals: Array | None = None) -> "SparsePlan":
        if totals is None:
            return self
        return SparsePlan(self.pairs, self.masses * self.pairs.spread(totals, ROWS))


@dataclass(frozen=True, eq=False)
class DualPlan(Plan):
    """A plan that is held as its potentials, and written out only on request."""

    geom: FixedGeometry
    regularizer: BetaRegularizer
    duals: Duals

    def dense(self, totals: Array) -> Array:
        if isinstance(self.geom, SparseCost) and not any_needs_gradient(totals, *self.duals):
            plan = self.sparse(totals)  # Scaling the dense array would visit all of it.
            return plan.pairs.dense(plan.masses)
        dense = self.geom.run(_fill, self.regularizer, self.duals)
        if any_needs_gradient(dense, totals):
            return dense * totals[:, :, None]
        dense *= totals[:, :, None]
        return dense

    def sparse(self, totals: Array | None = None) -> SparsePlan:
        pairs = self.geom.select(self.duals.u, self.duals.v)
        assert pairs is not None
        masses = power(pairs.s_at(self.duals), self.regularizer.p)
        return SparsePlan(pairs, masses).sparse(totals)


def _fill(geom: FixedGeometry, regularizer: BetaRegularizer, duals: Duals) -> Array:
    return geom.fill(duals, regularizer.p)


class Ending(IntEnum):
    CONVERGED = 0
    OUT_OF_ITERATIONS = 1
    ROUNDING = 2
    STALLED = 3
    NOT_A_NUMBER = 4
    INFEASIBLE = 5


class Schedule(NamedTuple):
    lowest: Array
    eps: Array
    counts: Array
    longest: Any
    """The largest count: an int, unless it depends on traced values."""
    outlier_cost: Array


class Solution(NamedTuple):
    """A solved batch, for weights that sum to 1."""

    plan: Plan
    marginals: Pair
    value: Array
    problem: Problem
    """What was solved: after a refit, it has only the weights that were kept."""
    potentials: Pair
    empty: Pair
    """The points that have weight, and that the method left without mass."""
    reg: Array
    iterations: Array
    ending: Array
    """Each problem's `Ending`."""
    errors: tuple[Array, ...]
    """The marginal errors on the way, the last being the plan's."""
    multiplier: Array | None = None
    """Under partial transport, the cost from which no pair carries mass."""
    schedule: Schedule | None = None
    working_set: SparseCost | None = None
    """Every pair that had a part in an early stop, from which it can be run again."""
    slopes: WeightSlopes | None = None
    """Exact transport knows these at once."""
    divergence: Array | None = None
    """What soft marginals pay. It is no part of `value`."""


def marginal_error(masses: Pair, weights: Pair) -> Array:
    return total(namespace(masses[ROWS]).abs(joined(masses) - joined(weights)))
