"""The value, plan and marginals of an outcome, as differentiable functions of the caller's arrays.

The solver sees no gradient. Each result `y` is returned as ``y + f - stop_gradient(f)``, with a
surrogate `f` that has the derivative of `y`. The settings and the selection carry no gradient.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._backend.dispatch import (
    Array,
    is_fused,
    is_jax_tracer,
    is_numpy,
    may_be_set,
    namespace,
    needs_gradient,
)
from .._backend.ops import ignore_fp_errors, ratio, total
from .._backend.pytrees import map_arrays
from .._backend.threads import on_threads_of
from .._backend.transforms import compiled, detach, gradient_only, refuse_gradient
from .._geometry.base import COLUMNS, ROWS, Vectors
from .._geometry.full import FixedGeometry
from .._geometry.sparse import SparseCost
from .._solvers.derivatives import (
    Sensitivity,
    centred_slopes,
    envelope_sensitivity,
    first_slopes,
    implicit_plan,
    pair_derivatives,
    plan_marginals,
    plan_value,
    replayed_plan,
    through_tiles,
    true_sensitivity,
)
from .._solvers.problem import Pair, Problem, WeightSlopes, concatenate_sides, split_sides
from .._solvers.solution import DualPlan, EarlyStopPlan
from .placement import Solved
from .solves import problem_between

_FIRST_ORDER = (
    "ot_beta gives first derivatives only, and a second one would be wrong. For a gradient "
    "penalty, take finite differences of the gradient."
)


@ignore_fp_errors()
def value_of(solved: Solved, is_linear: bool = False) -> Array:
    """Each problem's value. Unless it `is_linear`, it includes the penalty of soft marginals."""
    totals, offset = solved.fixed.scale(solved.settings, solved.outcome.penalties)
    unit = solved.solution.value + (0.0 if is_linear else solved.solution.divergence)
    value = solved.for_caller(totals * unit + (0.0 if is_linear else offset))
    if not (solved.tracks_costs or solved.tracks_weights):
        return value
    with on_threads_of(solved.like):
        return value + _value_surrogate(solved, unit, is_linear)


def has_tracked_plan(solved: Solved) -> bool:
    is_smooth = isinstance(solved.solution.plan, DualPlan) and solved.settings.grad == "autodiff"
    return is_smooth and (solved.tracks_costs or solved.tracks_weights)


def plan_dependency(solved: Solved) -> Array | None:
    """A zero that depends on all that the plan depends on, unless the plan is held fixed."""
    inputs, is_tracked = solved.inputs, has_tracked_plan(solved)
    if solved.settings.grad != "autodiff" or not (solved.tracks_weights or is_tracked):
        return None
    arrays = [inputs.a, inputs.b, *(inputs.data if is_tracked else ())]
    sums = (namespace(x).sum(x) for x in arrays if needs_gradient(x))
    return gradient_only(sum(sums) + solved.like[0, 0])


@ignore_fp_errors()
def plan_surrogate(solved: Solved) -> Array:
    """The surrogate of a smooth plan, as a dense array."""
    totals, _ = tracked_scale(solved)
    if isinstance(plan := solved.solution.plan, EarlyStopPlan):
        return _replayed(solved, plan, _replayed_dense, totals)
    return gradient_only(compiled(_implicit_dense, *_implicit(solved), totals), _FIRST_ORDER)


@ignore_fp_errors()
def product_surrogate(solved: Solved, x: Array, side: int) -> Array:
    """The surrogate of `Plan.apply` for a smooth plan of mass 1, with `x` held fixed."""
    if isinstance(plan := solved.solution.plan, EarlyStopPlan):
        return _replayed(solved, plan, _replayed_product, (detach(x), side))
    return gradient_only(
        compiled(_implicit_product, *_implicit(solved), detach(x), side), _FIRST_ORDER
    )


@ignore_fp_errors()
def tracked_marginals(solved: Solved) -> Pair:
    """The marginals with their derivative, or else with each point's share held fixed."""
    masses = solved.for_caller([solved.total * x for x in solved.solution.marginals])
    plan, weights = solved.solution.plan, (solved.inputs.a, solved.inputs.b)
    totals, _ = tracked_scale(solved)
    if has_tracked_plan(solved) and isinstance(plan, EarlyStopPlan):
        both = _replayed(solved, plan, _replayed_marginals, totals)
        surrogates: Sequence[Array] = split_sides(both, weights[ROWS].shape[1])
    elif has_tracked_plan(solved):
        moving = compiled(_implicit_marginals, *_implicit(solved))
        surrogates = [gradient_only(totals * x, _FIRST_ORDER) for x in moving]
    elif not solved.tracks_weights:
        surrogates = 0.0, 0.0
    elif solved.settings.is_partial:
        surrogates = [ratio(masses[k], detach(w)) * gradient_only(w) for k, w in enumerate(weights)]
    else:
        surrogates = [gradient_only(totals * x) for x in tracked_problem(solved).weights]
    return masses[ROWS] + surrogates[ROWS], masses[COLUMNS] + surrogates[COLUMNS]


def tracked_problem(solved: Solved) -> Problem:
    """What was solved, as a function of the caller's weights."""
    settings, selection, penalties = solved.for_caller(
        (solved.settings, solved.selection, solved.outcome.penalties)
    )
    a, b = solved.inputs.a, solved.inputs.b
    if not settings.is_partial and settings.method != "early_stop":
        a, b = selection.kept(a, b)
    return problem_between(a, b, settings, penalties)


def tracked_scale(solved: Solved) -> Pair:
    return solved.inputs.scale(solved.settings, solved.for_caller(solved.outcome.penalties))


def _value_surrogate(solved: Solved, unit: Array, is_linear: bool) -> Array:
    """The surrogate of the value, which is `unit` for a unit of mass."""
    solution, settings, (totals, offset) = solved.solution, solved.settings, tracked_scale(solved)
    is_envelope = settings.grad == "envelope" or settings.exact == "always"
    is_soft = settings.unbalanced is not None
    match solution.plan:
        case EarlyStopPlan() if not is_envelope:
            return _replayed(solved, solution.plan, _replayed_value, totals)
        # The cost alone is no optimum under soft marginals, so no envelope gives its gradient.
        case DualPlan() if not is_envelope or (is_soft and is_linear):
            sensitivity = compiled(true_sensitivity, solution, settings.tolerance, is_linear)
        case _:
            sensitivity = envelope_sensitivity(solution)

    value = detach(totals) * _through_costs(solved, sensitivity) if solved.tracks_costs else 0.0
    if solved.tracks_weights:
        slopes = _with_empty_bins(solved, sensitivity.weights, is_linear)
        if is_envelope and not is_soft:
            centred = centred_slopes(slopes, solution.problem.weights, solved.fixed[1:3])
            share = detach(totals / total(solved.inputs.a))
            value = value + share * _inner(solved.inputs[1:3], solved.for_caller(centred))
        else:
            problem = tracked_problem(solved)
            weights = *problem.weights, *(() if problem.mass is None else (problem.mass,))
            value = value + detach(totals) * _inner(weights, solved.for_caller(slopes))
            value = value + totals * solved.for_caller(unit) + (0.0 if is_linear else offset)
    return gradient_only(value, _FIRST_ORDER)


def _inner(weights: Sequence[Array], slopes: Sequence[Array]) -> Array:
    return sum(total(w * x) for w, x in zip(weights, slopes, strict=False))


def _with_empty_bins(solved: Solved, slopes: WeightSlopes, is_linear: bool) -> WeightSlopes:
    """The first mass on a point of no weight goes to its best partner: its c-transform."""
    xp, fixed, found = namespace(slopes.rows), solved.fixed, list(slopes)
    for side, weights in enumerate((fixed.a, fixed.b)):
        if not may_be_set(weights == 0) or isinstance(solved.solution.plan, EarlyStopPlan):
            continue
        data = tuple(
            fixed.located[k] if fixed.located and k == side else x for k, x in enumerate(fixed.data)
        )
        geom = fixed._replace(data=data, reference=fixed.reference or fixed.data).read(solved.like)
        best = first_slopes(geom, solved.solution, slopes, side, is_linear)
        found[side] = xp.where((weights == 0) & xp.isfinite(best), best, slopes[side])
    return WeightSlopes(*found)


def _through_costs(solved: Solved, sensitivity: Sensitivity) -> Array:
    """A function with that derivative in the costs: by the plan's pairs, or else by tiles."""
    plan, is_compiled = solved.solution.plan, is_fused(solved.like)
    # A compiler reads a matrix sooner than it starts again for a list of another length.
    by_tiles = is_compiled and solved.inputs.metric is None and isinstance(plan, DualPlan)
    if by_tiles or (listed := pair_derivatives(solved.solution, sensitivity)) is None:
        assert isinstance(plan, DualPlan)
        duals, sensitivity = solved.for_caller((plan.duals, sensitivity))
        return solved.inputs.read().run(through_tiles, plan.regularizer, duals, sensitivity)
    pairs, slopes = listed.pairs, listed.masses
    if is_compiled and is_numpy(slopes) and len(slopes):
        # A compiler starts again for each new length, so the list is filled to a round one.
        size = 2 ** math.ceil(math.log2(len(slopes)))
        pairs = pairs.take(np.arange(size) % len(slopes))
        slopes = np.pad(slopes, (0, size - len(slopes)))
    pairs, slopes = solved.for_caller((pairs, slopes))
    return total(pairs.collect(slopes * solved.inputs.costs_of(pairs), "sum", ROWS))


def _tracked_geometry(solved: Solved, pairs: SparseCost | None) -> FixedGeometry:
    """The caller's costs, of these `pairs` unless a compiler would start again for them."""
    if pairs is None or (is_fused(solved.like) and solved.inputs.read().is_stored):
        return solved.inputs.read()
    pairs = solved.for_caller(pairs)
    return replace(pairs, costs=solved.inputs.costs_of(pairs))


# A converged plan is differentiated implicitly.


def _implicit(solved: Solved) -> tuple[Any, ...]:
    """The arguments of `implicit_plan`."""
    plan = solved.solution.plan
    assert isinstance(plan, DualPlan)
    geom = _tracked_geometry(solved, plan.geom if isinstance(plan.geom, SparseCost) else None)
    fixed = solved.solution._replace(plan=replace(plan, geom=map_arrays(detach, geom)))
    return geom, solved.for_caller(fixed), tracked_problem(solved), solved.settings.tolerance


def _implicit_dense(*arguments: Any) -> Array:
    return implicit_plan(*arguments[:-1]).dense(arguments[-1])


def _implicit_product(*arguments: Any) -> Array:
    return implicit_plan(*arguments[:-2]).apply(*arguments[-2:])


def _implicit_marginals(*arguments: Any) -> Vectors:
    return plan_marginals(implicit_plan(*arguments))


# An early stop is run again.


def _replayed(
    solved: Solved, plan: EarlyStopPlan, function: Callable[..., Array], operands: Any
) -> Array:
    """The surrogate of a `function` of the early stop."""
    schedule = solved.for_caller(plan.schedule)
    geom, problem = _tracked_geometry(solved, plan.working_set), tracked_problem(solved)
    if is_jax_tracer(schedule.longest):
        message = (
            f"Under jax.jit or jax.vmap, the gradient of an early stop needs a fixed count. "
            f"Give {solved.settings.names.iterations} as an upper limit, or leave reg out."
        )
        geom, problem = map_arrays(partial(refuse_gradient, message=message), (geom, problem))
    found = compiled(function, (geom, problem, schedule), operands)
    # JAX can differentiate a replay any number of times.
    return gradient_only(found, None if is_jax_tracer(found) else _FIRST_ORDER)


def _replayed_value(replay: tuple[Any, ...], totals: Array) -> Array:
    return totals * plan_value(replayed_plan(*replay))


def _replayed_marginals(replay: tuple[Any, ...], totals: Array) -> Array:
    return totals * concatenate_sides(plan_marginals(replayed_plan(*replay)))


def _replayed_product(replay: tuple[Any, ...], operands: tuple[Array, int]) -> Array:
    return replayed_plan(*replay).apply(*operands)


def _replayed_dense(replay: tuple[Any, ...], totals: Array) -> Array:
    return replayed_plan(*replay).dense(totals)
