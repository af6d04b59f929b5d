"""How much of the value rests on the points that the automatic rule may have misjudged.

A small share of the mass can be most of the value, whether it was dropped or kept.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._backend.conversion import convert
from .._backend.dispatch import Array, may_be_set, namespace
from .._backend.moments import Moment
from .._backend.ops import as_counts, full, largest, ratio, total, weighted_total
from .._geometry.base import COLUMNS, ROWS, SIDES
from .._geometry.full import FullGeometry
from .._rejection.flags import Reason, Selection
from .._rejection.tuning import AT_STAKE, SURELY_FAR
from .._solvers.newton import least_reduced
from .._solvers.problem import Pair
from .._solvers.soft import saturated
from .._solvers.solution import DualPlan, Solution
from .solves import Solves


class Stakes(NamedTuple):
    """Each is 0 unless it calls for a warning."""

    dropped: Array
    """What the doubtful outliers would add to the value, as a share of it, to first order."""
    kept: Array
    """The share of the value that is on kept points which are remote."""
    dropped_weight: Array
    """The share of the weight that those points have, with a column for each side."""
    kept_weight: Array


def no_stakes(like: Array) -> Stakes:
    one, two = (full((like.shape[0], k), 0, like) for k in (1, 2))
    return Stakes(one, one, two, two)


def stakes_of(solves: Solves, selection: Selection, solution: Solution) -> Stakes:
    settings, lowest = solves.settings, solves.survey.lowest
    stakes = no_stakes(lowest)
    if not settings.is_automatic or settings.max_contamination is not None:
        return stakes
    xp, value = namespace(lowest), solution.value + solution.divergence
    value = value - lowest * total(solution.marginals[ROWS])

    def shown(amount: Array, points: Sequence[Array], level: float) -> Pair:
        share = convert(ratio(amount, value), lowest)
        weights = xp.concat(
            [total(w * as_counts(x, w)) for w, x in zip(solves.shares, points, strict=True)], axis=1
        )
        return xp.where(share > level, share, 0.0), xp.where(share > level, weights, 0.0)

    if settings.trusted is None and any(map(may_be_set, selection.outliers)):
        found = [_added(solves, selection, solution, k) for k in SIDES]
        added = sum(total(w * x) for w, (_, x) in zip(solves.shares, found, strict=True))
        dropped, weights = shown(added, [doubtful for doubtful, _ in found], AT_STAKE[0])
        stakes = stakes._replace(dropped=dropped, dropped_weight=weights)
    remote = [x & ~gone for x, gone in zip(selection.flags.remote, selection.outliers, strict=True)]
    if any(map(may_be_set, remote)):
        sums = _costs_by_point(solves.geom, solution)
        paid = (
            total(xp.where(remote[k], sums[k] - lowest * solution.marginals[k], 0.0)) for k in SIDES
        )
        kept, weights = shown(xp.maximum(*paid), remote, AT_STAKE[1])
        stakes = stakes._replace(kept=kept, kept_weight=weights)
    return stakes


def _added(solves: Solves, selection: Selection, solution: Solution, side: int) -> Pair:
    """The doubtful outliers, and what a unit of each one's weight would add to the value.

    That is its c-transform less its side's mean potential. Codes are beyond doubt, and so are far
    points that lie well beyond the farthest kept one.
    """
    xp, lowest = namespace(solves.survey.lowest), solves.survey.lowest
    nearest, reasons = [x - lowest for x in solves.survey.nearest], selection.flags.reasons[side]
    kept = (
        xp.where((w > 0) & (x < math.inf), x, 0.0)
        for w, x in zip(selection.weights, nearest, strict=True)
    )
    sure = SURELY_FAR * xp.maximum(*map(largest, kept))
    sure = xp.where(reasons == int(Reason.FAR), sure, math.inf)
    doubtful = (reasons > 0) & (reasons != int(Reason.CODE)) & (nearest[side] < sure)
    if not may_be_set(doubtful):
        return doubtful, 0 * solves.shares[side]
    problem, potentials = solution.problem, solution.potentials
    softness = problem.softness and problem.softness[side]
    if softness is not None and isinstance(solution.plan, DualPlan):
        potentials = solution.plan.duals[:2]
    first = least_reduced(solves.geom, potentials[1 - side], side, doubtful, 1).costs[:, :, 0]
    # A point's nearest partner may have gone too, so its cost to the kept ones has the last word.
    doubtful = doubtful & (first - weighted_total(problem.weights[side], potentials[side]) < sure)
    mean = weighted_total(problem.weights[side], saturated(potentials[side], softness))
    return doubtful, xp.where(doubtful, saturated(first, softness) - mean, 0.0)


def _costs_by_point(geom: FullGeometry, solution: Solution) -> Sequence[Array]:
    if isinstance(plan := solution.plan, DualPlan):
        return plan.geom.moments(
            plan.regularizer.p, plan.duals, ((Moment.VALUE, ROWS), (Moment.VALUE, COLUMNS))
        )
    listed = plan.sparse()
    costs = listed.masses * geom.costs_at(*listed.pairs.indices())
    return [listed.pairs.collect(costs, "sum", k) for k in SIDES]
