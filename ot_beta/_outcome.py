"""Solve a checked problem, and hand the results back in the caller's terms."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from . import _arrays as arrays
from . import _gradients as gradients
from . import _progress as progress
from ._arrays import Array, namespace
from ._costs import Dense, read_points
from ._diagnosis import diagnose, marginal_errors
from ._errors import require_memory, warn
from ._methods import run_method
from ._metrics import MetricLike
from ._pairs import Pairs
from ._plans import ListedPlan, SmoothPlan
from ._potential import beta_potential, total
from ._settings import Settings
from ._tiles import Tiled
from ._trees import map_arrays
from ._validate import check_costs, check_start, check_weights, common_array


@dataclass(frozen=True)
class Inputs:
    """A checked problem: a cost matrix, or two clouds and a `metric`."""

    data: tuple[Array, ...]
    a: Array
    b: Array
    batched: bool = False
    metric: MetricLike | None = None

    def read(self, caller: Callable[[Array], Array] | None = None) -> Tiled:
        if self.metric is not None:
            return read_points(self.metric, self.data[0], self.data[1], caller)
        (M,) = self.data
        shape = (self.a.shape[0], *M.shape[-2:])
        M = M[None, :, :] if M.ndim == 2 else M
        return Dense(M if tuple(M.shape) == shape else namespace(M).broadcast_to(M, shape))

    def require_room_for_plan(self) -> None:
        (batch, m), n = self.a.shape, self.b.shape[1]
        require_memory(
            batch * m * n * namespace(self.a).finfo(self.a.dtype).bits / 8,
            f"A dense plan of {m} x {n} entries",
            "Use the sparse_plan of the result of solve or solve_sample.",
            self.a,
        )


def matrix_inputs(a: Any, b: Any, M: Any, histograms: bool = False) -> Inputs:
    M = check_costs(M, common_array(M=M, a=a, b=b))
    weights = check_weights(a, b, tuple(M.shape), M, histograms)
    several = M.ndim == 3 or weights[1].shape[0] > 1 or _dimensions(b) == 2
    return Inputs((M,), *weights, batched=several)


def _dimensions(x: Any) -> int:
    return x.ndim if hasattr(x, "ndim") else np.ndim(x)


class Outcome:
    """A solution, scaled to the caller's total and in the caller's library."""

    def __init__(
        self, inputs: Inputs, settings: Settings, start: Any = None, verbose: bool = False
    ) -> None:
        self.inputs, self.settings = inputs, settings
        self.tracked = arrays.any_tracked(*inputs.data, inputs.a, inputs.b)
        self.like = arrays.detach(inputs.a)
        start = check_start(settings.names.start, start, self.like, inputs.b)
        with arrays.quietly(), progress.showing(verbose):
            fixed, start = map_arrays(arrays.detach, (inputs, start))
            if arrays.can_lend((fixed, start, settings)):
                fixed, start = map_arrays(arrays.to_host, (fixed, start))
                source = fixed.read(partial(arrays.convert, like=self.like))
            else:
                source = map_arrays(arrays.detach, self._live_source)
            from_points = inputs.metric is not None
            self.solution = run_method(source, fixed.a, fixed.b, settings, start, from_points)
            self.total = total(fixed.a)
            self.status, doubt = diagnose(self.solution, settings)
        if doubt and settings.warns:
            warn(doubt)

    def value(self) -> Array:
        value = self._adopt(self.total * self.solution.value)
        if self.tracked and self.settings.grad != "detach":
            envelope = self.settings.grad == "envelope" or self.settings.method == "refit_exact"
            stand_in = self._live(gradients.envelope_value if envelope else gradients.true_value)
            value = value + arrays.gradient_only(stand_in)
        return self._number(value)

    def plan(self) -> Array:
        self.inputs.require_room_for_plan()
        plan = self.solution.plan
        with arrays.quietly():
            if self.tracked and self.settings.grad == "autodiff" and isinstance(plan, SmoothPlan):
                dense = self._live(gradients.true_dense_plan) * total(self.inputs.a)[:, :, None]
            else:
                dense = self._adopt(_scaled(plan, self.total))
        return self._unbatched(dense)

    def listed_plan(self) -> ListedPlan:
        with arrays.quietly():
            return _scaled_list(self.solution.plan.listed(), self.total)

    def vectors(self, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return self._unbatched(self._adopt(pair[0])), self._unbatched(self._adopt(pair[1]))

    def marginals(self) -> tuple[Array, Array]:
        rows, columns = self.solution.marginals
        return self.vectors((self.total * rows, self.total * columns))

    def log(self) -> dict[str, Any]:
        solution, xp = self.solution, namespace(self.total)
        outliers_a, outliers_b = self.vectors(solution.outliers)
        errors = [*solution.errors, marginal_errors(solution)]
        return {
            "err": [self._plain(error, float) for error in errors],
            "niter": self._plain(xp.astype(solution.iterations, xp.int32), int),
            "method": arrays.static_text(self.settings.method, solution.value),
            "reg": self._plain(solution.reg, float),
            "outlier_cost": self._plain(solution.outlier_cost, float),
            "mass": self._plain(self.total * total(solution.marginals[0]), float),
            "outliers_a": outliers_a,
            "outliers_b": outliers_b,
            "potentials": self.vectors(solution.potentials),
        }

    @cached_property
    def _live_source(self) -> Tiled:
        return self.inputs.read()

    def _live(self, stage: Callable[[gradients.Live, gradients.Frozen], Array]) -> Array:
        solution, plan, source = self.solution, self.solution.plan, self._live_source
        replays = solution.schedule is not None and stage is not gradients.envelope_value
        pairs: Pairs | None
        if isinstance(plan, ListedPlan):
            pairs, duals, masses = plan.pairs, None, plan.masses
        else:
            read = solution.working_set if replays else plan.reader
            # A compiler would start again for each new number of pairs.
            static = isinstance(source, Dense) and arrays.is_fused(source.like)
            pairs = read if isinstance(read, Pairs) and not static else None
            duals, masses = plan.duals, None
        tolerance = namespace(solution.reg).zeros_like(solution.reg) + self.settings.tolerance
        potential = beta_potential(self.settings.beta)
        frozen = gradients.Frozen(
            potential,
            solution.targets,
            solution.potentials,
            duals,
            masses,
            solution.schedule,
            tolerance,
        )
        pairs, frozen = map_arrays(self._adopt, (pairs, frozen))
        live = gradients.Live(source, self.inputs.a, self.inputs.b, pairs)
        if replays and solution.schedule and arrays.is_traced(solution.schedule.longest):
            message = (
                f"Under jax.jit or jax.vmap, the gradient of an early stop needs a fixed count. "
                f"Give {self.settings.names.iterations} as an upper limit, or leave reg out."
            )
            live = map_arrays(partial(arrays.refuse_gradient, message=message), live)
        return arrays.compiled(stage, live, frozen)

    def _adopt(self, x: Array) -> Array:
        return arrays.convert(x, self.like, keep_dtype=True)

    def _unbatched(self, x: Array) -> Array:
        return x if self.inputs.batched else x[0, ...]

    def _number(self, x: Array) -> Array:
        return x[:, 0] if self.inputs.batched else x[0, 0]

    def _plain(self, x: Array, kind: type) -> Any:
        """A Python number where there is just one and it can be read."""
        if self.inputs.batched or arrays.is_traced(x):
            return self._number(self._adopt(x))
        return kind(x[0, 0])


def _scaled(plan: ListedPlan | SmoothPlan, totals: Array) -> Array:
    if isinstance(plan, ListedPlan) or isinstance(plan.reader, Pairs):
        return _scaled_list(plan.listed(), totals).dense()
    dense = plan.dense()
    dense *= totals[:, :, None]
    return dense


def _scaled_list(plan: ListedPlan, totals: Array) -> ListedPlan:
    return ListedPlan(plan.pairs, plan.masses * plan.pairs.spread(totals, 0))
