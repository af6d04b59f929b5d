"""A result's plan, as plain data from which it is written out on request."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from .._backend.conversion import convert, to_host, to_like
from .._backend.dispatch import Array, any_set, is_distributed, is_traced, namespace, rounding
from .._backend.ops import arange, gather, ignore_fp_errors, total
from .._backend.ordering import running_total, search_rows, take_along
from .._backend.pytrees import map_arrays
from .._backend.random import uniform
from .._backend.threads import on_threads_of
from .._engine.errors import require_memory
from .._engine.inputs import Inputs
from .._engine.placement import Solved
from .._geometry.base import ROWS, SIDES, Duals, Vectors
from .._geometry.full import FullGeometry, facing
from .._geometry.metrics import MetricKind
from .._geometry.sparse import SparseCost
from .._solvers.problem import BetaRegularizer, beta_regularizer
from .._solvers.solution import DualPlan, Plan, SparsePlan
from .standard_error import has_standard_error


@dataclass(frozen=True)
class HeldPlan:
    """Either a list of `entries`, or `duals` with the `data` that the costs come from.

    Its fields are those that a pickle stores, so they hold only arrays, numbers and tuples.
    """

    like: Array
    """The weights of the rows, in the library and on the device that the caller uses."""
    columns: int
    batched: bool
    totals: Array
    entries: tuple[Array, Array, Array] | None = None
    """The rows, columns and masses, numbered through the whole batch."""
    duals: tuple[Array, Array, Array] | None = None
    beta: float | None = None
    data: tuple[Array, ...] = ()
    """A cost matrix, or two clouds that go with `metric`."""
    metric: MetricKind | None = None
    counted: Vectors = ()
    partners: Vectors = ()
    """For `entries` that leave some kept points empty: each side's `best_partners`."""
    weights: Vectors = ()
    """Each side's kept weights, for a method that has a standard error."""

    def dense(self) -> Array:
        if self.like.ndim > 2:
            return namespace(self.like).reshape(self.merged_batch().dense(), self.shape)
        require_room_for_plan(self.like, self.columns)
        with ignore_fp_errors(), on_threads_of(self.like):
            plan = self._plan().dense(self.totals)
        plan = convert(plan, self.like)
        return plan if self.batched else plan[0, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        *mapped, batch, m = self.like.shape
        return *mapped, *[batch] * self.batched, m, self.columns

    def merged_batch(self) -> "HeldPlan":
        """`vmap` has put more axes in front of every array. Here they join that of the batch."""
        xp, (*mapped, batch, m) = namespace(self.like), self.like.shape
        count = math.prod(mapped)

        def merged(x: Array, rank: int = 1) -> Array:
            own = x.shape[x.ndim - rank :]
            x = xp.reshape(x, (count, -1, *own))
            return xp.reshape(xp.broadcast_to(x, (count, batch, *own)), (-1, *own))

        entries = None
        if self.entries is not None:
            rows, columns, masses = (xp.reshape(x, (count, -1)) for x in self.entries)
            firsts = batch * arange(count, rows)[:, None]
            shifted = rows + m * firsts, columns + self.columns * firsts, masses
            entries = map_arrays(lambda x: xp.reshape(x, (-1,)), shifted)
        like, totals, duals, counted = map_arrays(
            merged, (self.like, self.totals, self.duals, self.counted)
        )
        data = tuple(merged(x, 2) for x in self.data)
        merged_arrays = {"like": like, "totals": totals, "duals": duals, "counted": counted}
        return replace(self, batched=True, entries=entries, data=data, **merged_arrays)

    def apply(self, x: Array, side: int) -> Array:
        """`Plan.apply`, for plans of mass 1."""
        with ignore_fp_errors(), on_threads_of(self.like):
            return self._plan().apply(x, side)

    def best_partners(self, side: int) -> Array | None:
        """For each point of `side`, where its first mass would go, or -1. None if it is unknown."""
        if self.entries is not None:
            return self.partners[side] if self.partners else None
        with ignore_fp_errors():
            geom, _, duals = self._smooth_plan()
            return _best_partners(geom, duals, side)

    def block(self, rows: Any, columns: Any) -> Array:
        """``plan[rows, columns]``, built from those rows alone."""
        chosen = np.arange(self.like.shape[1])[rows]
        wanted, places = np.unique(chosen, return_inverse=True)
        if self.entries is not None:
            strip = self.sparse().tocsr()[wanted].toarray()
        else:
            with ignore_fp_errors(), on_threads_of(self.like):
                geom, regularizer, (u, v, eps) = self._smooth_plan()
                indices = convert(wanted, u, keep_dtype=True)
                part = DualPlan(
                    geom.subset(indices, ROWS), regularizer, Duals(gather(u, indices, 1), v, eps)
                )
                strip = to_host(part.dense(self.totals))[0]
        if isinstance(rows, slice):
            return convert(strip[places][:, columns], self.like)
        return convert(strip[places.reshape(np.shape(chosen)), columns], self.like)

    def sparse(self) -> Any:
        if self.like.ndim > 2:
            return self.merged_batch().sparse().reshape(self.shape)
        with ignore_fp_errors(), on_threads_of(self.like):
            plan = self._plan().sparse(self.totals)
            pairs, masses = plan.pairs, plan.masses
        masses, *indices = (np.asarray(to_host(x)) for x in (masses, *pairs.indices()))
        masses = masses.astype(to_host(self.like[:0, :]).dtype, copy=False)
        first = 0 if self.batched else 1
        coordinates = tuple(index[masses > 0] for index in indices[first:])
        return coo_array((masses[masses > 0], coordinates), shape=pairs.shape[first:])

    def sample(self, count: int, random_state: Any) -> tuple[Array, Array]:
        """Where a traced plan has no mass or is NaN, the indices are out of range."""
        if self.like.ndim > 2:
            drawn, shape = (
                self.merged_batch().sample(count, random_state),
                (*self.shape[:-2], count),
            )
            return map_arrays(lambda x: namespace(x).reshape(x, shape), drawn)
        plan, (batch, m) = self._plan(), self.like.shape
        xp = namespace(levels := uniform(random_state, (batch, count)))
        with ignore_fp_errors(), on_threads_of(self.like):
            if self.entries is None and is_traced(self.totals):  # A list would have no fixed size.
                masses = xp.reshape(plan.dense(self.totals), (batch, -1))
                places = _places_at(masses, levels)
                rows, columns = places // self.columns, places % self.columns
            else:
                listed = plan.sparse(self.totals)
                if is_traced(self.totals):  # Each problem has as many entries, side by side.
                    table = xp.reshape(arange(len(listed.pairs), levels), (batch, -1))
                else:
                    table = _by_problem(np.asarray(to_host(listed.pairs.rows)) // m, batch)
                table, listed = map_arrays(partial(to_like, like=levels), (table, listed))
                masses = xp.append(listed.masses, 0)[table]
                chosen = take_along(table, _places_at(masses, levels))
                rows, columns = (x[chosen] for x in listed.pairs.indices()[1:])
        is_valid = total(masses) > 0
        rows, columns = xp.where(is_valid, rows, m), xp.where(is_valid, columns, self.columns)
        rows, columns = (to_like(x if self.batched else x[0], self.like) for x in (rows, columns))
        return rows, columns

    def _plan(self) -> Plan:
        if self.entries is not None:
            rows, columns, masses = self.entries
            shape = self.like.shape[0], self.like.shape[1], self.columns
            return SparsePlan(SparseCost(rows, columns, masses, shape), masses)
        return DualPlan(*self._smooth_plan())

    def _smooth_plan(self) -> tuple[FullGeometry, BetaRegularizer, Duals]:
        assert self.duals is not None and self.beta is not None
        duals = Duals(*self.duals)
        inputs = Inputs(self.data, duals.u, duals.v, metric=self.metric, counted=self.counted)
        return inputs.read(self.like), beta_regularizer(self.beta), duals


def _by_problem(problems: np.ndarray, batch: int) -> np.ndarray:
    """For each problem a row of its places in the list, filled up with the place after the last."""
    order, counts = np.argsort(problems, kind="stable"), np.bincount(problems, minlength=batch)
    table = np.full((batch, max(counts.max(), 1)), len(problems))
    table[np.arange(table.shape[1]) < counts[:, None]] = order
    return table


def _places_at(masses: Array, levels: Array) -> Array:
    if any_set(~(total(masses) > 0)):
        raise ValueError(
            "The plan has no mass to draw pairs from. Check that both sides have weight, and raise "
            "outlier_cost or unbalanced if you gave one."
        )
    rising = running_total(masses)
    return search_rows(rising, levels * (1 - rounding(rising)) * rising[:, -1:])


def _best_partners(geom: FullGeometry, duals: Duals, side: int) -> Array:
    (best,) = geom.smallest(1, (side,), *facing(duals[1 - side], side))
    has_partner = (best.costs[:, :, 0] < math.inf) & (duals[side] > -math.inf)
    return namespace(has_partner).where(has_partner, best.indices[:, :, 0], -1)


def is_empty(masses: Array, like: Array) -> Array:
    """Whether a mass is too small to divide by, in the precision of `like`."""
    return masses < math.sqrt(namespace(like).finfo(like.dtype).smallest_normal)


def hold(solved: Solved) -> HeldPlan:
    plan, inputs = solved.solution.plan, solved.fixed
    held = HeldPlan(solved.like, inputs.b.shape[1], inputs.batched, solved.total)
    if has_standard_error(solved.settings):
        held = replace(held, weights=solved.solution.problem.weights, beta=solved.settings.beta)
    # A callable's parameters may change, and cannot be copied.
    is_repeatable = not callable(inputs.metric) or is_traced(solved.total)
    if isinstance(plan, DualPlan) and isinstance(plan.geom, FullGeometry) and is_repeatable:
        # So may the files behind a Dask array, and its cluster may close.
        data = tuple(to_host(x) if is_distributed(x) else x for x in inputs.data)
        held = replace(held, data=data, metric=inputs.metric, counted=inputs.counted)
        return replace(held, duals=(*plan.duals,), beta=solved.settings.beta)
    with ignore_fp_errors():
        sparse = plan.sparse()
        # The costs are not kept, so the partners of the kept points with no mass are found now.
        sides = zip(
            solved.solution.marginals,
            solved.selection.weights,
            solved.selection.outliers,
            strict=True,
        )
        if isinstance(plan, DualPlan) and any(
            any_set(is_empty(x, held.like) & (w > 0) & ~gone) for x, w, gone in sides
        ):
            geom = inputs.read(held.like)
            held = replace(held, partners=tuple(_best_partners(geom, plan.duals, k) for k in SIDES))
    return replace(held, entries=(sparse.pairs.rows, sparse.pairs.columns, sparse.masses))


def require_room_for_plan(a: Array, n: int) -> None:
    batch, m = a.shape
    require_memory(
        batch * m * n * namespace(a).finfo(a.dtype).bits / 8,
        f"A dense plan of {m} x {n} entries",
        "Use the sparse_plan of the result of solve or solve_sample.",
        a,
    )
