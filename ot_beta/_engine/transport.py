"""From costs and weights to a solution: survey, reject, solve. It takes any real costs.

Entry points and outer loops all come through `transport`. It raises errors, and does not warn.
"""

import math
from typing import NamedTuple

from .._backend import progress
from .._backend.dispatch import Array
from .._backend.ops import normalized
from .._geometry.full import FullGeometry
from .._geometry.survey import Survey, survey_costs
from .._rejection.automatic import reject_automatically
from .._rejection.tuning import NEIGHBOURS
from .._rejection.verdicts import Rejection, keep_all
from .._solvers.coupling import solve_converged
from .._solvers.early_stop import make_schedule, solve_early_stop
from .._solvers.exact import by_column_generation, by_simplex, by_sorting
from .._solvers.problem import Options, Pair, Problem, beta_regularizer, make_problem
from .._solvers.solution import Solution
from .by_cost import early_stop_costs, keep_reachable, reject_by_cost
from .cost_checks import (
    check_outlier_cost,
    check_reachable,
    check_schedule,
    check_some_kept,
    check_survey,
    explaining_simplex,
)
from .partial import left_behind, partial_problem
from .routes import Route, choose_route
from .settings import Settings

_EXACT_SOLVERS = {
    Route.SORT: by_sorting,
    Route.SIMPLEX: by_simplex,
    Route.COLUMN_GENERATION: by_column_generation,
}


class Answer(NamedTuple):
    solution: Solution
    """For weights of which the rows' sum to 1."""
    rejection: Rejection
    rejected: Pair
    """The share of each side's weight that was dropped."""


def transport(
    geom: FullGeometry,
    a: Array,
    b: Array,
    settings: Settings,
    warm: Pair | None = None,
    from_points: bool = True,
) -> Answer:
    """Solve for the weights `a` and `b`, from the potentials `warm`."""
    weights = normalized(a), normalized(b)
    survey = checked_survey(geom, weights, settings, from_points)
    rejection = reject(geom, survey, weights, settings)
    problem = problem_between(a, b, rejection, settings)
    solution = _solve(geom, problem, survey, settings, warm)

    if solution.schedule is not None:
        cost = solution.schedule.outlier_cost
        rejection = rejection._replace(outliers=solution.empty, outlier_cost=cost)
    if not settings.is_partial:
        return Answer(solution, rejection, rejection.shares(weights))
    return Answer(solution, *left_behind(geom, solution, rejection, (a, b), settings))


def checked_survey(
    geom: FullGeometry, weights: Pair, settings: Settings, from_points: bool = True
) -> Survey:
    with progress.stage("nearest costs"):
        survey = geom.run(survey_costs, *weights, NEIGHBOURS if settings.is_automatic else 0)
    check_survey(geom, survey, from_points)
    if settings.outlier_cost is not None:
        check_outlier_cost(settings.outlier_cost, survey)
    if settings.method == "converged":
        check_reachable(survey, *weights)
    return survey


def reject(geom: FullGeometry, survey: Survey, weights: Pair, settings: Settings) -> Rejection:
    """The points that go before the solver starts. The `weights` of each side sum to 1."""
    if settings.is_automatic:
        rejection = geom.run(reject_automatically, survey, weights, settings.limits)
    elif settings.rejects:
        problem = make_problem(beta_regularizer(settings.beta), *weights)
        rejection = reject_by_cost(geom, problem, survey, settings.outlier_cost, settings.limits)
    elif settings.max_contamination is not None:
        rejection = keep_reachable(survey, weights)
    else:
        return keep_all(survey, weights)
    check_some_kept(rejection.kept(*weights))
    return rejection


def problem_between(a: Array, b: Array, rejection: Rejection, settings: Settings) -> Problem:
    """What the solver is given. It is differentiable in `a` and `b`."""
    regularizer = beta_regularizer(settings.beta)
    if settings.is_partial:
        return partial_problem(regularizer, a, b, settings)
    if settings.method != "early_stop":
        a, b = rejection.kept(a, b)
    return make_problem(regularizer, normalized(a), normalized(b))


def _solve(
    geom: FullGeometry, problem: Problem, survey: Survey, settings: Settings, warm: Pair | None
) -> Solution:
    options = Options(settings.reg, settings.iterations, settings.tolerance, warm=warm)
    route = choose_route(math.prod(geom.shape[1:]), geom.on_a_line() is not None, settings)
    if route is Route.NEWTON:
        return solve_converged(geom, problem, options, survey)
    if route is Route.EARLY_STOP:
        return _stop_early(
            geom, problem, survey, options._replace(outlier_cost=settings.outlier_cost)
        )
    # A limit that was meant for Newton's steps is none for the simplex's pivots.
    max_pivots = settings.iterations if settings.exact == "always" else None
    with explaining_simplex(geom), progress.stage("network simplex"):
        return _EXACT_SOLVERS[route](geom, problem, survey, max_pivots)


def _stop_early(geom: FullGeometry, problem: Problem, survey: Survey, options: Options) -> Solution:
    if options.outlier_cost is None and (options.reg is None or options.iterations is None):
        _, cost = geom.run(early_stop_costs, survey, problem.weights)
        options = options._replace(outlier_cost=cost)
    schedule = make_schedule(problem, survey, options)
    check_schedule(problem, schedule, options.reg)
    return solve_early_stop(geom, problem, survey, schedule)
