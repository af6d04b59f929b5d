"""Tie a solution, which is found without gradients, back to the caller's arrays.

Settings and the choice of outliers come from the solution, and so carry no gradient.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from .._backend.conversion import adopted
from .._backend.dispatch import Array, any_tracked, is_fused, is_numpy, is_tracer, namespace
from .._backend.ops import normalized, total
from .._backend.pytrees import map_arrays
from .._backend.transforms import compiled, detach, gradient_only, refuse_gradient
from .._geometry.base import COLUMNS, ROWS, FixedGeometry, Vectors
from .._geometry.sparse import SparseCost
from .._solvers.derivatives import (
    Sensitivity,
    cost_derivative,
    envelope_sensitivity,
    implicit_plan,
    plan_marginals,
    plan_value,
    replayed_plan,
    through_costs,
    through_squared_distances,
    through_tiles,
    true_sensitivity,
)
from .._solvers.problem import Pair, beta_regularizer
from .._solvers.solution import DualPlan, Solution, SparsePlan
from .inputs import Inputs
from .settings import Settings

_FIRST_ORDER = (
    "ot_beta gives first derivatives only, and a second one would be wrong. For a gradient "
    "penalty, take finite differences of the gradient."
)


class Tracked(NamedTuple):
    inputs: Inputs
    """The caller's arrays."""
    fixed: Inputs
    """The same without gradients, as the solver saw them."""
    solution: Solution
    settings: Settings

    def value(self) -> Array:
        """Zero, with the derivative of the value."""
        solution, given = self.solution, total(self.inputs.a)
        envelope = self.settings.grad == "envelope" or isinstance(solution.plan, SparsePlan)
        if solution.schedule is not None and not envelope:
            value = compiled(_replayed_value, *self._replay_arguments())
            return gradient_only(given * value, self._refusal(value))
        if envelope:
            sensitivity = envelope_sensitivity(solution, (self.fixed.a, self.fixed.b))
        else:
            sensitivity = compiled(true_sensitivity, solution, self.settings.tolerance)
        value = detach(given) * self._through_costs(sensitivity)
        if any_tracked(self.inputs.a, self.inputs.b):
            weights = (self.inputs.a, self.inputs.b) if envelope else self._kept_weights()
            linear = sum(
                total(w * self._adopt(x)) for w, x in zip(weights, sensitivity.weights, strict=True)
            )
            value = value + (
                linear if envelope else detach(given) * linear + given * self._adopt(solution.value)
            )
        return gradient_only(value * self.settings.plan_scale, _FIRST_ORDER)

    def plan(self) -> Array:
        """Zero, with the derivative of the dense plan."""
        totals = total(self.inputs.a) * self.settings.plan_scale
        if self.solution.schedule is not None:
            plan = compiled(_replayed_dense, *self._replay_arguments(), totals)
            return gradient_only(plan, self._refusal(plan))
        return gradient_only(
            compiled(_implicit_dense, *self._implicit_arguments(), totals), _FIRST_ORDER
        )

    def marginals(self) -> list[Array]:
        """Zero, with the derivative of a converged plan's marginals."""
        totals = total(self.inputs.a) * self.settings.plan_scale
        masses = compiled(_implicit_marginals, *self._implicit_arguments())
        return [gradient_only(totals * x, _FIRST_ORDER) for x in masses]

    def _implicit_arguments(self) -> tuple[Any, ...]:
        plan = self.solution.plan
        assert isinstance(plan, DualPlan)
        geom = self._geometry(plan.geom.as_sparse())
        fixed = self.solution._replace(plan=replace(plan, geom=map_arrays(detach, geom)))
        return geom, map_arrays(self._adopt, fixed), self._kept_weights(), self.settings.tolerance

    def _through_costs(self, sensitivity: Sensitivity) -> Array:
        inputs, plan = self.inputs, self.solution.plan
        if not inputs.has_tracked_costs:
            return 0 * total(detach(inputs.a))
        derivative = cost_derivative(self.solution, sensitivity)
        if derivative is None:
            assert isinstance(plan, DualPlan)
            duals, sensitivity = map_arrays(self._adopt, (plan.duals, sensitivity))
            return inputs.read().run(through_tiles, plan.regularizer, duals, sensitivity)
        sparse_on_device = isinstance(derivative, SparsePlan) and not is_numpy(derivative.masses)
        if inputs.metric == "sqeuclidean" and not sparse_on_device:
            return through_squared_distances(inputs.data, self.fixed.data, derivative)
        return through_costs(inputs.read(), derivative)

    def _geometry(self, pairs: SparseCost | None) -> FixedGeometry:
        geom = self.inputs.read()
        # A compiler would start again for each new number of pairs.
        if pairs is None or (geom.is_stored and is_fused(geom.like)):
            return geom
        pairs = map_arrays(self._adopt, pairs)
        return replace(pairs, costs=geom.costs_at(*pairs.indices()))

    def _kept_weights(self) -> Pair:
        kept = []
        for weights, target in zip(
            (self.inputs.a, self.inputs.b),
            map(self._adopt, self.solution.problem.weights),
            strict=True,
        ):
            kept.append(
                normalized(namespace(target).where(target > 0, weights, 0.0)) * total(target)
            )
        return kept[ROWS], kept[COLUMNS]

    def _replay_arguments(self) -> tuple[Any, ...]:
        schedule = map_arrays(self._adopt, self.solution.schedule)
        assert schedule is not None
        tracked = self._geometry(self.solution.working_set), self._kept_weights()
        if is_tracer(schedule.longest):
            message = (
                f"Under jax.jit or jax.vmap, the gradient of an early stop needs a fixed count. "
                f"Give {self.settings.names.iterations} as an upper limit, or leave reg out."
            )
            tracked = map_arrays(partial(refuse_gradient, message=message), tracked)
        return tracked[0], beta_regularizer(self.settings.beta), schedule, tracked[1]

    def _refusal(self, replayed: Array) -> str | None:
        """JAX can differentiate a replay any number of times."""
        return None if is_tracer(replayed) else _FIRST_ORDER

    def _adopt(self, x: Array) -> Array:
        return adopted(x, self.inputs.a)


def _replayed_value(*arguments: Any) -> Array:
    return plan_value(replayed_plan(*arguments))


def _replayed_dense(*arguments: Any) -> Array:
    return replayed_plan(*arguments[:-1]).dense(arguments[-1])


def _implicit_dense(*arguments: Any) -> Array:
    return implicit_plan(*arguments[:-1]).dense(arguments[-1])


def _implicit_marginals(*arguments: Any) -> Vectors:
    return plan_marginals(implicit_plan(*arguments))
