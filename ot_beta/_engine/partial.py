"""Partial transport: the problem for a given cost or share, and who is left behind."""

from .._backend.conversion import to_float64
from .._backend.dispatch import Array, namespace, rounding
from .._backend.ops import clip_max, clip_min, normalized, ratio, total
from .._backend.ordering import argsort, running_total, take_along
from .._geometry.base import COLUMNS, ROWS
from .._geometry.full import FullGeometry
from .._rejection.flags import Flags, Reason, marked
from .._solvers.problem import BetaRegularizer, Bounds, Pair, Problem, make_problem
from .._solvers.solution import Solution
from .settings import Settings

TOTALS_TOLERANCE = 0.01 + 1e-6
"""Totals that are this close are equal, but for the rounding of the weights."""


def totals_differ(a: Array, b: Array) -> Array:
    xp, first, second = namespace(a), total(a), total(b)
    return xp.abs(first - second) > TOTALS_TOLERANCE * xp.maximum(first, second)


def partial_problem(
    regularizer: BetaRegularizer, a: Array, b: Array, settings: Settings
) -> Problem:
    # The cost is rounded as the costs are, so that one that equals it cannot seem to be under.
    xp, zero = namespace(a), namespace(a).zeros_like(a[:, :1])
    size = _without_rounding(total(to_float64(b)) / total(to_float64(a)))
    size = size if settings.method == "partial" else xp.ones_like(size)
    a, b = normalized(to_float64(a)), size * normalized(to_float64(b))
    if settings.contamination is None:
        return make_problem(regularizer, a, b, Bounds(cost=zero + settings.outlier_cost))
    left_a, left_b = (1 - share for share in settings.contamination)
    mass = xp.minimum(left_a + 0 * size, left_b * size)
    # The cleaner side is scaled down, so that between equal totals each loses just its own share.
    # That fades as the totals part, since what one has over the other may stay behind too.
    moved = mass * xp.maximum(size, 1 / size) ** 2
    a, b = a * clip_max(moved / left_a, 1.0), b * clip_max(moved / (left_b * size), 1.0)
    return make_problem(regularizer, a, b, Bounds(mass=mass))


def _without_rounding(size: Array) -> Array:
    """A ratio of totals, drawn to 1 without a jump, so that rounding cannot pick a gradient."""
    xp, gap = namespace(size), size - 1
    return 1 + xp.sign(gap) * xp.minimum(xp.abs(gap), clip_min(2 * xp.abs(gap) - 2e-4, 0.0))


def left_behind(
    geom: FullGeometry, solution: Solution, before: Flags, settings: Settings
) -> tuple[Flags, Pair]:
    """The flags, and the share of each side that did not move.

    A point's score is its c-transform: the potential at which it would first get mass.
    """
    xp, problem, scores, outliers, shares = namespace(solution.value), solution.problem, [], [], []
    for side, weights in enumerate(problem.weights):
        c_transform = geom.c_transform(solution.potentials[1 - side], side)
        scores.append(xp.where(weights > 0, c_transform, 0.0))
        masses, empty = solution.marginals[side], solution.empty[side]
        if settings.contamination is None:
            shares.append(clip_min(1 - total(masses) / total(weights), 0.0))
            outliers.append(empty)
        else:
            unmoved, share = 1 - problem.mass / total(weights), settings.contamination[side]
            shares.append(
                xp.where(unmoved < share + 64 * rounding(before.outlier_cost), share, unmoved)
            )
            outliers.append(empty | _least_served(masses, weights, shares[side]))
    cost = (
        solution.multiplier
        if settings.outlier_cost is None
        else 0 * solution.value + settings.outlier_cost
    )
    reasons = [marked(x, Reason.GIVEN) for x in outliers]
    after = before._replace(reasons=reasons, scores=tuple(scores), outlier_cost=cost)
    return after, (shares[ROWS], shares[COLUMNS])


def _least_served(masses: Array, weights: Array, share: Array) -> Array:
    """The `share` of the weight whose points move the least of theirs.

    Copies lose equal parts of their mass, so none of them may be empty. The first ones are taken.
    """
    order = namespace(masses).argsort(ratio(masses, weights), axis=1, stable=True)
    ordered = take_along(normalized(weights), order)
    return take_along(running_total(ordered) - ordered / 2 < share, argsort(order)) & (weights > 0)
