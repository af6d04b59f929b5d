"""Solve a checked problem, and hand the results back in the caller's terms."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from .._backend import progress
from .._backend.autodiff import detach, gradient_only, refuse_gradient
from .._backend.conversion import can_lend, convert, static_text, to_host
from .._backend.dispatch import Array, any_tracked, is_fused, is_traced, namespace
from .._backend.loops import compiled
from .._backend.ops import ignore_fp_errors, total
from .._backend.pytrees import map_arrays
from .._geometry.base import FullGeometry
from .._geometry.sparse import SparseCost
from .._solvers.gradients import (
    FixedSolution,
    TrackedProblem,
    envelope_value,
    true_dense_plan,
    true_value,
)
from .._solvers.plans import ListedPlan, SmoothPlan
from .._solvers.regularizer import beta_regularizer
from .diagnosis import diagnose, marginal_errors
from .errors import warn
from .held_plan import HeldPlan, hold, require_room_for_plan
from .inputs import Inputs
from .methods import run_method
from .settings import Settings
from .weights import check_start


class Outcome:
    """A solution, scaled to the caller's total and in the caller's library."""

    def __init__(
        self, inputs: Inputs, settings: Settings, start: Any = None, verbose: bool = False
    ) -> None:
        self.inputs, self.settings = inputs, settings
        self.tracked = any_tracked(*inputs.data, inputs.a, inputs.b)
        self.like = detach(inputs.a)
        start = check_start(settings.names.start, start, self.like, inputs.b)
        with ignore_fp_errors(), progress.showing(verbose):
            fixed, start = map_arrays(detach, (inputs, start))
            if can_lend((fixed, start, settings)):
                fixed, start = map_arrays(to_host, (fixed, start))
                geom = fixed.read(self.like)
            else:
                geom = map_arrays(detach, self._tracked_geom)
            from_points = inputs.metric is not None
            self._fixed = fixed
            self.rejection, self.solution = run_method(
                geom, fixed.a, fixed.b, settings, start, from_points
            )
            self.total = total(fixed.a)
            self.status, warning = diagnose(self.solution, settings)
        if warning and settings.warns:
            warn(warning)

    def value(self) -> Array:
        value = self._adopt(self.total * self.solution.value)
        if self.tracked and self.settings.grad != "detach":
            envelope = self.settings.grad == "envelope" or self.settings.method == "refit_exact"
            stand_in = self._differentiate(envelope_value if envelope else true_value)
            value = value + gradient_only(stand_in)
        return self._number(value)

    def plan(self) -> Array:
        held = self.held_plan()
        if not self.has_tracked_plan():
            return held.dense()
        require_room_for_plan(self.like, self.inputs.b.shape[1])
        with ignore_fp_errors():
            return self._unbatched(self._differentiate(true_dense_plan))

    def has_tracked_plan(self) -> bool:
        smooth = isinstance(self.solution.plan, SmoothPlan)
        return self.tracked and self.settings.grad == "autodiff" and smooth

    def held_plan(self) -> HeldPlan:
        return hold(self.solution.plan, self.total, self._fixed, self.like, self.settings.beta)

    def vectors(self, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return self._unbatched(self._adopt(pair[0])), self._unbatched(self._adopt(pair[1]))

    def marginals(self) -> tuple[Array, Array]:
        rows, columns = self.solution.marginals
        return self.vectors((self.total * rows, self.total * columns))

    def log(self) -> dict[str, Any]:
        solution, xp = self.solution, namespace(self.total)
        outliers_a, outliers_b = self.vectors(self.rejection.outliers)
        errors = [*solution.errors, marginal_errors(solution)]
        return {
            "err": [self._plain(error, float) for error in errors],
            "niter": self._plain(xp.astype(solution.iterations, xp.int32), int),
            "method": static_text(self.settings.method, solution.value),
            "reg": self._plain(solution.reg, float),
            "outlier_cost": self._plain(self.rejection.outlier_cost, float),
            "mass": self._plain(self.total * total(solution.marginals[0]), float),
            "outliers_a": outliers_a,
            "outliers_b": outliers_b,
            "potentials": self.vectors(solution.potentials),
        }

    @cached_property
    def _tracked_geom(self) -> FullGeometry:
        return self.inputs.read()

    def _differentiate(self, stage: Callable[[TrackedProblem, FixedSolution], Array]) -> Array:
        solution, plan, geom = self.solution, self.solution.plan, self._tracked_geom
        replays = solution.schedule is not None and stage is not envelope_value
        pairs: SparseCost | None
        if isinstance(plan, ListedPlan):
            pairs, duals, masses = plan.pairs, None, plan.masses
        else:
            read = solution.working_set if replays else plan.geom.as_list()
            # A compiler would start again for each new number of pairs.
            static = geom.is_stored and is_fused(geom.like)
            pairs = None if static else read
            duals, masses = plan.duals, None
        tolerance = namespace(solution.reg).zeros_like(solution.reg) + self.settings.tolerance
        regularizer = beta_regularizer(self.settings.beta)
        fixed = FixedSolution(
            regularizer,
            solution.targets,
            solution.potentials,
            duals,
            masses,
            solution.schedule,
            tolerance,
        )
        pairs, fixed = map_arrays(self._adopt, (pairs, fixed))
        tracked = TrackedProblem(geom, self.inputs.a, self.inputs.b, pairs)
        if replays and solution.schedule and is_traced(solution.schedule.longest):
            message = (
                f"Under jax.jit or jax.vmap, the gradient of an early stop needs a fixed count. "
                f"Give {self.settings.names.iterations} as an upper limit, or leave reg out."
            )
            tracked = map_arrays(partial(refuse_gradient, message=message), tracked)
        return compiled(stage, tracked, fixed)

    def _adopt(self, x: Array) -> Array:
        return convert(x, self.like, keep_dtype=True)

    def _unbatched(self, x: Array) -> Array:
        return x if self.inputs.batched else x[0, ...]

    def _number(self, x: Array) -> Array:
        return x[:, 0] if self.inputs.batched else x[0, 0]

    def _plain(self, x: Array, kind: type) -> Any:
        """A Python number where there is just one and it can be read."""
        if self.inputs.batched or is_traced(x):
            return self._number(self._adopt(x))
        return kind(x[0, 0])
