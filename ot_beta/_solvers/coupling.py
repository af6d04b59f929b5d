"""The converged solver as a whole: its start, its run and its solution."""

from .._backend import progress
from .._backend.dispatch import namespace, rounding
from .._geometry.base import FullGeometry
from .._geometry.cost_sample import sample_costs
from .._geometry.screened import Screened, worth_screening
from .._geometry.survey import Survey
from .converged import StoppingCriteria, converge, typical_slack
from .plan_stats import marginal_error, plan_stats
from .plans import SmoothPlan
from .problem import Options, Problem
from .solution import Solution
from .start import starting_point
from .tuning import DEFAULT_MAX_ITERATIONS


def solve_converged(
    geom: FullGeometry, problem: Problem, survey: Survey, options: Options
) -> Solution:
    q, zero = problem.regularizer.q, namespace(survey.lowest).zeros_like(survey.lowest)
    a, b = problem.a.weights, problem.b.weights
    wanted = zero if options.reg is None else zero + options.reg / q
    sample = geom.run(sample_costs, a, b, survey.lowest)
    duals, mean_cost, contrast = geom.run(
        starting_point, problem, survey, sample, wanted, options.warm
    )
    criteria = StoppingCriteria(
        wanted,
        zero + options.tolerance,
        options.iterations or DEFAULT_MAX_ITERATIONS,
        survey.lowest,
        mean_cost,
        contrast,
        rounding(zero),
    )
    working = Screened(geom, typical_slack(problem)) if worth_screening(geom) else geom
    with progress.stage("converging"):
        run, errors = working.run(converge, problem, duals, criteria)
    support = working.support(run.duals)
    stats = support.run(plan_stats, problem.regularizer, run.duals)
    u, v, eps = run.duals
    marginals = stats.row_mass, stats.column_mass
    # A run that was cut short still ends at a given reg, where its marginals may happen to hold.
    solved = (wanted > 0) & (marginal_error(*marginals, a, b) < criteria.tolerance)
    return Solution(
        SmoothPlan(support, problem.regularizer, run.duals),
        marginals,
        stats.value,
        (a, b),
        (u - eps, v),
        (a < 0, b < 0),
        eps * q,
        run.iterations,
        run.running & ~solved,
        tuple(errors),
    )
