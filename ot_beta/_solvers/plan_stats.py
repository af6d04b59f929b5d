"""What one pass over a plan tells about it."""

from functools import partial
from typing import NamedTuple

from .._backend.dispatch import Array, namespace
from .._backend.memory import buffered
from .._backend.ops import power, total
from .._geometry.base import COLUMNS, ROWS, Duals, Geometry
from .regularizer import BetaRegularizer


class PlanStats(NamedTuple):
    row_mass: Array
    column_mass: Array
    row_peak: Array
    column_peak: Array
    value: Array
    height: Array
    """The sum of ``plan * s``."""
    gap: Array
    """The duality gap: at most this much of `value` is due to the regularisation."""


def plan_stats(geom: Geometry, regularizer: BetaRegularizer, duals: Duals) -> PlanStats:
    both = (("sum", ROWS), ("sum", COLUMNS), ("max", ROWS), ("max", COLUMNS))
    outputs = (*both, ("sum", ROWS), ("sum", ROWS))
    stats = geom.map_reduce(partial(_stat_terms, regularizer), outputs, duals)
    row_mass, column_mass, row_peak, column_peak, value, height = stats
    gap = duals.eps * total(row_mass * row_peak - height)
    return PlanStats(row_mass, column_mass, row_peak, column_peak, total(value), total(height), gap)


def _stat_terms(regularizer: BetaRegularizer, s: Array, costs: Array) -> tuple[Array, ...]:
    plan = power(s, regularizer.p)
    value = buffered("multiply", plan, namespace(s).where(s > 0, costs, 0.0))
    return plan, plan, s, s, value, buffered("multiply", plan, s)


def marginal_error(row_mass: Array, column_mass: Array, a: Array, b: Array) -> Array:
    xp = namespace(a)
    return total(xp.abs(row_mass - a)) + total(xp.abs(column_mass - b))
