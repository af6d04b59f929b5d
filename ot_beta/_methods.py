"""The four methods, put together from the loop, the bound and the automatic rule."""

import math
from functools import partial
from typing import NamedTuple

from . import _arrays as arrays
from . import _bound as bound
from . import _converge as nasa
from . import _progress as progress
from ._arrays import Array, namespace, seen
from ._budget import Schedule, make_schedule, needs_automatic_cost
from ._exact import check_exact_is_possible, solve_exactly
from ._iterate import Problem, early_stop, make_problem
from ._measure import Measures, marginal_error, measure
from ._pairs import Pairs
from ._plans import Plan, SmoothPlan, normalised
from ._potential import COLUMNS, ROWS, Duals, beta_potential, total
from ._reader import Reader
from ._screening import Screened, screen_fixed_run, worth_screening
from ._settings import Settings
from ._start import starting_point
from ._survey import CostSample, Survey, sample_costs, survey
from ._threshold import fence
from ._tiles import Tiled
from ._validate import check_reachable, check_survey, in_problem

Pair = tuple[Array, Array]


class Solution(NamedTuple):
    """A solved batch, for weights that sum to 1."""

    plan: Plan
    marginals: Pair
    value: Array
    targets: Pair
    """The marginals that were aimed at: after a refit, the weights that were kept."""
    potentials: Pair
    outliers: Pair
    outlier_cost: Array
    reg: Array
    iterations: Array
    unfinished: Array
    """Whether the iterations ran out before the marginals held."""
    errors: tuple[Array, ...] = ()
    schedule: Schedule | None = None
    working_set: Pairs | None = None
    """Every pair that had a part in an early stop, from which it can be run again."""


def run_method(
    source: Tiled, a: Array, b: Array, settings: Settings, start: Pair | None, from_points: bool
) -> Solution:
    if settings.method == "refit_exact":
        check_exact_is_possible(source, a)
    a, b = normalised(a), normalised(b)
    problem = make_problem(beta_potential(settings.beta), a, b)
    with progress.stage("nearest costs"):
        found = source.run(survey, a, b)
    check_survey(source, found, from_points)

    if settings.method == "early_stop":
        outlier_cost = settings.outlier_cost
        if needs_automatic_cost(settings):
            _, (_, outlier_cost) = source.run(_sample_and_fence, found, a, b)
        schedule = make_schedule(problem, found, settings.reg, settings.iterations, outlier_cost)
        return run_early_stop(source, problem, found, schedule)

    sample, outliers, outlier_cost = _reject(source, problem, found, settings)
    kept = make_problem(problem.potential, *map(_kept_weights, (a, b), outliers))
    if settings.method == "refit_exact":
        return _exact(source, kept, settings, outliers, outlier_cost)
    return _converged(source, kept, found, sample, settings, start, outliers, outlier_cost)


def _sample_and_fence(source: Tiled, found: Survey, a: Array, b: Array) -> tuple[CostSample, Pair]:
    sample = sample_costs(source, a, b, found.lowest)
    return sample, fence(found, sample, a, b)


def run_early_stop(source: Tiled, problem: Problem, found: Survey, schedule: Schedule) -> Solution:
    lowest, width, counts, longest, outlier_cost = schedule
    run = partial(
        early_stop, problem=problem, lowest=lowest, width=width, counts=counts, longest=longest
    )
    screened = None
    if worth_screening(source):
        with progress.stage("screening", longest):
            band = width * bound.rise(problem)
            screened = screen_fixed_run(source, run, found.nearest, band, width, outlier_cost)
    reader = screened or source
    with progress.stage("early stop", longest):
        duals = reader.run(early_stop, problem, lowest, width, counts, longest)
    duals = bound.sealed(duals, outlier_cost, problem, counts, arrays.rounding(width))
    plan, measures = _smooth_plan(reader, problem, duals)
    a, b = problem.a.weights, problem.b.weights
    return Solution(
        plan,
        (measures.row_mass, measures.column_mass),
        measures.value,
        (a, b),
        (duals.u - width, duals.v),
        ((measures.row_peak == 0) & (a > 0), (measures.column_peak == 0) & (b > 0)),
        outlier_cost,
        width * problem.potential.q,
        counts,
        counts < 0,
        schedule=schedule,
        working_set=screened.pairs if screened and screened.complete else None,
    )


def _smooth_plan(reader: Reader, problem: Problem, duals: Duals) -> tuple[SmoothPlan, Measures]:
    final = reader.covering(duals) if isinstance(reader, Screened) else reader
    assert isinstance(final, Pairs | Tiled)
    if isinstance(final, Pairs):
        final = final.under(duals.u, duals.v)
    return SmoothPlan(final, problem.potential, duals), final.run(measure, problem.potential, duals)


def _reject(
    source: Tiled, problem: Problem, found: Survey, settings: Settings
) -> tuple[CostSample, Pair, Array]:
    """A sample of the costs, the outliers, and the cost from which a point is sure to be one."""
    a, b = problem.a.weights, problem.b.weights
    if settings.method != "converged" and settings.outlier_cost is None:
        sample, (cost, _) = source.run(_sample_and_fence, found, a, b)
        rows, columns = found.nearest
        outliers = (rows >= cost) & (a > 0), (columns >= cost) & (b > 0)
    else:
        sample = source.run(sample_costs, a, b, found.lowest)
        if settings.method == "converged":
            check_reachable(found, a, b)
            return sample, (a < 0, b < 0), found.lowest + math.inf
        schedule = make_schedule(problem, found, None, None, settings.outlier_cost)
        outliers = run_early_stop(source, problem, found, schedule).outliers
        cost = schedule.outlier_cost
    if settings.trusted == "a":
        outliers = outliers[ROWS] & (found.nearest[ROWS] == math.inf), outliers[COLUMNS]
    elif settings.trusted == "b":
        outliers = outliers[ROWS], outliers[COLUMNS] & (found.nearest[COLUMNS] == math.inf)
    xp = namespace(a)
    left = (total(xp.where(mask, 0.0, x)) for mask, x in zip(outliers, (a, b), strict=True))
    if seen(nothing_left := xp.minimum(*left) == 0):
        raise ValueError(
            f"Every point was rejected{in_problem(nothing_left)}: no two are near enough for "
            f"outlier_cost. Raise it or leave it out, and check that M has finite costs."
        )
    return sample, outliers, cost


def _kept_weights(weights: Array, outliers: Array) -> Array:
    return normalised(namespace(weights).where(outliers, 0.0, weights))


def _converged(
    source: Tiled,
    problem: Problem,
    found: Survey,
    sample: CostSample,
    settings: Settings,
    start: Pair | None,
    outliers: Pair,
    outlier_cost: Array,
) -> Solution:
    q, zero = problem.potential.q, namespace(found.lowest).zeros_like(found.lowest)
    wanted = zero if settings.reg is None else zero + settings.reg / q
    duals, mean_cost, contrast = source.run(starting_point, problem, found, sample, wanted, start)
    goal = nasa.Goal(
        wanted,
        zero + settings.tolerance,
        settings.iterations or nasa.DEFAULT_MAX_ITERATIONS,
        found.lowest,
        mean_cost,
        contrast,
        arrays.rounding(zero),
    )
    reader = Screened(source, nasa.reach(problem)) if worth_screening(source) else source
    with progress.stage("converging"):
        run, errors = reader.run(nasa.converge, problem, duals, goal)
    plan, measures = _smooth_plan(reader, problem, run.duals)
    u, v, width = run.duals
    marginals = measures.row_mass, measures.column_mass
    targets = problem.a.weights, problem.b.weights
    # A run that was cut short still ends at a given reg, where its marginals may happen to hold.
    solved = (wanted > 0) & (marginal_error(*marginals, *targets) < goal.tolerance)
    return Solution(
        plan,
        marginals,
        measures.value,
        targets,
        (u - width, v),
        outliers,
        outlier_cost,
        width * q,
        run.iterations,
        run.running & ~solved,
        tuple(errors),
    )


def _exact(
    source: Tiled, problem: Problem, settings: Settings, outliers: Pair, outlier_cost: Array
) -> Solution:
    targets = problem.a.weights, problem.b.weights
    with progress.stage("network simplex"):
        plan, u, v, optimal = solve_exactly(source, *targets, settings.iterations)
    pairs, masses = plan
    zero = namespace(u).zeros_like(outlier_cost)
    return Solution(
        plan,
        (pairs.collect(masses, "sum", ROWS), pairs.collect(masses, "sum", COLUMNS)),
        total(pairs.collect(masses * pairs.costs, "sum", ROWS)),
        targets,
        (u, v),
        outliers,
        outlier_cost,
        zero,
        zero,
        ~optimal,
    )
