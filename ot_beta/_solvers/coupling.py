"""The converged solver as a whole: merge copies, choose a start, and converge."""

import math

from .._backend import progress
from .._backend.conversion import to_float64
from .._backend.dispatch import Array, any_set, is_numpy, namespace
from .._backend.ops import full, normalized, total
from .._backend.pytrees import map_arrays
from .._backend.sizes import sizes_for
from .._geometry.base import COLUMNS, ROWS
from .._geometry.embedding import low_dimensional
from .._geometry.full import FullGeometry
from .._geometry.screened import ScreenedCloud
from .._geometry.survey import Survey
from .._geometry.working_set import stays_sparse
from .control import StoppingCriteria
from .converged import converge
from .merging import merge_points
from .multiscale import Level, converge_by_levels, converge_from_coarse
from .problem import Options, Pair, Problem
from .rescue import converge_batch
from .soft import attenuation
from .solution import Solution
from .start import cost_scales, first_start, tied_share, warm_start
from .tuning import (
    DEFAULT_MAX_ITERATIONS,
    FEWEST_SUBSAMPLED,
    FINE_PARTNERS,
    RARE_TIES,
    SHARPEST_GAP,
    TIED_SHARE,
)


def solve_converged(
    geom: FullGeometry, problem: Problem, options: Options, survey: Survey
) -> Solution:
    """The host works in float64."""
    a, b = (to_float64(x) for x in problem.weights)
    if problem.bounds is None:
        a, b = normalized(a), normalized(b)
    problem = map_arrays(to_float64, problem).with_weights(a, b)
    zero = full((a.shape[0], 1), 0, a)
    survey = Survey(
        (to_float64(survey.nearest[ROWS]), to_float64(survey.nearest[COLUMNS])),
        to_float64(survey.lowest),
        survey.valid,
    )
    if problem.softness is not None:
        problem = problem._replace(
            attenuation=attenuation((a, b), survey.nearest, problem.softness)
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
    by_levels: bool = False,
) -> Solution:
    xp = namespace(wanted)
    scales, widest = cost_scales(geom, problem, survey.lowest, survey.nearest)
    criteria = StoppingCriteria(wanted, tolerance, limit, scales)
    # Where it does not matter which point goes where, no plan need be sparse.
    by_levels = by_levels and any_set(scales.contrast > SHARPEST_GAP * scales.least_value)
    # A subsample of a problem with forbidden pairs may have no plan.
    by_levels = by_levels and (geom.points is not None or not any_set(scales.has_big_m))
    ties = tied_share(geom) if by_levels else 0.0
    # Lowering eps in search of a sparse plan that does not exist is far slower than a cold start.
    # Euclidean costs tie only on a lattice, where few pairs a point do.
    is_untied = ties < RARE_TIES or isinstance(geom, ScreenedCloud)
    may_subsample = is_untied and math.prod(geom.shape) > FEWEST_SUBSAMPLED
    coordinates = low_dimensional(geom, as_a_whole=may_subsample) if by_levels else None
    by_levels = by_levels and (may_subsample or coordinates is not None)
    is_sparse = by_levels and (coordinates is None or ties <= TIED_SHARE)
    if is_sparse:
        criteria = criteria._replace(most_pairs=FINE_PARTNERS * max(geom.shape))
    if is_sparse and warm is None:
        return converge_from_coarse(geom, problem, coordinates, criteria, widest)
    if by_levels and warm is None:
        return converge_by_levels([Level(geom, problem)], None, criteria, widest)
    if warm is not None:
        start = warm_start(
            geom,
            problem,
            (to_float64(warm[ROWS]), to_float64(warm[COLUMNS])),
            wanted,
            widest,
            scales.lowest,
        )
    else:
        start = first_start(geom, problem, wanted, widest, survey.nearest)
    # Traced values cannot raise an error, so a problem that would have comes out as NaN.
    solvable = (
        survey.valid & (start.eps < math.inf) & (wanted >= 0) & (total(problem.a.weights) > 0)
    )
    start = start._replace(eps=xp.where(solvable, start.eps, math.nan))
    if is_numpy(wanted) and geom.shape[0] == 1:
        return converge_by_levels([Level(geom, problem)], start, criteria, widest)
    if is_numpy(wanted) and not stays_sparse(geom):
        return converge_batch(geom, problem, start, criteria, widest)
    return converge(geom, problem, start, criteria)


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
    merged = merge_points(geom, problem, low_dimensional(geom) if geom.prunes else None)
    by_levels = math.prod(merged.geom.shape) > sizes_for(wanted).small_problem
    survey = survey._replace(nearest=merged.restricted(survey.nearest))
    warm = warm and merged.restricted(warm)
    return merged.expanded(
        _solve(merged.geom, merged.problem, survey, wanted, tolerance, limit, warm, by_levels)
    )
