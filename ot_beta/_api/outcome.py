"""Solve a checked problem, and hand the results back in the caller's terms."""

from dataclasses import replace
from typing import Any

from .._backend import progress
from .._backend.autodiff import detach
from .._backend.conversion import adopted, static_text
from .._backend.dispatch import Array, any_concrete, any_tracked, is_traced, namespace
from .._backend.ops import ignore_fp_errors, total
from .._backend.products import on_threads_of
from .._backend.sizes import favours_torch
from .._geometry.base import COLUMNS, ROWS
from .._geometry.metrics import STANDARDIZED
from .._solvers.annealing import Ending
from .._solvers.plans import SmoothPlan
from .._solvers.problem import Pair
from .cost_checks import check_some_kept
from .diagnosis import share_warning, warnings_about
from .errors import warn
from .gradients import Tracked
from .held_plan import HeldPlan, hold
from .inputs import Inputs
from .methods import Answer, Task, make_task
from .settings import Settings
from .standardize import counted_points
from .weights import check_start


def prepared(
    inputs: Inputs, settings: Settings, start: Any = None, lend: bool = True
) -> tuple[Inputs, Task, Any]:
    """The inputs as the solver sees them, their task, and the start in the same form."""
    like = detach(inputs.a)
    fixed, start, settings = (inputs.lent if lend else inputs.detached)(start, settings)
    if inputs.metric in STANDARDIZED and not inputs.counted:
        fixed = replace(fixed, counted=counted_points(fixed, settings, like))
    task = make_task(fixed.read(like), fixed.a, fixed.b, settings, inputs.metric is not None)
    return fixed, task, start


def _solved(inputs: Inputs, settings: Settings, start: Any) -> tuple[Inputs, Answer]:
    if favours_torch(inputs.a, (*inputs.a.shape, inputs.b.shape[1])) and not settings.is_exact:
        fixed, task, warm = prepared(inputs, settings, start, lend=False)
        answer = task.solve(warm)
        # Where the costs' own precision falls short, NumPy's path works in float64.
        if not any_concrete(answer.solution.ending > float(Ending.OUT_OF_ITERATIONS)):
            return fixed, answer
    fixed, task, warm = prepared(inputs, settings, start)
    return fixed, task.solve(warm)


class Outcome:
    """A solution, scaled to the caller's total and in the caller's library."""

    def __init__(
        self, inputs: Inputs, settings: Settings, start: Any = None, verbose: bool = False
    ) -> None:
        self.settings, self.like = settings, detach(inputs.a)
        start = check_start(settings.names.start, start, self.like, inputs.b)
        with ignore_fp_errors(), on_threads_of(self.like), progress.showing(verbose):
            self.fixed, answer = _solved(inputs, settings, start)
            messages = warnings_about(answer) if settings.warns else []
        _, self.rejection, self.solution, self.rejected = answer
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
        smooth = isinstance(self.solution.plan, SmoothPlan)
        return self.tracked is not None and self.settings.grad == "autodiff" and smooth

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
            "outlier_cost": self._plain(self.rejection.outlier_cost, float),
            "mass": self._plain(self.total * total(solution.marginals[ROWS]), float),
            "potentials": self._vectors(solution.potentials),
        }
        outliers, scores = (
            self._vectors(self.rejection.outliers),
            self._vectors(self.rejection.scores),
        )
        for side, name in enumerate("ab"):
            log[f"outliers_{name}"], log[f"scores_{name}"] = outliers[side], scores[side]
            log[f"rejected_{name}"] = self._plain(self.rejected[side], float)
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
    """The points to leave out of an outer loop: for a share, those that lose most of their mass."""
    if task.settings.contamination is None:
        rejection = task.reject()
        check_some_kept(rejection.kept(*task.problem.weights))
        if task.settings.warns and (message := share_warning(task, rejection)):
            warn(message)
        return rejection.outliers
    solution = task.solve().solution
    rows, columns = (2 * x < w for x, w in zip(solution.marginals, solution.targets, strict=True))
    return rows, columns
