"""Algorithm 1 to a schedule, on a working set where that pays, sealed by Proposition 1."""

from functools import partial

from .._backend import progress
from .._backend.dispatch import Array, namespace, rounding
from .._backend.ops import power, total
from .._geometry.base import COLUMNS, ROWS, Duals, FixedGeometry, FullGeometry, Vectors
from .._geometry.pilot import screen_fixed_run
from .._geometry.screened import worth_screening
from .._geometry.survey import Survey
from .annealing import Ending
from .bound import rise, sealed
from .early_stop import early_stop
from .plan_stats import marginal_error
from .plans import SmoothPlan
from .problem import Pair, Problem
from .regularizer import BetaRegularizer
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
    if worth_screening(geom, longest):
        with progress.stage("screening", longest):
            band = eps * rise(problem)
            screened = screen_fixed_run(geom, run, survey.nearest, band, eps, outlier_cost)
    working = screened or geom
    with progress.stage("early stop", longest):
        duals = working.run(early_stop, problem, lowest, eps, counts, longest)
    duals = sealed(duals, outlier_cost, problem, counts, rounding(eps))
    support = working.support(duals)
    masses, peaks, value = support.run(_early_stats, problem.regularizer, duals)
    a, b = problem.weights
    return Solution(
        SmoothPlan(support, problem.regularizer, duals),
        masses,
        value,
        (a, b),
        (duals.u - eps, duals.v),
        ((peaks[ROWS] == 0) & (a > 0), (peaks[COLUMNS] == 0) & (b > 0)),
        eps * problem.regularizer.q,
        counts,
        namespace(eps).where(eps > 0, 0 * counts, float(Ending.NOT_A_NUMBER)),
        (marginal_error(masses, (a, b)),),
        schedule=schedule,
        working_set=working.history(),
    )


def _early_stats(
    geom: FixedGeometry, regularizer: BetaRegularizer, duals: Duals
) -> tuple[Pair, Pair, Array]:
    """The masses, the peaks and the value."""
    outputs = ("sum", ROWS), ("sum", COLUMNS), ("max", ROWS), ("max", COLUMNS), ("sum", ROWS)
    sums = geom.map_reduce(partial(_early_terms, regularizer), outputs, duals)
    return (sums[0], sums[1]), (sums[2], sums[3]), total(sums[4])


def _early_terms(regularizer: BetaRegularizer, s: Array, costs: Array) -> Vectors:
    plan = power(s, regularizer.p)
    return plan, plan, s, s, plan * namespace(s).where(s > 0, costs, 0.0)
