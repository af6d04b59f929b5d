"""A rejection must pay: transport between the kept points may not cost more than between all.

If it does, the verdicts that are not far are given back. If that is not enough, as between classes
that may not mix, each side leaves behind as much as the other has lost.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

from .._backend.conversion import convert
from .._backend.dispatch import Array, any_set, is_traced, namespace, rounding
from .._backend.ops import absent, as_counts, ratio, weighted_total
from .._geometry.base import ROWS, SIDES
from .._geometry.full import FullGeometry
from .._geometry.survey import Survey
from .._rejection.verdicts import Reason, Rejection, marked
from .._solvers.problem import Pair
from .._solvers.solution import Ending, Solution
from .._solvers.tuning import GAP_SHARE

Solver: TypeAlias = Callable[[Pair, Array | None], Solution | None]
"""From weights, and a mass to move if not all. It gives None where there is no plan."""


def surely_pays(geom: FullGeometry, survey: Survey, weights: Pair, solution: Solution) -> Array:
    """Whether a lower bound on plain transport is as high as the `solution`'s value.

    The least costs show that for gross junk, and the potentials for most of the rest.
    """
    xp, lowest = namespace(solution.value), survey.lowest
    slack = GAP_SHARE * as_counts(solution.reg > 0, solution.value) + 16 * rounding(lowest)
    needed = solution.value - slack * (solution.value - lowest)
    needed = xp.where(solution.ending == float(Ending.CONVERGED), needed, math.nan)
    pays = xp.maximum(*map(weighted_total, weights, survey.nearest)) >= needed
    for side in SIDES:
        if not (is_traced(pays) or any_set(~pays)):
            break
        own = geom.c_transform(solution.potentials[1 - side], side)
        # A point whose every partner went has no such potential, and any will do for it.
        own = xp.where(own < math.inf, own, 0.0) + absent(weights[side])
        other = geom.c_transform(own, 1 - side)
        bound = weighted_total(weights[side], own) + weighted_total(weights[1 - side], other)
        pays = pays | (bound >= needed)
    return pays


def paying(weights: Pair, rejection: Rejection, kept: Solution | None, solve: Solver) -> Rejection:
    """For one problem, the first verdicts that pay. `kept` is the solution for the rule's own."""
    xp, zero = namespace(weights[ROWS]), 0 * rejection.doubts.near

    def only(masks: Sequence[Array]) -> Rejection:
        return rejection._replace(reasons=[marked(x, Reason.FAR) for x in masks])

    far = only([x == int(Reason.FAR) for x in rejection.reasons])
    far = far._replace(doubts=far.doubts._replace(near=zero))
    plain = only([x == math.inf for x in rejection.scores])
    plain = plain._replace(
        doubts=far.doubts._replace(compact=zero),
        outlier_cost=xp.full_like(rejection.outlier_cost, math.inf),
    )
    whole = solve(plain.kept(*weights), None)
    highest = math.inf if whole is None else _value(whole, 1)

    def pays(solution: Solution | None) -> bool:
        return solution is not None and _value(solution, -1) <= highest

    if pays(kept):
        return rejection
    if not any(map(any_set, far.outliers)):
        return plain
    has_near = any(any_set(x > int(Reason.FAR)) for x in rejection.reasons)
    if has_near and pays(solve(far.kept(*weights), None)):
        return far
    # The plain plan has this much mass between the kept points, so it can be moved.
    rest, mass = far.kept(*weights), 1 - sum(far.shares(weights))
    if any_set(mass > 0) and (partial := solve(rest, mass)) is not None:
        moved = zip(rest, partial.marginals, strict=True)
        far = far._replace(left=[convert(ratio(w - x, w), w) for w, x in moved])
        if pays(solve(far.kept(*weights), None)):
            return far
    return rejection if whole is None else plain


def _value(solution: Solution, sign: int) -> float:
    """At the low or the high end of what the solver's own error allows."""
    value, is_smooth = float(solution.value[0, 0]), any_set(solution.reg > 0)
    return value + sign * abs(value) * (GAP_SHARE / 4 if is_smooth else 1e-9)
