"""Who is kept: by the automatic rule, or by a given cost."""

import math
from typing import Any, NamedTuple

from .._backend.dispatch import Array, namespace
from .._backend.ops import full
from .._geometry.base import COLUMNS, ROWS, FullGeometry
from .._geometry.cost_sample import sample_costs
from .._geometry.survey import Survey
from .._solvers.problem import Options, Pair, Problem
from .._solvers.schedule import make_schedule
from .._solvers.scheduled_stop import solve_early_stop
from .automatic import fence


class Rejection(NamedTuple):
    outliers: Pair
    outlier_cost: Array
    """The cost from which a point is sure to be rejected."""

    def kept(self, a: Array, b: Array) -> Pair:
        xp = namespace(a)
        return xp.where(self.outliers[ROWS], 0.0, a), xp.where(self.outliers[COLUMNS], 0.0, b)


def keep_all(a: Array, b: Array) -> Rejection:
    return Rejection((a < 0, b < 0), full((a.shape[0], 1), math.inf, a))


def automatic_costs(geom: FullGeometry, survey: Survey, a: Array, b: Array) -> Pair:
    return fence(survey, sample_costs(geom, a, b, survey.lowest), a, b)


def reject(
    geom: FullGeometry, problem: Problem, survey: Survey, outlier_cost: Any, trusted: str | None
) -> Rejection:
    a, b = problem.a.weights, problem.b.weights
    rows, columns = survey.nearest
    if outlier_cost is None:
        cost, _ = geom.run(automatic_costs, survey, a, b)
        outliers = (rows >= cost) & (a > 0), (columns >= cost) & (b > 0)
    else:
        schedule = make_schedule(problem, survey, Options(outlier_cost=outlier_cost))
        outliers = solve_early_stop(geom, problem, survey, schedule).empty
        cost = schedule.outlier_cost
    if trusted == "a":
        outliers = outliers[ROWS] & (rows == math.inf), outliers[COLUMNS]
    elif trusted == "b":
        outliers = outliers[ROWS], outliers[COLUMNS] & (columns == math.inf)
    return Rejection(outliers, cost)
