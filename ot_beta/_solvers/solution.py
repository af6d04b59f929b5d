"""What every solver returns, and the plan in it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._backend.conversion import convert, to_like
from .._backend.dispatch import Array, any_needs_gradient, is_numpy, namespace
from .._backend.ops import (
    arange,
    as_counts,
    gather,
    matmul,
    power,
    spans,
    sparse_matmul,
    total,
)
from .._backend.pytrees import map_arrays, stacked
from .._backend.sizes import sizes_for
from .._backend.transforms import checkpoint, detach
from .._geometry.base import ROWS, Duals
from .._geometry.full import FixedGeometry
from .._geometry.sparse import SparseCost, join
from .problem import BetaRegularizer, Pair, Problem, WeightSlopes, concatenate_sides


class Plan(ABC):
    """A batch of plans of mass 1. Each method first multiplies them by their `totals`."""

    @abstractmethod
    def dense(self, totals: Array) -> Array: ...

    @abstractmethod
    def sparse(self, totals: Array | None = None) -> "SparsePlan": ...

    def apply(self, x: Array, side: int) -> Array:
        """For each point of `side`, its masses times `x`, which has a row for each point across."""
        plan, xp = map_arrays(partial(to_like, like=x), self.sparse()), namespace(x)
        batch, size, ends = x.shape[0], plan.pairs.shape[1 + side], plan.pairs.ends
        flat = xp.reshape(x, (-1, x.shape[2]))
        product = sparse_matmul(plan.masses, ends(side), ends(1 - side), flat, batch * size)
        return xp.reshape(product, (batch, size, -1))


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
class ExactPlan(Plan):
    """A vertex of the transport polytope. Each problem has a row of entries."""

    rows: Array
    columns: Array
    masses: Array
    shape: tuple[int, int]
    slopes: WeightSlopes

    def dense(self, totals: Array) -> Array:
        return self.sparse().dense(totals)

    def sparse(self, totals: Array | None = None) -> SparsePlan:
        xp, (m, n), batch = namespace(self.masses), self.shape, self.masses.shape[0]
        problems = arange(batch, self.rows)[:, None]
        entries = self.rows + m * problems, self.columns + n * problems, self.masses
        rows, columns, masses = (xp.reshape(x, (-1,)) for x in entries)
        return SparsePlan(SparseCost(rows, columns, masses, (batch, m, n)), masses).sparse(totals)

    def padded(self, size: int) -> "ExactPlan":
        """One problem's plan, filled up with repeats of no mass. A vertex has under m + n pairs."""
        rows, columns = (np.resize(x, (1, size)) for x in (self.rows, self.columns))
        masses = np.pad(self.masses, ((0, 0), (0, size - self.masses.size)))
        return replace(self, rows=rows, columns=columns, masses=masses)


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

    def apply(self, x: Array, side: int) -> Array:
        if isinstance(self.geom, SparseCost):
            masses = power(self.geom.s_at(self.duals), self.regularizer.p)
            return SparsePlan(self.geom, masses).apply(x, side)
        xp, (batch, m, n) = namespace(x), self.geom.shape
        points = arange((m, n)[side], self.duals.u)
        step = max(1, sizes_for(x).single_tile // (batch * (m, n)[1 - side]))
        strips = [points[k] for k in spans(points.shape[0], step)]
        if is_numpy(points):  # Only `x` may then be another library's, and need a gradient.
            products = [checkpoint(partial(_apply_strip, self, side, k), x) for k in strips]
        else:
            products = [checkpoint(_apply_strip, self, side, k, x) for k in strips]
        return xp.concat(products, axis=1)


def _apply_strip(plan: DualPlan, side: int, points: Array, x: Array) -> Array:
    u, v = (gather(y, points, 1) if k == side else y for k, y in enumerate(plan.duals[:2]))
    strip = plan.geom.subset(points, side).fill(Duals(u, v, plan.duals.eps), plan.regularizer.p)  # type: ignore[union-attr]
    strip, xp = convert(strip if side == ROWS else strip.mT, x), namespace(x)
    # As in a sparse product, a NaN reaches only the points that have mass from it.
    is_nan = xp.isnan(x)
    product = matmul(strip, xp.where(is_nan, 0.0, x))
    return xp.where(matmul(detach(strip), as_counts(is_nan, x)) > 0, math.nan, product)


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


@dataclass(frozen=True, eq=False)
class EarlyStopPlan(DualPlan):
    """A plan of Algorithm 1, with what it takes to run that again."""

    schedule: Schedule
    working_set: SparseCost | None
    """Every pair that had a part in the run, if a list of them was kept."""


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
    multiplier: Array
    """Under partial transport, the cost from which no pair carries mass. Otherwise it is 0."""
    divergence: Array
    """The penalty of soft marginals, or 0. It is no part of `value`."""


def empty_solution(problem: Problem, a: Array, b: Array) -> Solution:
    """An exact solution that moves nothing, in the types and shapes of the weights `a` and `b`."""
    xp, none = namespace(a), (0 * a, 0 * b)
    zero, masses = none[ROWS][:, :1], concatenate_sides(none)
    places = xp.broadcast_to(arange(masses.shape[1], a), masses.shape)
    plan = ExactPlan(places, places, masses, (a.shape[1], b.shape[1]), WeightSlopes(*none, zero))
    return Solution(
        plan=plan,
        marginals=none,
        value=zero,
        problem=problem,
        potentials=none,
        empty=(a > 0, b > 0),
        reg=zero,
        iterations=zero,
        ending=zero,
        errors=(zero,),
        multiplier=zero,
        divergence=zero,
    )


def stacked_solutions(
    solutions: Sequence[Solution], whole: Callable[[], FixedGeometry]
) -> Solution:
    """Converged solutions as one batch, whose costs `whole` gives, with only their last errors."""
    plans: list[Any] = [x.plan for x in solutions]
    geom = _stacked_pairs([plan.geom for plan in plans]) or whole()
    plan = DualPlan(geom, plans[0].regularizer, stacked([plan.duals for plan in plans]))
    return Solution(plan, *stacked([x._replace(errors=x.errors[-1:])[1:] for x in solutions]))


def _stacked_pairs(lists: Sequence[Any]) -> SparseCost | None:
    if not all(isinstance(x, SparseCost) for x in lists):
        return None
    _, m, n = lists[0].shape
    shape = len(lists), m, n
    return join(
        [SparseCost(x.rows + k * m, x.columns + k * n, x.costs, shape) for k, x in enumerate(lists)]
    )


def marginal_error(masses: Pair, weights: Pair) -> Array:
    return total(
        namespace(masses[ROWS]).abs(concatenate_sides(masses) - concatenate_sides(weights))
    )
