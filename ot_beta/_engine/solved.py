"""A solved problem in the caller's terms: their total, their library and their gradients.

The solver sees no gradient. Each result is tied back to the caller's arrays by adding a zero that
has its derivative. Settings and the choice of outliers carry none.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._backend import progress
from .._backend.conversion import adopted, copied
from .._backend.dispatch import (
    Array,
    any_needs_gradient,
    is_fused,
    is_jax_tracer,
    is_numpy,
    may_be_set,
    namespace,
    needs_gradient,
)
from .._backend.ops import as_counts, ignore_fp_errors, ratio, total
from .._backend.pytrees import map_arrays
from .._backend.threads import on_threads_of
from .._backend.transforms import compiled, detach, gradient_only, refuse_gradient
from .._geometry.base import COLUMNS, ROWS, SIDES, Vectors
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
from .._solvers.problem import Pair, Problem, WeightSlopes, joined, parted
from .._solvers.soft import common_total
from .._solvers.solution import DualPlan
from .inputs import Inputs
from .placement import as_solver_sees, solve_fixed, with_penalty
from .settings import Settings
from .transport import Answer, problem_between

_FIRST_ORDER = (
    "ot_beta gives first derivatives only, and a second one would be wrong. For a gradient "
    "penalty, take finite differences of the gradient."
)


class Solved:
    """Making one solves the problem. Its results keep the axis of the batch."""

    def __init__(
        self, inputs: Inputs, settings: Settings, start: Pair | None = None, verbose: bool = False
    ) -> None:
        self.like = detach(inputs.a)
        fixed, start, settings = as_solver_sees(inputs, start, settings)
        with ignore_fp_errors(), on_threads_of(self.like), progress.showing(verbose):
            self.settings = with_penalty(fixed, settings, self.like)
            self.fixed, answer = solve_fixed(fixed, self.settings, start, self.like)
        self.solution, self.rejection, self.rejected = _without_voids(answer, self.fixed.is_void)
        self.inputs = inputs._replace(counted=tuple(map(self.adopt, self.fixed.counted)))
        self.total, self.offset = _scale(self.fixed, self.settings)
        self.tracks_costs = settings.grad != "detach" and inputs.has_tracked_costs()
        self.tracks_weights = settings.grad != "detach" and any_needs_gradient(inputs.a, inputs.b)

    @property
    def has_tracked_plan(self) -> bool:
        is_smooth = isinstance(self.solution.plan, DualPlan) and self.settings.grad == "autodiff"
        return is_smooth and (self.tracks_costs or self.tracks_weights)

    def plan_tie(self) -> Array | None:
        """An array that depends on all that the plan moves with, unless the plan is held fixed."""
        if self.settings.grad != "autodiff" or not (self.tracks_weights or self.has_tracked_plan):
            return None
        moving = [*self.inputs[1:3], *(self.inputs.data if self.has_tracked_plan else ())]
        return gradient_only(
            sum(namespace(x).sum(x) for x in moving if needs_gradient(x)) + self.like[0, 0]
        )

    def adopt(self, x: Array) -> Array:
        return adopted(x, self.like)

    @ignore_fp_errors()
    def value(self, is_linear: bool = False) -> Array:
        """It includes what soft marginals pay, unless it `is_linear`."""
        unit, offset = self.solution.value, 0.0
        if self.solution.divergence is not None and not is_linear:
            unit, offset = unit + self.solution.divergence, self.offset
        value = self.adopt(self.total * unit + offset)
        if not (self.tracks_costs or self.tracks_weights):
            return value
        with on_threads_of(self.like):
            return value + self._value_gradient(unit, is_linear)

    @ignore_fp_errors()
    def plan_gradient(self) -> Array:
        """Zero, with the derivative of the dense plan."""
        totals, _ = self._tracked_scale()
        if self.solution.schedule is not None:
            return self._replayed(_replayed_dense, totals)
        return gradient_only(compiled(_implicit_dense, *self._implicit(), totals), _FIRST_ORDER)

    @ignore_fp_errors()
    def tracked_marginals(self) -> Pair:
        """The marginals with their derivative, or else with each point's share held fixed."""
        masses = [self.adopt(self.total * x) for x in self.solution.marginals]
        weights = self.inputs.a, self.inputs.b
        if self.has_tracked_plan and self.solution.schedule is not None:
            totals, _ = self._tracked_scale()
            moving = parted(self._replayed(_replayed_marginals, totals), weights[ROWS].shape[1])
            masses = [masses[k] + moving[k] for k in SIDES]
        elif self.has_tracked_plan:
            totals, _ = self._tracked_scale()
            moving = compiled(_implicit_marginals, *self._implicit())
            masses = [masses[k] + gradient_only(totals * moving[k], _FIRST_ORDER) for k in SIDES]
        elif self.tracks_weights and not self.settings.is_partial:
            (totals, _), shares = self._tracked_scale(), self.tracked_problem().weights
            masses = [masses[k] + gradient_only(totals * shares[k]) for k in SIDES]
        elif self.tracks_weights:
            masses = [ratio(masses[k], detach(weights[k])) * weights[k] for k in SIDES]
        return masses[ROWS], masses[COLUMNS]

    def tracked_problem(self) -> Problem:
        """What was solved, as a function of the caller's weights."""
        rejection = map_arrays(self.adopt, self.rejection)
        settings = map_arrays(self.adopt, self.settings)
        return problem_between(self.inputs.a, self.inputs.b, rejection, settings)

    def copy_inputs(self) -> None:
        """Take later gradients at the arrays as they are now."""
        self.inputs = map_arrays(copied, self.inputs)

    def _tracked_scale(self) -> Pair:
        return _scale(self.inputs, map_arrays(self.adopt, self.settings))

    def _value_gradient(self, unit: Array, is_linear: bool) -> Array:
        """Zero, with the derivative of the value, which is `unit` for a unit of mass."""
        solution, settings, (totals, offset) = self.solution, self.settings, self._tracked_scale()
        is_envelope = settings.grad == "envelope" or settings.exact == "always"
        if solution.schedule is not None and not is_envelope:
            return self._replayed(_replayed_value, totals)
        is_soft = solution.divergence is not None
        # The cost alone is no optimum under soft marginals, so no envelope gives its gradient.
        if (is_envelope and not (is_soft and is_linear)) or solution.slopes is not None:
            sensitivity = envelope_sensitivity(solution)
        else:
            sensitivity = compiled(true_sensitivity, solution, settings.tolerance, is_linear)

        value = detach(totals) * self._through_costs(sensitivity) if self.tracks_costs else 0.0
        if self.tracks_weights:
            slopes = self._with_empty_bins(sensitivity.weights, is_linear)
            if is_envelope and not is_soft:
                centred = centred_slopes(slopes, solution.problem.weights, self.fixed[1:3])
                share = detach(totals / total(self.inputs.a))
                value = value + share * self._linear(self.inputs[1:3], centred)
            else:
                problem = self.tracked_problem()
                mass = () if problem.mass is None else (problem.mass,)
                value = value + detach(totals) * self._linear((*problem.weights, *mass), slopes)
                value = value + totals * self.adopt(unit) + (0.0 if is_linear else offset)
        return gradient_only(value, _FIRST_ORDER)

    def _linear(self, weights: Vectors, slopes: Sequence[Array]) -> Array:
        return sum(total(w * self.adopt(x)) for w, x in zip(weights, slopes, strict=False))

    def _with_empty_bins(self, slopes: WeightSlopes, is_linear: bool) -> WeightSlopes:
        """The first mass on a point of no weight goes to its best partner: its c-transform."""
        xp, fixed = namespace(slopes.rows), self.fixed
        found = list(slopes)
        for side, weights in enumerate((fixed.a, fixed.b)):
            if not may_be_set(weights == 0) or self.solution.schedule is not None:
                continue
            data = tuple(
                fixed.located[k] if fixed.located and k == side else x
                for k, x in enumerate(fixed.data)
            )
            geom = fixed._replace(data=data, reference=fixed.reference or fixed.data).read(
                self.like
            )
            best = first_slopes(geom, self.solution, slopes, side, is_linear)
            found[side] = xp.where((weights == 0) & xp.isfinite(best), best, slopes[side])
        return WeightSlopes(*found)

    def _through_costs(self, sensitivity: Sensitivity) -> Array:
        """By the plan's pairs if they are listed, and else by tiles."""
        plan = self.solution.plan
        # A compiler reads a matrix sooner than it starts again for a list of another length.
        prefers_tiles = is_fused(self.like) and self.inputs.metric is None
        by_tiles = prefers_tiles and isinstance(plan, DualPlan)
        if by_tiles or (listed := pair_derivatives(self.solution, sensitivity)) is None:
            assert isinstance(plan, DualPlan)
            duals, sensitivity = map_arrays(self.adopt, (plan.duals, sensitivity))
            return self.inputs.read().run(through_tiles, plan.regularizer, duals, sensitivity)
        pairs, slopes = listed.pairs, listed.masses
        if is_fused(self.like) and is_numpy(slopes) and len(slopes):
            # A compiler starts again for each new length, so the list is filled to a round one.
            places = np.arange(2 ** math.ceil(math.log2(len(slopes))))
            pairs, slopes = (
                pairs.take(places % len(slopes)),
                np.pad(slopes, (0, len(places) - len(slopes))),
            )
        pairs, slopes = map_arrays(self.adopt, (pairs, slopes))
        return total(pairs.collect(slopes * self.inputs.costs_of(pairs), "sum", ROWS))

    def _geometry(self, pairs: SparseCost | None) -> FixedGeometry:
        """The caller's costs, of these `pairs` unless a compiler would start again for them."""
        if pairs is None or (is_fused(self.like) and self.inputs.read().is_stored):
            return self.inputs.read()
        pairs = map_arrays(self.adopt, pairs)
        return replace(pairs, costs=self.inputs.costs_of(pairs))

    def _implicit(self) -> tuple[Any, ...]:
        """The arguments of `implicit_plan`."""
        plan = self.solution.plan
        assert isinstance(plan, DualPlan)
        geom = self._geometry(plan.geom if isinstance(plan.geom, SparseCost) else None)
        fixed = self.solution._replace(plan=replace(plan, geom=map_arrays(detach, geom)))
        return geom, map_arrays(self.adopt, fixed), self.tracked_problem(), self.settings.tolerance

    def _replayed(self, function: Callable[..., Array], totals: Array) -> Array:
        """Zero, with the derivative of `function` of the early stop, which is run again."""
        schedule = map_arrays(self.adopt, self.solution.schedule)
        assert schedule is not None
        geom, problem = self._geometry(self.solution.working_set), self.tracked_problem()
        if is_jax_tracer(schedule.longest):
            message = (
                f"Under jax.jit or jax.vmap, the gradient of an early stop needs a fixed count. "
                f"Give {self.settings.names.iterations} as an upper limit, or leave reg out."
            )
            geom, problem = map_arrays(partial(refuse_gradient, message=message), (geom, problem))
        found = compiled(function, (geom, problem, schedule), totals)
        # JAX can differentiate a replay any number of times.
        return gradient_only(found, None if is_jax_tracer(found) else _FIRST_ORDER)


def _without_voids(answer: Answer, is_void: Array | None) -> Answer:
    """The stand-ins for a problem with nothing to move get no verdicts."""
    if is_void is None:
        return answer
    xp, (solution, rejection, rejected) = namespace(is_void), answer
    found = rejection.reasons, rejection.scores, rejected
    reasons, scores, rejected = map_arrays(lambda x: xp.where(is_void, xp.zeros_like(x), x), found)
    return Answer(solution, rejection._replace(reasons=reasons, scores=scores), rejected)


def _scale(inputs: Inputs, settings: Settings) -> Pair:
    """What multiplies the solver's plan, and what unequal totals add to a soft value."""
    totals, offset = total(inputs.a) * settings.plan_scale, 0.0
    if (softness := settings.softness(inputs.a)) is not None:
        totals, offset = common_total(totals, total(inputs.b), softness)
    return totals if inputs.is_void is None else totals * as_counts(~inputs.is_void, totals), offset


def _replayed_value(replay: tuple[Any, ...], totals: Array) -> Array:
    return totals * plan_value(replayed_plan(*replay))


def _replayed_marginals(replay: tuple[Any, ...], totals: Array) -> Array:
    return totals * joined(plan_marginals(replayed_plan(*replay)))


def _replayed_dense(replay: tuple[Any, ...], totals: Array) -> Array:
    return replayed_plan(*replay).dense(totals)


def _implicit_dense(*arguments: Any) -> Array:
    return implicit_plan(*arguments[:-1]).dense(arguments[-1])


def _implicit_marginals(*arguments: Any) -> Vectors:
    return plan_marginals(implicit_plan(*arguments))
