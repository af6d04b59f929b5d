"""What one pass over a plan tells about it."""

from functools import partial
from typing import NamedTuple

from ._arrays import Array, namespace
from ._potential import COLUMNS, ROWS, Duals, Potential, power, total
from ._reader import Reader


class Measures(NamedTuple):
    row_mass: Array
    column_mass: Array
    row_peak: Array
    column_peak: Array
    value: Array
    height: Array
    """The sum of ``plan * s``."""
    gap: Array
    """The duality gap: at most this much of `value` is due to the regularisation."""


def measure(reader: Reader, potential: Potential, duals: Duals) -> Measures:
    both = (("sum", ROWS), ("sum", COLUMNS), ("max", ROWS), ("max", COLUMNS))
    outputs = (*both, ("sum", ROWS), ("sum", ROWS))
    found = reader.fold(partial(measured_terms, potential), outputs, duals)
    row_mass, column_mass, row_peak, column_peak, value, height = found
    gap = duals.width * total(row_mass * row_peak - height)
    return Measures(row_mass, column_mass, row_peak, column_peak, total(value), total(height), gap)


def measured_terms(potential: Potential, s: Array, costs: Array) -> tuple[Array, ...]:
    plan = power(s, potential.p)
    return plan, plan, s, s, plan * namespace(s).where(s > 0, costs, 0.0), plan * s


def marginal_error(row_mass: Array, column_mass: Array, a: Array, b: Array) -> Array:
    xp = namespace(a)
    return total(xp.abs(row_mass - a)) + total(xp.abs(column_mass - b))
