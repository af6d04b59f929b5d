"""Rejection by partial transport: the outliers are the points that it leaves behind."""

from typing import Any

from .._backend.conversion import widened
from .._backend.dispatch import namespace
from .._backend.ops import normalized, total
from .._geometry.base import COLUMNS, ROWS, FullGeometry
from .._solvers.problem import Bounds, Problem, make_problem
from .._solvers.solution import Solution
from .verdicts import Rejection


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


def left_behind(geom: FullGeometry, solution: Solution, before: Rejection, cost: Any) -> Rejection:
    """A point's score is the price at which it would be served: its c-transform."""
    xp, scores = namespace(solution.value), []
    for side, target in enumerate(solution.problem.weights):
        price = geom.c_transform(solution.potentials[1 - side], side)
        scores.append(xp.where(target > 0, price, 0.0))
    price = solution.multiplier if cost is None else 0 * solution.value + cost
    return Rejection(
        solution.empty,
        (scores[ROWS], scores[COLUMNS]),
        before.outlier_cost if price is None else price,
    )
