"""A result's plan, as plain data from which it is written out on request."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from .._backend.conversion import adopted, convert, to_host
from .._backend.dispatch import Array, is_distributed, is_traced, namespace
from .._backend.ops import gather, ignore_fp_errors
from .._backend.pytrees import map_arrays
from .._backend.threads import on_threads_of
from .._engine.errors import require_memory
from .._engine.inputs import Inputs
from .._engine.solved import Solved
from .._geometry.base import ROWS, Duals, FullGeometry, Vectors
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

    def sample(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        with ignore_fp_errors(), on_threads_of(self.like):
            plan = map_arrays(to_host, self._plan().sparse())
        problems, rows, columns = plan.pairs.indices()
        drawn = []
        for problem in range(plan.pairs.shape[0]):
            own = np.flatnonzero(problems == problem)
            masses = plan.masses[own].astype(float)
            if not masses.sum() > 0:
                raise ValueError(
                    "The plan has no mass to draw pairs from. See the result's status."
                )
            drawn.append(generator.choice(own, count, p=masses / masses.sum()))
        chosen = np.stack(drawn) if self.batched else drawn[0]
        return adopted(rows[chosen], self.like), adopted(columns[chosen], self.like)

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


def hold(solved: Solved) -> HeldPlan:
    plan, inputs = solved.solution.plan, solved.fixed
    held = HeldPlan(solved.like, inputs.b.shape[1], inputs.batched, solved.total)
    # A callable's parameters may change, and cannot be copied.
    is_repeatable = not callable(inputs.metric) or is_traced(solved.total)
    if isinstance(plan, DualPlan) and plan.geom.as_sparse() is None and is_repeatable:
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
