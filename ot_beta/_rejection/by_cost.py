"""Rejection at a given cost: by Algorithm 1, and by weight where far points cover for others."""

import math
from collections.abc import Sequence
from typing import Any

from .._backend.dispatch import Array, any_or_traced, namespace
from .._geometry.base import SIDES, FullGeometry
from .._geometry.survey import Survey
from .._solvers.early_stop import make_schedule, solve_early_stop
from .._solvers.problem import Options, Pair, Problem
from .cover import has_its_weight
from .far import far_fence
from .verdicts import Rejection, judged, keep_all, without


def reject_by_cost(
    geom: FullGeometry, problem: Problem, survey: Survey, outlier_cost: Any, trusted: str | None
) -> Rejection:
    weights = problem.a.weights, problem.b.weights
    schedule = make_schedule(problem, survey, Options(outlier_cost=outlier_cost))
    empty = solve_early_stop(geom, problem, survey, schedule).empty
    cost = schedule.outlier_cost
    outliers = judged(
        geom.run(_with_uncovered, survey, weights, empty, cost), survey, weights, trusted
    )
    return keep_all(survey, weights)._replace(outliers=outliers, outlier_cost=cost)


def _with_uncovered(
    geom: FullGeometry, survey: Survey, weights: Pair, empty: Pair, cost: Array
) -> Sequence[Array]:
    """`empty`, the far groups that outweigh their partners, and the partners that they strand."""
    xp = namespace(cost)
    reach, fence = far_fence(geom, survey, weights)
    remote = [(x >= xp.maximum(fence.cut, cost - survey.lowest)) & (x < math.inf) for x in reach]
    if not any(any_or_traced(remote[k] & ~empty[k]) for k in SIDES):
        return empty
    lists = geom.neighbours(1, SIDES, weights)
    covered = has_its_weight(geom, lists, weights, cost)
    surplus = [remote[k] & ~covered[k] for k in SIDES]
    nearest = geom.nearest(*without(weights, surplus))
    return [empty[k] | surplus[k] | (nearest[k] >= cost) for k in SIDES]
