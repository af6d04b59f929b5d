"""The converged solver as a whole. An outer loop may call it: it neither validates nor warns."""

import math

from .._backend import progress
from .._backend.conversion import widened
from .._backend.dispatch import Array, is_numpy, namespace
from .._backend.ops import full, normalized, total
from .._backend.pytrees import map_arrays
from .._backend.sizes import sizes_for
from .._geometry.base import COLUMNS, ROWS, FullGeometry
from .._geometry.survey import Survey, survey_costs
from .annealing import Ending, StoppingCriteria
from .converged import converge
from .joint import joint_of, parted
from .merging import merge_points
from .multiscale import multiscale_start
from .plan_stats import plan_stats
from .plans import SmoothPlan
from .problem import Options, Pair, Problem, make_problem
from .solution import Solution
from .start import cold_start, cost_scales, first_eps, warm_start
from .tuning import DEFAULT_MAX_ITERATIONS, FINE_PARTNERS


def solve_converged(
    geom: FullGeometry, problem: Problem, options: Options, survey: Survey | None = None
) -> Solution:
    """A warm start needs no `survey`, if no cost is negative. The host works in float64."""
    a, b = (widened(x) for x in problem.weights)
    if problem.partial is None:
        a, b = normalized(a), normalized(b)
    bounds = None if problem.partial is None else map_arrays(widened, problem.partial)
    problem = make_problem(problem.regularizer, a, b)._replace(partial=bounds)
    if survey is None and options.warm is None:
        survey = geom.run(survey_costs, a, b)
    xp, zero = namespace(a), full((a.shape[0], 1), 0, a)
    if survey is None:
        survey = Survey((xp.zeros_like(a), xp.zeros_like(b)), zero, zero == 0)
    survey = Survey(
        (widened(survey.nearest[ROWS]), widened(survey.nearest[COLUMNS])),
        widened(survey.lowest),
        survey.valid,
    )
    wanted = zero if options.reg is None else zero + options.reg / problem.regularizer.q
    limit = options.iterations or DEFAULT_MAX_ITERATIONS
    arguments = problem, survey, wanted, zero + options.tolerance, limit, options.warm
    with progress.stage("converging"):
        if is_numpy(a) and a.shape[0] == 1 and math.prod(geom.shape) > sizes_for(a).small_problem:
            return _solve_distinct(geom, *arguments)
        return geom.run(_solve, *arguments)


def _solve(
    geom: FullGeometry,
    problem: Problem,
    survey: Survey,
    wanted: Array,
    tolerance: Array,
    limit: int,
    warm: Pair | None,
    coordinates: Pair | None = None,
) -> Solution:
    xp = namespace(wanted)
    scales, (narrowest, widest) = cost_scales(geom, problem, survey.lowest, survey.nearest)
    criteria = StoppingCriteria(wanted, tolerance, limit, scales)
    if coordinates is not None:
        criteria = criteria._replace(most_pairs=FINE_PARTNERS * max(geom.shape))
    if warm is not None:
        start = warm_start(
            geom, problem, (widened(warm[ROWS]), widened(warm[COLUMNS])), wanted, widest
        )
    elif coordinates is not None:
        start = multiscale_start(geom, problem, coordinates, criteria, widest)
    else:
        eps = first_eps(geom, problem, survey.nearest, (narrowest, widest))
        start = cold_start(geom, problem, survey.nearest[ROWS], xp.maximum(eps, wanted))
    # Traced values cannot raise an error, so a problem that would have comes out as NaN.
    solvable = (
        survey.valid & (start.eps < math.inf) & (wanted >= 0) & (total(problem.a.weights) > 0)
    )
    start = start._replace(eps=xp.where(solvable, start.eps, math.nan))

    point, support, iterations, ending, errors = converge(geom, problem, start, criteria)
    joint, m = joint_of(problem), geom.shape[1]
    stats = plan_stats(support, problem, joint, point)
    error = stats.summary.error
    # A run that was cut short still ends at a given reg, where its marginals may happen to hold.
    solved = (wanted > 0) & (error < tolerance)
    return Solution(
        SmoothPlan(support, problem.regularizer, point.duals),
        parted(stats.masses, m),
        stats.summary.value,
        problem.weights,
        (point.u - point.eps, point.v),
        parted((stats.masses == 0) & joint.present, m),
        point.eps * problem.regularizer.q,
        iterations,
        xp.where(solved, float(Ending.CONVERGED), ending),
        (*errors, error),
        price=point.price,
        bounds=problem.partial,
    )


def _solve_distinct(
    geom: FullGeometry,
    problem: Problem,
    survey: Survey,
    wanted: Array,
    tolerance: Array,
    limit: int,
    warm: Pair | None,
) -> Solution:
    """Solve one large problem among its distinct points of positive weight, on the host."""
    merged = merge_points(geom, problem, geom.coordinates() if geom.prunes else None)
    coordinates = merged.geom.coordinates()
    if math.prod(merged.geom.shape) <= sizes_for(wanted).small_problem:
        coordinates = None
    if coordinates is None and not merged.has_copies:
        return _solve(geom, problem, survey, wanted, tolerance, limit, warm)
    survey = survey._replace(nearest=merged.restricted(survey.nearest))
    warm = warm and merged.restricted(warm)
    return merged.expanded(
        _solve(merged.geom, merged.problem, survey, wanted, tolerance, limit, warm, coordinates)
    )
