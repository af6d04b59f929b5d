"""Trimming may not raise the transport cost.

If dropping the rule's outliers does, only the far ones go. If that is not enough, as between
classes that may not mix, each side leaves behind as much as the other has lost. Or else none go.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from .._backend.conversion import convert
from .._backend.dispatch import Array, any_set, is_traced, namespace, rounding
from .._backend.ops import absent, as_counts, ratio, weighted_total
from .._geometry.base import SIDES
from .._rejection.flags import Flags, Reason, Selection, marked
from .._solvers.problem import Bounds, Pair
from .._solvers.simplex import InfeasibleError
from .._solvers.solution import Ending, Solution
from .._solvers.tuning import GAP_SHARE
from .solves import Solves


def without_raising_cost(solves: Solves, proposed: Selection, is_solved_next: bool) -> Selection:
    """The first of the `proposed` selection and the lesser ones that does not raise the cost."""
    is_known = not is_traced(proposed.flags.outlier_cost)
    if is_known and not any_set(sum(proposed.rejected) > 0):
        return proposed
    if not is_known and not solves.is_small:
        return _with_doubt(solves, proposed)
    tried = None
    if is_known and is_solved_next:
        with suppress(InfeasibleError):
            tried = solves.solution(proposed.weights)
            if not any_set(~is_under_dual_bound(solves, tried)):
                return proposed
    return solves.one_by_one(partial(_first_that_holds, tried=tried), proposed, proposed)


def is_under_dual_bound(solves: Solves, solution: Solution) -> Array:
    """Whether a lower bound on plain transport is as high as the `solution`'s value.

    The least costs give such a bound for gross junk, and the potentials for most of the rest.
    """
    xp, geom, weights, lowest = (
        namespace(solution.value),
        solves.geom,
        solves.shares,
        solves.survey.lowest,
    )
    slack = GAP_SHARE * as_counts(solution.reg > 0, solution.value) + 16 * rounding(lowest)
    needed = solution.value - slack * (solution.value - lowest)
    needed = xp.where(solution.ending == float(Ending.CONVERGED), needed, math.nan)
    holds = xp.maximum(*map(weighted_total, weights, solves.survey.nearest)) >= needed
    for side in SIDES:
        if not (is_traced(holds) or any_set(~holds)):
            break
        own = geom.c_transform(solution.potentials[1 - side], side)
        # A point whose every partner went has no such potential, and any will do for it.
        own = xp.where(own < math.inf, own, 0.0) + absent(weights[side])
        other = geom.c_transform(own, 1 - side)
        bound = weighted_total(weights[side], own) + weighted_total(weights[1 - side], other)
        holds = holds | (bound >= needed)
    return holds


def _with_doubt(solves: Solves, proposed: Selection) -> Selection:
    """A large traced problem cannot be solved again, so what the bound leaves open is a doubt."""
    xp, flags = namespace(proposed.flags.outlier_cost), proposed.flags
    holds = is_under_dual_bound(solves, solves.solution(proposed.weights))
    near = xp.where(holds, flags.doubts.near, xp.concat(proposed.rejected, axis=1))
    return proposed._replace(flags=flags._replace(doubts=flags.doubts._replace(near=near)))


def _first_that_holds(
    solves: Solves, proposed: Selection, tried: Solution | None = None
) -> Selection:
    """For one problem. The dual bound is known not to hold for the solution that was `tried`."""
    if not any_set(sum(proposed.rejected) > 0):
        return proposed
    kept = _feasible(solves, proposed.weights)
    if kept is not None and kept is not tried and any_set(is_under_dual_bound(solves, kept)):
        return proposed
    plain = Selection.of(_unreachable(proposed.flags), *solves.weights)
    whole = _feasible(solves, plain.weights)
    highest = math.inf if whole is None else _value(whole, 1)
    for selection in _ever_fewer(solves, proposed):
        solution = _feasible(solves, selection.weights)
        if solution is not None and _value(solution, -1) <= highest:
            return selection
    has_far = any(map(any_set, _far(proposed.flags).outliers))
    return proposed if whole is None and has_far else plain


def _ever_fewer(solves: Solves, proposed: Selection) -> Iterator[Selection]:
    yield proposed
    far = Selection.of(_far(proposed.flags), *solves.weights)
    if not any(map(any_set, far.outliers)):
        return
    yield far
    # The plain plan has this much mass between the kept points, so it can be moved.
    rest, mass = far.kept(*solves.shares), 1 - sum(far.rejected)
    if any_set(mass > 0) and (moved := _feasible(solves, rest, Bounds(mass=mass))) is not None:
        pairs = zip(rest, moved.marginals, strict=True)
        rows, columns = (convert(ratio(w - x, w), w) for w, x in pairs)
        yield Selection.of(far.flags, *solves.weights, (rows, columns))


def _far(flags: Flags) -> Flags:
    reasons = [marked(x == int(Reason.FAR), Reason.FAR) for x in flags.reasons]
    return flags._replace(reasons=reasons, doubts=flags.doubts._replace(near=0 * flags.doubts.near))


def _unreachable(flags: Flags) -> Flags:
    """The flags of the points that have no allowed pair."""
    reasons, zero = [marked(x == math.inf, Reason.FAR) for x in flags.scores], 0 * flags.doubts.near
    no_cost = namespace(zero).full_like(flags.outlier_cost, math.inf)
    doubts = flags.doubts._replace(near=zero, compact=zero)
    return flags._replace(reasons=reasons, outlier_cost=no_cost, doubts=doubts)


def _feasible(solves: Solves, kept: Pair, bounds: Bounds | None = None) -> Solution | None:
    """The default solution, or None if forbidden pairs leave no plan."""
    with suppress(InfeasibleError):
        solution = solves.default(kept, bounds)
        return None if any_set(solution.ending == float(Ending.STALLED)) else solution
    return None


def _value(solution: Solution, sign: int) -> float:
    """The value at the low or the high end of what the solver's own error allows."""
    value, is_smooth = float(solution.value[0, 0]), any_set(solution.reg > 0)
    return value + sign * abs(value) * (GAP_SHARE / 4 if is_smooth else 1e-9)
