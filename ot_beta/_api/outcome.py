"""Solve a checked problem, and hand the results back in the caller's terms."""

import operator
from dataclasses import replace
from typing import Any

from .._backend import progress
from .._backend.conversion import adopted, copied, static_text
from .._backend.dispatch import (
    Array,
    any_concrete,
    any_or_traced,
    any_tracked,
    is_traced,
    namespace,
)
from .._backend.ops import ignore_fp_errors, on_threads_of, ratio, total
from .._backend.pytrees import map_arrays
from .._backend.sizes import favours_torch
from .._backend.transforms import detach
from .._geometry.base import COLUMNS, ROWS, Vectors
from .._geometry.from_points import geometry_of_points
from .._geometry.metrics import STANDARDIZED, robust_metric
from .._solvers.problem import Pair
from .._solvers.solution import DualPlan, Ending, Solution
from .cost_checks import check_some_kept
from .diagnosis import rule_warning, warnings_about
from .errors import warn
from .gradients import Tracked
from .held_plan import HeldPlan, hold
from .inputs import Inputs
from .settings import Settings
from .transport import Task, make_task
from .validate import check_start


def prepared(
    inputs: Inputs, settings: Settings, start: Any = None, views: bool = True
) -> tuple[Inputs, Task, Any]:
    """The inputs as the solver sees them, their task, and the start in the same form."""
    like = detach(inputs.a)
    fixed, start, settings = (inputs.viewed if views else inputs.detached)(start, settings)
    if inputs.metric in STANDARDIZED and not inputs.counted:
        fixed = replace(fixed, counted=counted_points(fixed, settings, like))
    task = make_task(fixed.read(like), fixed.a, fixed.b, settings, inputs.metric is not None)
    return fixed, task, start


def _solved(inputs: Inputs, settings: Settings, start: Any) -> tuple[Inputs, Task, Solution]:
    if favours_torch(inputs.a, (*inputs.a.shape, inputs.b.shape[1])) and not settings.is_exact:
        fixed, task, warm = prepared(inputs, settings, start, views=False)
        solution = task.solve(warm)
        # Where the costs' own precision falls short, NumPy's path works in float64.
        if not any_concrete(solution.ending > float(Ending.OUT_OF_ITERATIONS)):
            return fixed, task, solution
    fixed, task, warm = prepared(inputs, settings, start)
    return fixed, task, task.solve(warm)


class Outcome:
    """A solution, scaled to the caller's total and in the caller's library."""

    def __init__(
        self, inputs: Inputs, settings: Settings, start: Any = None, verbose: bool = False
    ) -> None:
        self.settings, self.like = settings, detach(inputs.a)
        start = check_start(settings.names.start, start, self.like, inputs.b)
        with ignore_fp_errors(), on_threads_of(self.like), progress.showing(verbose):
            self.fixed, task, self.solution = _solved(inputs, settings, start)
            messages = warnings_about(task, self.solution) if settings.warns else []
        self.total = total(self.fixed.a) * settings.plan_scale
        self.inputs = inputs
        if self.fixed.counted:
            self.inputs = replace(inputs, counted=tuple(map(self.adopt, self.fixed.counted)))
        self.tracked = None
        if settings.grad != "detach" and (
            inputs.has_tracked_costs or any_tracked(inputs.a, inputs.b)
        ):
            self.tracked = Tracked(self.inputs, self.fixed, self.solution, settings)
        for message in messages:
            warn(message)

    def value(self) -> Array:
        value = self.adopt(self.total * self.solution.value)
        if self.tracked is not None:
            with ignore_fp_errors(), on_threads_of(self.like):
                value = value + self.tracked.value()
        return self.number(value)

    def plan(self, held: HeldPlan | None = None) -> Array:
        plan = (held or self.held_plan()).dense()
        if self.tracked is None or not self.has_tracked_plan():
            return plan
        with ignore_fp_errors():
            return plan + self._unbatched(self.tracked.plan())

    def has_tracked_plan(self) -> bool:
        smooth = isinstance(self.solution.plan, DualPlan)
        return self.tracked is not None and self.settings.grad == "autodiff" and smooth

    def copy_inputs(self) -> None:
        """Take later gradients at the arrays as they are now."""
        assert self.tracked is not None
        self.tracked = self.tracked._replace(inputs=map_arrays(copied, self.inputs))

    def tracked_marginals(self) -> Pair:
        """`marginals` with their derivative, or else with each point's share held fixed."""
        masses = [self.adopt(self.total * x) for x in self.solution.marginals]
        if self.tracked is not None and self.has_tracked_plan():
            with ignore_fp_errors():
                masses = list(map(operator.add, masses, self.tracked.marginals()))
        elif self.tracked is not None:
            weights = self.inputs.a, self.inputs.b
            masses = [ratio(x, detach(w)) * w for x, w in zip(masses, weights, strict=True)]
        return masses[ROWS], masses[COLUMNS]

    def held_plan(self) -> HeldPlan:
        return hold(self.solution, self.total, self.fixed, self.like, self.settings.beta)

    def marginals(self) -> Pair:
        rows, columns = self.solution.marginals
        return self._vectors((self.total * rows, self.total * columns))

    def log(self) -> dict[str, Any]:
        solution, xp = self.solution, namespace(self.total)
        log = {
            "err": [self._plain(error, float) for error in solution.errors],
            "niter": self._plain(xp.astype(solution.iterations, xp.int32), int),
            "converged": self._plain(solution.ending == float(Ending.CONVERGED), bool),
            "method": static_text(self.settings.method, solution.value),
            "reg": self._plain(solution.reg, float),
            "outlier_cost": self._plain(self.solution.rejection.outlier_cost, float),
            "mass": self._plain(self.total * total(solution.marginals[ROWS]), float),
            "potentials": self._vectors(solution.potentials),
        }
        outliers, scores = (
            self._vectors(self.solution.rejection.outliers),
            self._vectors(self.solution.rejection.scores),
        )
        for side, name in enumerate("ab"):
            log[f"outliers_{name}"], log[f"scores_{name}"] = outliers[side], scores[side]
            log[f"rejected_{name}"] = self._plain(solution.rejected[side], float)
            log[f"doubt_{name}"] = self._plain(xp.abs(solution.rejection.doubts[side]), float)
        return log

    def adopt(self, x: Array) -> Array:
        with ignore_fp_errors():
            return adopted(x, self.like)

    def number(self, x: Array) -> Array:
        return x[:, 0] if self.inputs.batched else x[0, 0]

    def _vectors(self, pair: Pair) -> Pair:
        return self._unbatched(self.adopt(pair[ROWS])), self._unbatched(self.adopt(pair[COLUMNS]))

    def _unbatched(self, x: Array) -> Array:
        return x if self.inputs.batched else x[0, ...]

    def _plain(self, x: Array, kind: type) -> Any:
        """A Python number where there is just one and it can be read."""
        if self.inputs.batched or is_traced(x):
            return self.number(self.adopt(x))
        return kind(x[0, 0])


def whole_outliers(task: Task) -> Pair:
    """The points to leave out of an outer loop."""
    if task.settings.contamination is None:
        rejection = task.reject()
        check_some_kept(rejection.kept(*task.problem.weights))
        if task.settings.warns and (message := rule_warning(task, rejection)):
            warn(message)
        return rejection.outliers
    return task.solve().rejection.outliers


def counted_points(inputs: Inputs, settings: Settings, like: Array) -> Vectors:
    """Those that the automatic rule keeps, if the method rejects any.

    Outliers could hide in a scale that they have inflated, so the first look uses a robust one.
    """
    counted = inputs.a > 0, inputs.b > 0
    if settings.method == "converged":
        return counted
    automatic = settings._replace(
        method="refit",
        outlier_cost=None,
        contamination=None,
        is_exact=False,
        max_contamination=settings.max_contamination or settings.contamination,
    )
    geom = geometry_of_points(robust_metric(inputs.data), *inputs.data)
    for is_last in (False, True):
        a, b = (
            make_task(geom, inputs.a, inputs.b, automatic, True).reject().kept(inputs.a, inputs.b)
        )
        if is_last or not (
            any_or_traced((a > 0) != counted[ROWS]) or any_or_traced((b > 0) != counted[COLUMNS])
        ):
            break
        geom = replace(inputs, counted=(a > 0, b > 0)).read(like)
    return a > 0, b > 0
