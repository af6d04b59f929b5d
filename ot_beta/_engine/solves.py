"""The solves of one call. Each is remembered, so that no problem is solved twice."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._backend import progress
from .._backend.conversion import to_float64
from .._backend.dispatch import Array, any_set, is_numpy, is_traced
from .._backend.host import on_host
from .._backend.ops import normalized
from .._backend.pytrees import Nested, flatten, map_arrays
from .._geometry.base import COLUMNS, ROWS, Vectors
from .._geometry.dense import DenseCost
from .._geometry.full import FullGeometry
from .._geometry.survey import Survey, survey_costs
from .._solvers.coupling import solve_converged
from .._solvers.early_stop import make_schedule, solve_early_stop
from .._solvers.exact import by_column_generation, by_simplex, by_sorting
from .._solvers.problem import Bounds, Options, Pair, Problem, beta_regularizer, make_problem
from .._solvers.simplex import InfeasibleError
from .._solvers.soft import softness_of
from .._solvers.solution import Solution
from . import routes
from .by_cost import early_stop_costs
from .cost_checks import check_schedule
from .partial import partial_problem
from .routes import Route, choose_route
from .settings import Settings

_EXACT_SOLVERS = {
    Route.SORT: by_sorting,
    Route.SIMPLEX: by_simplex,
    Route.COLUMN_GENERATION: by_column_generation,
}


class Solves:
    """Transport on one geometry, between the weights `a` and `b` or what is kept of them."""

    def __init__(
        self,
        geom: FullGeometry,
        survey: Survey,
        weights: Pair,
        settings: Settings,
        warm: Pair | None = None,
    ) -> None:
        self.geom, self.survey, self.weights = geom, survey, weights
        self.settings, self.warm = settings, warm
        self._known: list[tuple[Any, Solution | InfeasibleError]] = []

    @property
    def shares(self) -> Pair:
        return normalized(self.weights[ROWS]), normalized(self.weights[COLUMNS])

    @property
    def is_small(self) -> bool:
        """Whether the default route is the simplex."""
        return math.prod(self.geom.shape[1:]) <= routes.FASTEST_EXACT

    def solution(self, kept: Pair, penalties: Vectors = ()) -> Solution:
        """The solution that the caller asked for, between the `kept` weights."""
        problem = problem_between(*kept, self.settings, penalties)
        return self._solve((kept, penalties), problem, self.settings, self.warm)

    def default(self, kept: Pair, bounds: Bounds | None = None) -> Solution:
        """The solution by the default route, on which no `reg` bears. It is partial if bounded."""
        settings = Settings("converged" if bounds is None else "partial")
        if bounds is None:
            return self._solve((kept, ()), problem_between(*kept, settings), settings, None)
        a, b, bounds = map_arrays(to_float64, (*kept, bounds))
        problem = make_problem(beta_regularizer(settings.beta), a, b, bounds)
        return self._solve((kept, bounds), problem, settings, None)

    def one_by_one(self, function: Callable[..., Nested], given: Any, template: Nested) -> Nested:
        """``function(solves, given)`` for each problem, where the simplex and branches can run."""
        if self.geom.shape[0] == 1 and (is_numpy(self.survey.lowest) or not self.is_small):
            return function(self, given)
        return on_host(
            partial(_on_matrix, function), (self.geom.fill(), self.weights, given), template
        )

    def _solve(self, key: Any, problem: Problem, settings: Settings, warm: Pair | None) -> Solution:
        geom = self.geom
        route = choose_route(math.prod(geom.shape[1:]), geom.on_a_line() is not None, settings)
        options = Options(settings.reg, settings.iterations, settings.tolerance, warm=warm)
        key = key, route, None if route.is_exact else (options, settings.beta)
        found = next((x for known, x in self._known if _are_equal(known, key)), None)
        if found is None:
            try:
                found = self._by_route(route, problem, options)
            except InfeasibleError as error:
                found = error
            self._known.append((key, found))
        if isinstance(found, InfeasibleError):
            raise found
        return found

    def _by_route(self, route: Route, problem: Problem, options: Options) -> Solution:
        geom, survey = self.geom, self.survey
        if route is Route.NEWTON:
            return solve_converged(geom, problem, options, survey)
        if route.is_exact:
            with progress.stage("network simplex"):
                return _EXACT_SOLVERS[route](geom, problem, survey)
        cost = self.settings.outlier_cost
        if cost is None and (options.reg is None or options.iterations is None):
            _, cost = geom.run(early_stop_costs, survey, problem.weights)
        schedule = make_schedule(problem, survey, options._replace(outlier_cost=cost))
        check_schedule(problem, schedule, options.reg)
        return solve_early_stop(geom, problem, survey, schedule)


def problem_between(a: Array, b: Array, settings: Settings, penalties: Vectors = ()) -> Problem:
    """What the solver is given for these weights. It is differentiable in them."""
    regularizer = beta_regularizer(settings.beta)
    if settings.is_partial:
        return partial_problem(regularizer, a, b, settings)
    problem = make_problem(regularizer, normalized(a), normalized(b))
    return problem._replace(softness=softness_of(penalties))


def _on_matrix(function: Callable[..., Any], costs: np.ndarray, *rest: Any) -> Any:
    geom, (weights, given) = DenseCost(costs[None]), map_arrays(lambda x: x[None], rest)
    return function(Solves(geom, survey_costs(geom, *weights), weights, Settings()), given)


def _are_equal(first: Any, second: Any) -> bool:
    """Whether two trees are known to hold the same numbers."""
    (xs, outline), (ys, other) = flatten(first), flatten(second)
    return outline == other and all(
        x is y or not (is_traced(x) or is_traced(y) or any_set(x != y))
        for x, y in zip(xs, ys, strict=True)
    )
