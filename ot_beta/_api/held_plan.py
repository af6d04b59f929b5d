"""A result's plan, as plain data from which it is written out on request."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from .._backend.conversion import adopted, convert, to_host
from .._backend.dispatch import Array, any_set, is_distributed, is_traced, namespace, rounding
from .._backend.ops import gather, ignore_fp_errors, total
from .._backend.ordering import running_total, search_rows
from .._backend.pytrees import map_arrays
from .._backend.threads import on_threads_of
from .._engine.errors import require_memory
from .._engine.inputs import Inputs
from .._engine.solved import Solved
from .._geometry.base import ROWS, Duals, Vectors
from .._geometry.full import FullGeometry
from .._geometry.metrics import MetricKind
from .._geometry.sparse import SparseCost
from .._solvers.problem import BetaRegularizer, beta_regularizer
from .._solvers.solution import DualPlan, Plan, SparsePlan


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

    def dense(self) -> Array:
        require_room_for_plan(self.like, self.columns)
        with ignore_fp_errors(), on_threads_of(self.like):
            plan = self._plan().dense(self.totals)
        plan = convert(plan, self.like)
        return plan if self.batched else plan[0, ...]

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
        with ignore_fp_errors(), on_threads_of(self.like):
            plan = self._plan().sparse(self.totals)
            pairs, masses = plan.pairs, plan.masses
        masses, *indices = (np.asarray(to_host(x)) for x in (masses, *pairs.indices()))
        masses = masses.astype(to_host(self.like[:0, :]).dtype, copy=False)
        first = 0 if self.batched else 1
        coordinates = tuple(index[masses > 0] for index in indices[first:])
        return coo_array((masses[masses > 0], coordinates), shape=pairs.shape[first:])

    def sample(self, levels: Array) -> tuple[Array, Array]:
        """The pairs at these `levels`, from 0 to 1, of each problem's cumulative mass."""
        plan = self._plan()
        with ignore_fp_errors(), on_threads_of(self.like):
            if self.entries is None and is_traced(self.totals):  # A list would have no fixed size.
                masses = namespace(levels).reshape(plan.dense(self.totals), (len(levels), -1))
                places = _places_at(masses, levels)
                rows, columns = places // self.columns, places % self.columns
            else:
                sparse = map_arrays(partial(adopted, like=levels), plan.sparse())
                problems, all_rows, all_columns = sparse.pairs.indices()
                own = (sparse.masses[None] * (problems == k) for k in range(len(levels)))
                places = namespace(levels).concat(
                    [_places_at(x, levels[k, None]) for k, x in enumerate(own)]
                )
                rows, columns = all_rows[places], all_columns[places]
        rows, columns = (adopted(x if self.batched else x[0], self.like) for x in (rows, columns))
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


def _places_at(masses: Array, levels: Array) -> Array:
    if any_set(~(total(masses) > 0)):
        raise ValueError("The plan has no mass to draw pairs from. See the result's status.")
    rising = running_total(masses)
    return search_rows(rising, levels * (1 - rounding(rising)) * rising[:, -1:])


def hold(solved: Solved) -> HeldPlan:
    plan, inputs = solved.solution.plan, solved.fixed
    held = HeldPlan(solved.like, inputs.b.shape[1], inputs.batched, solved.total)
    # A callable's parameters may change, and cannot be copied.
    is_repeatable = not callable(inputs.metric) or is_traced(solved.total)
    if isinstance(plan, DualPlan) and isinstance(plan.geom, FullGeometry) and is_repeatable:
        # So may the files behind a Dask array, and its cluster may close.
        data = tuple(to_host(x) if is_distributed(x) else x for x in inputs.data)
        held = replace(held, data=data, metric=inputs.metric, counted=inputs.counted)
        return replace(held, duals=(*plan.duals,), beta=solved.settings.beta)
    with ignore_fp_errors():
        sparse = plan.sparse()
    return replace(held, entries=(sparse.pairs.rows, sparse.pairs.columns, sparse.masses))


def require_room_for_plan(a: Array, n: int) -> None:
    batch, m = a.shape
    require_memory(
        batch * m * n * namespace(a).finfo(a.dtype).bits / 8,
        f"A dense plan of {m} x {n} entries",
        "Use the sparse_plan of the result of solve or solve_sample.",
        a,
    )
