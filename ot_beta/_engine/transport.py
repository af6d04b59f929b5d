"""From costs and weights to a solution: survey, reject, solve. It takes any real costs.

Entry points and outer loops all come through `transport`. It raises errors, and does not warn.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._backend import progress
from .._backend.conversion import widened
from .._backend.dispatch import Array, any_set, is_numpy, is_traced, namespace
from .._backend.host import on_host
from .._backend.ops import as_counts, normalized, total
from .._backend.pytrees import map_arrays
from .._geometry.base import ROWS
from .._geometry.dense import DenseCost
from .._geometry.full import FullGeometry
from .._geometry.survey import Survey, survey_costs
from .._rejection.automatic import reject_automatically
from .._rejection.tuning import NEIGHBOURS
from .._rejection.verdicts import Reason, Rejection, keep_all, marked
from .._solvers.coupling import solve_converged
from .._solvers.early_stop import make_schedule, solve_early_stop
from .._solvers.exact import by_column_generation, by_simplex, by_sorting
from .._solvers.problem import Bounds, Options, Pair, Problem, beta_regularizer, make_problem
from .._solvers.simplex import InfeasibleError
from .._solvers.solution import Ending, Solution
from .._solvers.tuning import FASTEST_EXACT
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
from .payoff import paying, surely_pays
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

    def solve(rejection: Rejection) -> Solution:
        return _solve(geom, problem_between(a, b, rejection, settings), survey, settings, warm)

    with explaining_simplex(geom):
        if settings.is_automatic and settings.unbalanced is not None:
            rejection = _for_soft_marginals(geom, survey, weights, rejection)
            solution = solve(rejection)
        elif settings.is_automatic:
            rejection, solution = _solve_if_it_pays(
                geom, survey, weights, rejection, settings, solve
            )
        else:
            solution = solve(rejection)

    if solution.schedule is not None:
        reasons, cost = (
            [marked(x, Reason.GIVEN) for x in solution.empty],
            solution.schedule.outlier_cost,
        )
        rejection = rejection._replace(reasons=reasons, outlier_cost=cost)
    if not settings.is_partial:
        return Answer(solution, rejection, rejection.shares(weights))
    return Answer(solution, *left_behind(geom, solution, rejection, settings))


def verdicts(geom: FullGeometry, weights: Pair, settings: Settings) -> Rejection:
    """What `transport` would reject. It solves only as far as that takes."""
    if settings.contamination is not None:
        return transport(geom, *weights, settings).rejection
    survey = checked_survey(geom, weights, settings)
    rejection = reject(geom, survey, weights, settings)
    if not settings.is_automatic:
        return rejection
    check = _checked if settings.unbalanced is None else _for_soft_marginals
    return check(geom, survey, weights, rejection)


def _for_soft_marginals(
    geom: FullGeometry, survey: Survey, weights: Pair, rejection: Rejection
) -> Rejection:
    """They force no mass to cross, so far points can always go and nothing need be left behind."""
    is_near = (
        sum(total(as_counts(x > int(Reason.FAR), survey.lowest)) for x in rejection.reasons) > 0
    )
    if any_set(is_near) or (is_traced(is_near) and math.prod(geom.shape[1:]) <= FASTEST_EXACT):
        return _checked(geom, survey, weights, rejection)._replace(left=rejection.left)
    return rejection


def _solve_if_it_pays(
    geom: FullGeometry,
    survey: Survey,
    weights: Pair,
    rejection: Rejection,
    settings: Settings,
    solve: Callable[[Rejection], Solution],
) -> tuple[Rejection, Solution]:
    """The rule's verdicts as `payoff` leaves them, and their solution."""
    is_known = not is_traced(rejection.outlier_cost)
    if is_known and not any_set(sum(rejection.shares(weights)) > 0):
        return rejection, solve(rejection)
    if not is_known and math.prod(geom.shape[1:]) > FASTEST_EXACT:
        solution = solve(rejection)
        shares = namespace(solution.value).concat(rejection.shares(weights), axis=1)
        near = namespace(shares).where(
            surely_pays(geom, survey, weights, solution), rejection.doubts.near, shares
        )
        return rejection._replace(doubts=rejection.doubts._replace(near=near)), solution
    if not is_known:
        return (rejection := _checked(geom, survey, weights, rejection)), solve(rejection)

    first = None
    with suppress(InfeasibleError):
        first = solve(rejection)
        if not any_set(~surely_pays(geom, survey, weights, first)):
            return rejection, first
    checked = _checked(geom, survey, weights, rejection)
    changes = zip(checked.kept(*weights), rejection.kept(*weights), strict=True)
    if first is None or any(any_set(x != y) for x, y in changes):
        return checked, solve(checked)
    return checked, first


def _checked(geom: FullGeometry, survey: Survey, weights: Pair, rejection: Rejection) -> Rejection:
    """The check takes the default route, so that no `reg` bears on the verdicts."""
    is_exact_elsewhere = math.prod(geom.shape) <= FASTEST_EXACT and not is_numpy(weights[ROWS])
    if geom.shape[0] > 1 or is_exact_elsewhere:
        return on_host(_checked_on_host, (geom.fill(), weights, rejection), rejection)
    if not any_set(sum(rejection.shares(weights)) > 0):
        return rejection

    def solve(kept: Pair, mass: Array | None) -> Solution | None:
        settings = Settings("converged" if mass is None else "partial")
        a, b = map(normalized, kept) if mass is None else map(widened, kept)
        bounds = None if mass is None else Bounds(mass=widened(mass))
        with suppress(InfeasibleError):
            problem = make_problem(beta_regularizer(settings.beta), a, b, bounds)
            solution = _solve(geom, problem, survey, settings, None)
            return None if any_set(solution.ending == float(Ending.STALLED)) else solution
        return None

    kept = solve(rejection.kept(*weights), None)
    if kept is not None and any_set(surely_pays(geom, survey, weights, kept)):
        return rejection
    return paying(weights, rejection, kept, solve)


def _checked_on_host(costs: np.ndarray, weights: Pair, rejection: Rejection) -> Rejection:
    if not any(map(any_set, rejection.outliers)):
        return rejection
    geom, (weights, rejection) = (
        DenseCost(costs[None]),
        map_arrays(lambda x: x[None], (weights, rejection)),
    )
    return _checked(geom, survey_costs(geom, *weights), weights, rejection)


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
    problem = make_problem(regularizer, normalized(a), normalized(b))
    return problem._replace(softness=settings.softness(a))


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
    with progress.stage("network simplex"):
        return _EXACT_SOLVERS[route](geom, problem, survey)


def _stop_early(geom: FullGeometry, problem: Problem, survey: Survey, options: Options) -> Solution:
    if options.outlier_cost is None and (options.reg is None or options.iterations is None):
        _, cost = geom.run(early_stop_costs, survey, problem.weights)
        options = options._replace(outlier_cost=cost)
    schedule = make_schedule(problem, survey, options)
    check_schedule(problem, schedule, options.reg)
    return solve_early_stop(geom, problem, survey, schedule)
