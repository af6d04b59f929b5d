"""Margins, which are negative for the outliers, by the rules that have no p-values."""

import math

import numpy as np

from .._api.calibrate import percentile_of
from .._backend.ops import ignore_fp_errors
from .._engine import least_costs, transport
from .._engine.errors import warn
from .._engine.settings import Settings
from .._geometry.base import COLUMNS
from .._geometry.full import FullGeometry
from .._geometry.passes import Neighbours
from .._solvers.solution import DualPlan
from . import _scores as scores
from ._scores import among_others

_FELLOWS = 20  # Without a clean set, this many nearest points may be fellow outliers.
_GROSS = 3.0  # Standard deviations of the potential beyond which a point is a gross outlier.
_DISCRETE_LEVEL = 0.9  # On discrete data, it also lies above this quantile,
_DISCRETE_FACTOR = 4.0  # by this factor in cost.
_TIE = 1e-9  # Potentials and relative costs this close differ by rounding alone.
_FEWEST_TIED = 10  # Fewer tied points are chance.
_LARGEST = 1e30  # The cost of a clean set whose points are all one.
_QUARTILE = 0.6745  # Of a normal distribution, in standard deviations.


def own_margins(within: FullGeometry, settings: Settings, false_alarm_rate: float) -> np.ndarray:
    """For points that are their own reference. The gross outliers set no threshold."""
    size = within.shape[1]
    fellows = min(_FELLOWS, size // 5)
    own = among_others(within, scores.NEIGHBOURS + fellows)
    beyond = Neighbours(*(x[:, fellows:] for x in own))
    # Outliers among the reference points must not be excused by their own wide spacing.
    scales = scores.learn_scales(beyond)._replace(local=np.ones(size))
    potentials = scores.potentials(scales, settings.beta, settings.reg, iterations=0, lists=beyond)
    middle, upper = np.quantile(potentials, [0.5, 0.75])
    ceiling = middle + _GROSS * (upper - middle) / _QUARTILE
    if scores.is_discrete(beyond):  # Then the quartiles may be tied, and tell no spread.
        ceiling = max(
            ceiling, np.quantile(potentials, _DISCRETE_LEVEL) + math.log(_DISCRETE_FACTOR)
        )
    margins = np.quantile(potentials[potentials <= ceiling], 1 - false_alarm_rate) - potentials
    margins[np.abs(margins) < _TIE] = 0
    return negative_at(own.costs[:, 0] >= (settings.outlier_cost or math.inf), margins)


@ignore_fp_errors()
def mass_margins(geom: FullGeometry, settings: Settings, jointly: bool) -> np.ndarray:
    """By how much cost each column has mass after an early stop, or falls short of it."""
    if not jointly:
        margins = settings.outlier_cost - least_costs(geom)[COLUMNS][0]
        return negative_at(margins <= 0, margins)
    a, b = (np.ones((1, size), geom.like.dtype) for size in geom.shape[1:])
    solution = transport(geom, a, b, settings).solution
    assert isinstance(solution.plan, DualPlan)
    u, v, _ = solution.plan.duals
    margins, empty = (v - geom.c_transform(u, COLUMNS))[0], solution.empty[COLUMNS][0]
    return negative_at(empty, np.where(empty, margins, np.maximum(margins, 0)))


def calibrated_cost(nearest: np.ndarray, percentile: float) -> float:
    """The cost for `mass_margins`, from the least costs between two halves of clean points."""
    cost = percentile_of(nearest, percentile)
    noise = _TIE * np.max(nearest, where=nearest < math.inf, initial=0)
    tied = np.mean(np.abs(nearest - cost) <= noise)
    if tied > max(1 - percentile / 100, _FEWEST_TIED / nearest.size):
        warn(
            f"{tied:.0%} of the clean points have the same least cost, at the percentile of "
            f'{percentile:g}. On such discrete data rule="zero_mass" flags more good '
            f'points than that suggests. Use rule="score", or give outlier_cost.'
        )
    return cost if cost > noise else np.min(nearest, where=nearest > noise, initial=_LARGEST)


def negative_at(flags: np.ndarray, margins: np.ndarray) -> np.ndarray:
    return np.where(flags, np.minimum(margins, -np.finfo(margins.dtype).tiny), margins)
