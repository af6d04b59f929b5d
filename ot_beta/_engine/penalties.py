"""The penalties of soft marginals, of which "auto" goes by the balanced value."""

import math

from .._backend.conversion import convert
from .._backend.dispatch import Array, any_set, is_traced, namespace
from .._backend.ops import largest, least, normalized, ratio, total
from .._geometry.base import COLUMNS, ROWS, Vectors
from .._geometry.survey import sample_costs, without_big_m
from .._rejection.flags import Selection
from .._solvers.problem import Bounds, Pair
from .solves import Solves

AUTO_PENALTY = 0.3  # Of the balanced value. It was chosen on adaptation between sets of images.
_AS_ZERO = 1e-6  # A value under this share of the least positive cost sets no scale.


def penalties_for(solves: Solves, selection: Selection) -> Vectors:
    """Each penalty as a number for each problem. There is none for exact marginals."""
    zero = scale = namespace(solves.survey.lowest).zeros_like(solves.survey.lowest)
    if solves.settings.has_automatic_penalty and solves.is_small:
        scale = solves.one_by_one(_mean_cost, selection.weights, zero)
    elif solves.settings.has_automatic_penalty:
        scale = _mean_cost(solves, selection.weights)
    return tuple(
        convert(AUTO_PENALTY * scale, zero) if isinstance(x, str) else zero + x
        for x in solves.settings.unbalanced or ()
    )


def _mean_cost(solves: Solves, kept: Pair) -> Array:
    """The cost of moving a unit of mass, by the pairs that are neither forbidden nor huge."""
    shares, lowest = (normalized(kept[ROWS]), normalized(kept[COLUMNS])), solves.survey.lowest
    xp, sample = namespace(lowest), sample_costs(solves.geom, *shares, lowest)
    # A sample can miss the few pairs that are allowed, and each point's least cost does not.
    nearest = [
        xp.where(w > 0, x - lowest, 0.0) for w, x in zip(kept, solves.survey.nearest, strict=True)
    ]
    costs = without_big_m(xp.concat([sample.costs, sample.swapped, *nearest], axis=1))
    least_positive = least(xp.where(costs > 0, costs, math.inf))
    least_positive = xp.where(least_positive < math.inf, least_positive, 1.0)
    if is_traced(costs) or any_set(costs == math.inf):
        highest = xp.maximum(largest(xp.where(costs < math.inf, costs, 0.0)), least_positive)
        solution = solves.default(shares, Bounds(cost=lowest + 2 * highest))
    else:
        solution = solves.default(kept)
    mean = convert(xp.abs(ratio(solution.value, total(solution.marginals[ROWS]))), lowest)
    # Between equal samples nothing has to move, and the scale is that of the nearest move.
    return xp.where(mean <= _AS_ZERO * least_positive, least_positive, mean)
