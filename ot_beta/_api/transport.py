"""Reject the outliers and solve between the rest: the one way from costs to a solution.

Entry points and outer loops both come through `transport`. It takes any real costs, and does not
warn. Each method is a rejection and a solver, and this is the only place that tells them apart.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from .._backend import progress
from .._backend.dispatch import Array, any_or_traced, is_traced
from .._backend.ops import clip_min, normalized, total
from .._geometry.base import FullGeometry
from .._geometry.survey import Survey, survey_costs
from .._rejection.automatic import reject_automatically
from .._rejection.far import early_stop_cost
from .._rejection.given import left_behind, partial_problem, reject_by_cost
from .._rejection.tuning import NEIGHBOURS
from .._rejection.verdicts import Rejection, keep_all
from .._solvers.coupling import solve_converged
from .._solvers.early_stop import make_schedule, solve_early_stop
from .._solvers.exact import solve_exactly
from .._solvers.problem import Options, Pair, Problem, beta_regularizer, make_problem
from .._solvers.simplex import InfeasibleError, MatrixTooLargeError, require_room_for_simplex
from .._solvers.solution import Solution
from .cost_checks import (
    check_outlier_cost,
    check_reachable,
    check_schedule,
    check_some_kept,
    check_survey,
)
from .errors import too_large
from .settings import Settings


class Task(NamedTuple):
    """A surveyed problem, for weights that sum to 1."""

    geom: FullGeometry
    problem: Problem
    survey: Survey
    settings: Settings

    def reject(self) -> Rejection:
        """The points that go before the solver starts."""
        return _STAGES[self.settings.method][0](self)

    def among_kept(self, rejection: Rejection) -> "Task":
        if not any(map(any_or_traced, rejection.outliers)):
            return self
        kept = rejection.kept(*self.problem.weights)
        check_some_kept(kept)
        return self._replace(problem=make_problem(self.problem.regularizer, *map(normalized, kept)))

    def solve(self, warm: Pair | None = None) -> Solution:
        settings, rejection = self.settings, self.reject()
        options = Options(settings.reg, settings.iterations, settings.tolerance, warm=warm)
        solution = _STAGES[settings.method][1](self.among_kept(rejection), options)
        if solution.schedule is not None:
            rejection = rejection._replace(
                outliers=solution.empty, outlier_cost=solution.schedule.outlier_cost
            )
        elif _is_partial(settings):
            rejection = left_behind(
                self.geom, solution, rejection, settings.outlier_cost, settings.contamination
            )
        shares = list(rejection.shares(self.problem.weights))
        if settings.contamination is not None:
            shares = [
                0 * x + share for x, share in zip(shares, settings.contamination, strict=True)
            ]
        elif _is_partial(settings):
            shares = [clip_min(1 - total(x), 0.0) for x in solution.marginals]
        return solution._replace(rejection=rejection, rejected=tuple(shares))


def transport(
    geom: FullGeometry, a: Array, b: Array, settings: Settings, warm: Pair | None = None
) -> Solution:
    """Solve for the weights `a` and `b`, each scaled to sum to 1, from the potentials `warm`."""
    return make_task(geom, a, b, settings, from_points=True).solve(warm)


def make_task(
    geom: FullGeometry, a: Array, b: Array, settings: Settings, from_points: bool
) -> Task:
    if settings.is_exact and (is_traced(geom.like) or is_traced(a)):
        raise ValueError(
            'Exact transport runs on the host and cannot be traced. Give method="refit".'
        )
    if settings.is_exact and _is_partial(settings):
        with _explaining_simplex(geom):
            require_room_for_simplex(geom, is_partial=True)
    a, b = normalized(a), normalized(b)
    with progress.stage("nearest costs"):
        survey = geom.run(survey_costs, a, b, NEIGHBOURS if settings.is_automatic else 0)
    check_survey(geom, survey, from_points)
    if settings.outlier_cost is not None:
        check_outlier_cost(settings.outlier_cost, survey)
    return Task(geom, make_problem(beta_regularizer(settings.beta), a, b), survey, settings)


def _is_partial(settings: Settings) -> bool:
    if settings.contamination is not None:
        return max(settings.contamination) > 0
    return settings.method == "partial"


def _reject(task: Task) -> Rejection:
    geom, problem, survey, settings = task
    if settings.contamination is not None:
        return _keep_all(task)
    if settings.outlier_cost is not None:
        rejection = reject_by_cost(geom, problem, survey, settings.outlier_cost, settings.trusted)
    else:
        rejection = geom.run(
            reject_automatically, survey, problem.weights, settings.trusted, settings.most_dropped
        )
    bounds = settings.max_contamination
    return rejection if bounds is None else rejection.within(problem.weights, bounds)


def _keep_all(task: Task) -> Rejection:
    return keep_all(task.survey, task.problem.weights)


def _keep_all_reachable(task: Task) -> Rejection:
    check_reachable(task.survey, *task.problem.weights)
    return _keep_all(task)


def _stop_early(task: Task, options: Options) -> Solution:
    geom, problem, survey, settings = task
    outlier_cost = settings.outlier_cost
    if outlier_cost is None and (options.reg is None or options.iterations is None):
        outlier_cost = geom.run(early_stop_cost, survey, problem.weights)
    schedule = make_schedule(problem, survey, options._replace(outlier_cost=outlier_cost))
    check_schedule(problem, schedule, options.reg)
    return solve_early_stop(geom, problem, survey, schedule)


def _couple(task: Task, options: Options) -> Solution:
    geom, problem, survey, settings = task
    if _is_partial(settings):
        problem = partial_problem(problem, settings.outlier_cost, settings.contamination)
    if not settings.is_exact:
        return solve_converged(geom, problem, options, survey)
    with _explaining_simplex(geom), progress.stage("network simplex"):
        return solve_exactly(geom, problem, options, survey)


@contextmanager
def _explaining_simplex(geom: FullGeometry) -> Iterator[None]:
    try:
        yield
    except InfeasibleError:
        raise ValueError(
            "M's forbidden (inf) pairs leave no way to move all the mass between the points "
            'that were kept. Allow more pairs, or use method="early_stop".'
        ) from None
    except MatrixTooLargeError as error:
        what = (
            f"Exact transport on these {geom.shape[1]} x {geom.shape[2]} costs holds them all, and"
        )
        raise too_large(error.args[0], what, 'Use method="refit", which does not.') from None


_STAGES: dict[str, tuple[Callable[[Task], Rejection], Callable[[Task, Options], Solution]]] = {
    "early_stop": (_keep_all, _stop_early),
    "converged": (_keep_all_reachable, _couple),
    "partial": (_keep_all, _couple),
    "refit": (_reject, _couple),
    "refit_exact": (_reject, _couple),
}
