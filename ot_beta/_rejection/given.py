"""Rejection by what the caller has given: a cost that is too far, or a share to leave behind."""

import math
from collections.abc import Sequence
from typing import Any

from .._backend.conversion import widened
from .._backend.dispatch import Array, any_or_traced, namespace
from .._backend.ops import normalized, ratio, total
from .._backend.ordering import argsort, running_total, take_along
from .._geometry.base import COLUMNS, ROWS, SIDES, FullGeometry
from .._geometry.survey import Survey
from .._solvers.early_stop import make_schedule, solve_early_stop
from .._solvers.problem import Bounds, Options, Pair, Problem, make_problem
from .._solvers.solution import Solution
from .far import distances_to_measure, find_threshold, has_its_weight, representatives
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
    """`empty`, the far groups that outweigh their partners, and the points that then have none."""
    xp = namespace(cost)
    marks = representatives(survey, weights)
    distances = distances_to_measure(geom, marks, survey)
    threshold = find_threshold(geom, marks, distances, weights, survey.lowest)
    remote = [
        (x >= xp.maximum(threshold.cut, cost - survey.lowest)) & (x < math.inf) for x in distances
    ]
    if not any(any_or_traced(remote[k] & ~empty[k]) for k in SIDES):
        return empty
    lists = geom.neighbours(1, SIDES, weights)
    covered = has_its_weight(geom, lists, weights, cost)
    surplus = [remote[k] & ~covered[k] for k in SIDES]
    nearest = geom.nearest(*without(weights, surplus))
    return [empty[k] | surplus[k] | (nearest[k] >= cost) for k in SIDES]


def partial_problem(problem: Problem, cost: Any, shares: tuple[float, float] | None) -> Problem:
    """With unlike `shares`, the cleaner side is scaled down, so that each loses just its own."""
    a, b = (normalized(widened(x)) for x in problem.weights)
    if shares is None:
        # The cost is rounded as the costs are, so that one that equals it cannot seem to be under.
        bounds = Bounds(cost=0 * total(problem.a.weights) + cost)
    else:
        mass = 1 - max(shares)
        a, b = a * (mass / (1 - shares[ROWS])), b * (mass / (1 - shares[COLUMNS]))
        bounds = Bounds(mass=0 * total(a) + mass)
    return make_problem(problem.regularizer, a, b, bounds)


def left_behind(
    geom: FullGeometry, solution: Solution, before: Rejection, cost: Any, shares: Any
) -> Rejection:
    """A point's score is its c-transform: the potential at which it would first get mass."""
    xp, scores, outliers = namespace(solution.value), [], list(solution.empty)
    for side, weights in enumerate(solution.problem.weights):
        c_transform = geom.c_transform(solution.potentials[1 - side], side)
        scores.append(xp.where(weights > 0, c_transform, 0.0))
        if shares is not None:
            outliers[side] = outliers[side] | _least_served(
                solution.marginals[side], weights, shares[side]
            )
    multiplier = solution.multiplier if cost is None else 0 * solution.value + cost
    return before._replace(
        outliers=(outliers[ROWS], outliers[COLUMNS]),
        scores=(scores[ROWS], scores[COLUMNS]),
        outlier_cost=before.outlier_cost if multiplier is None else multiplier,
    )


def _least_served(masses: Array, weights: Array, share: float) -> Array:
    """The `share` of the weight whose points move the least of theirs.

    Copies lose equal parts of their mass, so none of them may be empty. The first ones are taken.
    """
    xp = namespace(masses)
    order = xp.argsort(ratio(masses, weights), axis=1, stable=True)
    ordered = take_along(normalized(weights), order)
    return take_along(running_total(ordered) - ordered / 2 < share, argsort(order)) & (weights > 0)
