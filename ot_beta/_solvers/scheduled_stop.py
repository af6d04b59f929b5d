"""Algorithm 1 to a schedule, on a working set where that pays, sealed by Proposition 1."""

from functools import partial

from .._backend import progress
from .._backend.dispatch import rounding
from .._geometry.base import FullGeometry
from .._geometry.pilot import screen_fixed_run
from .._geometry.screened import worth_screening
from .._geometry.survey import Survey
from .bound import rise, sealed
from .early_stop import early_stop
from .plan_stats import plan_stats
from .plans import SmoothPlan
from .problem import Problem
from .schedule import Schedule
from .solution import Solution


def solve_early_stop(
    geom: FullGeometry, problem: Problem, survey: Survey, schedule: Schedule
) -> Solution:
    lowest, eps, counts, longest, outlier_cost = schedule
    run = partial(
        early_stop, problem=problem, lowest=lowest, eps=eps, counts=counts, longest=longest
    )
    screened = None
    if worth_screening(geom):
        with progress.stage("screening", longest):
            band = eps * rise(problem)
            screened = screen_fixed_run(geom, run, survey.nearest, band, eps, outlier_cost)
    working = screened or geom
    with progress.stage("early stop", longest):
        duals = working.run(early_stop, problem, lowest, eps, counts, longest)
    duals = sealed(duals, outlier_cost, problem, counts, rounding(eps))
    support = working.support(duals)
    stats = support.run(plan_stats, problem.regularizer, duals)
    a, b = problem.a.weights, problem.b.weights
    return Solution(
        SmoothPlan(support, problem.regularizer, duals),
        (stats.row_mass, stats.column_mass),
        stats.value,
        (a, b),
        (duals.u - eps, duals.v),
        ((stats.row_peak == 0) & (a > 0), (stats.column_peak == 0) & (b > 0)),
        eps * problem.regularizer.q,
        counts,
        counts < 0,
        schedule=schedule,
        working_set=working.history(),
    )
