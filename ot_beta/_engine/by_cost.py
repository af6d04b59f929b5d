"""Rejection by a cost that is too far, and the choice of such a cost for an early stop."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._backend.dispatch import Array, may_be_set, namespace
from .._backend.host import on_host
from .._backend.moments import Moment
from .._backend.ops import absent
from .._backend.ordering import take_along
from .._geometry.base import SIDES, Duals
from .._geometry.full import FullGeometry, nearest_costs, neighbours_among
from .._geometry.survey import Survey
from .._rejection.far import Side, describe_sides, distances_of, far_cut, ordinary_costs
from .._rejection.flags import Flags, Limits, Reason, bounded, keep_all, marked, without
from .._rejection.tuning import SEPARATION
from .._solvers.early_stop import make_schedule, solve_early_stop
from .._solvers.problem import Options, Pair, Problem
from .._solvers.tuning import EARLY_STOP_REACH


def keep_reachable(survey: Survey, weights: Pair) -> Flags:
    """Only the points that have no allowed pair go."""
    rejection = keep_all(survey, weights)
    return rejection._replace(reasons=[marked(x == math.inf, Reason.FAR) for x in rejection.scores])


def flag_by_cost(
    geom: FullGeometry, problem: Problem, survey: Survey, outlier_cost: Any, limits: Limits
) -> Flags:
    """The points that Algorithm 1 leaves empty, and the far groups that outweigh their partners."""
    weights = problem.weights
    schedule = make_schedule(problem, survey, Options(outlier_cost=outlier_cost))
    empty, cost = solve_early_stop(geom, problem, survey, schedule).empty, schedule.outlier_cost
    found = geom.run(_with_uncovered, survey, weights, empty, cost)
    least = keep_reachable(survey, weights)
    reasons = [
        marked(found[k] & (weights[k] > 0), Reason.GIVEN) if limits.judged[k] else least.reasons[k]
        for k in SIDES
    ]
    rejection = least._replace(reasons=reasons, outlier_cost=cost)
    if limits.bounds is None:
        return rejection
    return on_host(partial(bounded, limits.bounds), (rejection, weights), rejection)


def _with_uncovered(
    geom: FullGeometry, survey: Survey, weights: Pair, empty: Pair, cost: Array
) -> Sequence[Array]:
    """`empty`, the far groups that outweigh their partners, and the points that then have none."""
    remote = on_host(_remote, (describe_sides(geom, survey, weights), cost - survey.lowest), empty)
    if not any(may_be_set(remote[k] & ~empty[k]) for k in SIDES):
        return empty
    u, v = (absent(x) + cost / 2 for x in weights)
    duals = Duals(u, v, namespace(cost).ones_like(cost))
    # At an exponent of 1, each pair within reach has a slope of 1.
    others = ((), weights[1:]), (weights[:1], ())
    supply = [geom.moments(1.0, duals, ((Moment.SLOPE, k),), others[k])[0] for k in SIDES]
    surplus = []
    for k, nearest in enumerate(neighbours_among(geom, 1, *weights)):
        # The weight of a point's own side round it is what its nearest partner has within reach.
        demand = take_along(supply[1 - k], nearest.indices[:, :, 0])
        surplus.append(remote[k] & ((supply[k] == 0) | (demand > 2 * supply[k])))
    least_costs = nearest_costs(geom, *without(weights, surplus))
    return [empty[k] | surplus[k] | (least_costs[k] >= cost) for k in SIDES]


def _remote(sides: Sequence[Side], cost: np.ndarray) -> list[np.ndarray]:
    distances = [distances_of(side)[0] for side in sides]
    cut = max(far_cut(sides, distances), cost.item())
    return [(x >= cut) & (x < math.inf) for x in distances]


def early_stop_costs(geom: FullGeometry, survey: Survey, weights: Pair) -> Pair:
    """The least cost of the far points, or inf; and an `outlier_cost` that spares the others."""
    sides, lowest = describe_sides(geom, survey, weights), survey.lowest
    cut, cost = on_host(_early_stop_costs, [sides], (lowest, lowest))
    return cut + lowest, cost + lowest


def _early_stop_costs(sides: Sequence[Side]) -> tuple[float, float]:
    """An early stop goes by least costs, and rejects points well short of its cost too."""
    least = [side.costs[:, 0] for side in sides]
    cut = far_cut(sides, least)
    ordinary = ordinary_costs(sides, least, cut)
    farthest = max(x[x < cut].max(initial=0) for x in least)
    median = np.median(ordinary) if len(ordinary) else 1.0
    return cut, min(cut, max(EARLY_STOP_REACH * median, SEPARATION * farthest))
