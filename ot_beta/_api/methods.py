"""Each method is a rejection and a solver. This is the only place that tells them apart."""

from collections.abc import Callable
from typing import NamedTuple

from .._backend import progress
from .._backend.dispatch import Array, any_or_traced
from .._backend.ops import normalised
from .._geometry.base import FullGeometry
from .._geometry.survey import Survey, survey
from .._rejection.verdicts import Rejection, automatic_costs, keep_all, reject
from .._solvers.coupling import solve_converged
from .._solvers.exact import InfeasibleError, solve_exactly
from .._solvers.problem import Options, Pair, Problem, make_problem
from .._solvers.regularizer import beta_regularizer
from .._solvers.schedule import make_schedule
from .._solvers.scheduled_stop import solve_early_stop
from .._solvers.solution import Solution
from .cost_checks import (
    check_exact_is_possible,
    check_outlier_cost,
    check_reachable,
    check_schedule,
    check_some_kept,
    check_survey,
)
from .settings import Settings


class Task(NamedTuple):
    """A surveyed problem, for weights that sum to 1."""

    geom: FullGeometry
    problem: Problem
    survey: Survey
    settings: Settings

    @property
    def weights(self) -> Pair:
        return self.problem.a.weights, self.problem.b.weights

    def among_kept(self, rejection: Rejection) -> "Task":
        if not any(map(any_or_traced, rejection.outliers)):
            return self
        kept = rejection.kept(*self.weights)
        check_some_kept(kept)
        return self._replace(problem=make_problem(self.problem.regularizer, *map(normalised, kept)))


def make_task(
    geom: FullGeometry, a: Array, b: Array, settings: Settings, from_points: bool
) -> Task:
    a, b = normalised(a), normalised(b)
    with progress.stage("nearest costs"):
        costs = geom.run(survey, a, b)
    check_survey(geom, costs, from_points)
    if settings.outlier_cost is not None:
        check_outlier_cost(settings.outlier_cost, costs)
    return Task(geom, make_problem(beta_regularizer(settings.beta), a, b), costs, settings)


def run_method(
    geom: FullGeometry, a: Array, b: Array, settings: Settings, warm: Pair | None, from_points: bool
) -> tuple[Rejection, Solution]:
    if settings.method == "refit_exact":
        check_exact_is_possible(geom, a)
    task = make_task(geom, a, b, settings, from_points)
    options = Options(settings.reg, settings.iterations, settings.tolerance, warm=warm)
    rejects, solves = STAGES[settings.method]
    rejection = rejects(task)
    solution = solves(task.among_kept(rejection), options)
    if solution.schedule is not None:
        rejection = Rejection(solution.empty, solution.schedule.outlier_cost)
    return rejection, solution


def _reject(task: Task) -> Rejection:
    geom, problem, costs, settings = task
    return reject(geom, problem, costs, settings.outlier_cost, settings.trusted)


def _keep_all(task: Task) -> Rejection:
    return keep_all(*task.weights)


def _keep_all_reachable(task: Task) -> Rejection:
    check_reachable(task.survey, *task.weights)
    return _keep_all(task)


def _stop_early(task: Task, options: Options) -> Solution:
    geom, problem, costs, settings = task
    outlier_cost = settings.outlier_cost
    if outlier_cost is None and (options.reg is None or options.iterations is None):
        _, outlier_cost = geom.run(automatic_costs, costs, *task.weights)
    schedule = make_schedule(problem, costs, options._replace(outlier_cost=outlier_cost))
    check_schedule(problem, schedule, options.reg)
    return solve_early_stop(geom, problem, costs, schedule)


def _converge(task: Task, options: Options) -> Solution:
    return solve_converged(task.geom, task.problem, task.survey, options)


def _solve_exactly(task: Task, options: Options) -> Solution:
    try:
        with progress.stage("network simplex"):
            return solve_exactly(task.geom, *task.weights, options.iterations)
    except InfeasibleError:
        raise ValueError(
            "M's forbidden (inf) pairs leave no way to move all the mass between the points "
            'that were kept. Allow more pairs, or use method="early_stop".'
        ) from None


STAGES: dict[str, tuple[Callable[[Task], Rejection], Callable[[Task, Options], Solution]]] = {
    "early_stop": (_keep_all, _stop_early),
    "converged": (_keep_all_reachable, _converge),
    "refit": (_reject, _converge),
    "refit_exact": (_reject, _solve_exactly),
}
