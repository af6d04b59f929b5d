"""A result's plan, as plain data from which it is written out on request."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend.conversion import convert, to_host
from .._backend.dispatch import Array, namespace
from .._backend.ops import ignore_fp_errors
from .._geometry.base import Duals
from .._geometry.metrics import MetricLike
from .._geometry.sparse import SparseCost
from .._solvers.plans import ListedPlan, Plan, SmoothPlan
from .._solvers.regularizer import beta_regularizer
from .errors import require_memory
from .inputs import Inputs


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
    metric: MetricLike | None = None

    def dense(self) -> Array:
        require_room_for_plan(self.like, self.columns)
        with ignore_fp_errors():
            plan = convert(self._plan().dense(self.totals), self.like)
        return plan if self.batched else plan[0, ...]

    def sparse(self) -> Any:
        from scipy.sparse import coo_array

        with ignore_fp_errors():
            pairs, masses = self._plan().listed(self.totals)
        masses, *indices = (np.asarray(to_host(x)) for x in (masses, *pairs.indices()))
        first = 0 if self.batched else 1
        coordinates = tuple(index[masses > 0] for index in indices[first:])
        return coo_array((masses[masses > 0], coordinates), shape=pairs.shape[first:])

    def _plan(self) -> Plan:
        if self.entries is not None:
            rows, columns, masses = self.entries
            shape = self.like.shape[0], self.like.shape[1], self.columns
            return ListedPlan(SparseCost(rows, columns, masses, shape), masses)
        assert self.duals is not None and self.beta is not None
        duals = Duals(*self.duals)
        geom = Inputs(self.data, duals.u, duals.v, metric=self.metric).read(self.like)
        return SmoothPlan(geom, beta_regularizer(self.beta), duals)


def hold(plan: Plan, totals: Array, inputs: Inputs, like: Array, beta: float) -> HeldPlan:
    held = HeldPlan(like, inputs.b.shape[1], inputs.batched, totals)
    if isinstance(plan, SmoothPlan) and plan.geom.as_list() is None:
        u, v, eps = plan.duals
        return replace(held, duals=(u, v, eps), beta=beta, data=inputs.data, metric=inputs.metric)
    with ignore_fp_errors():
        pairs, masses = plan.listed(namespace(totals).ones_like(totals))
    return replace(held, entries=(pairs.rows, pairs.columns, masses))


def require_room_for_plan(a: Array, n: int) -> None:
    batch, m = a.shape
    require_memory(
        batch * m * n * namespace(a).finfo(a.dtype).bits / 8,
        f"A dense plan of {m} x {n} entries",
        "Use the sparse_plan of the result of solve or solve_sample.",
        a,
    )
