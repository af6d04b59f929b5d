"""The one place where the outliers of a call are selected."""

import math

from .._backend.dispatch import Array, any_set, is_traced, namespace
from .._backend.ops import as_counts, normalized, total
from .._backend.pytrees import flatten, map_arrays, unflatten
from .._geometry.full import FullGeometry
from .._geometry.survey import Survey
from .._rejection.automatic import flag_automatically
from .._rejection.flags import Flags, Reason, Selection, keep_all, marked, without
from .._solvers.problem import Pair, beta_regularizer, make_problem
from .._solvers.solution import EarlyStopPlan
from .by_cost import flag_by_cost, keep_reachable
from .cost_checks import check_some_kept
from .partial import left_behind
from .settings import Settings
from .solves import Solves
from .trimming import without_raising_cost


def select(solves: Solves, is_solved_next: bool) -> Selection:
    """The selection. If the caller's own problem `is_solved_next`, its solution may serve here."""
    geom, settings, weights = solves.geom, solves.settings, solves.weights
    if settings.is_partial or settings.method == "early_stop":
        return _left_by_solver(solves)
    flags = flag(geom, solves.survey, solves.shares, settings)
    selection = Selection.of(flags, *weights)
    if not settings.is_automatic:
        return selection
    if settings.unbalanced is None:
        return without_raising_cost(solves, selection, is_solved_next)
    # Soft marginals force no mass to cross, so trimming cannot do the harm that is checked for.
    if not settings.has_automatic_penalty:
        return selection
    # But an automatic penalty goes by the balanced value, which flags that are not far can raise.
    near = sum(total(as_counts(x > int(Reason.FAR), flags.outlier_cost)) for x in flags.reasons)
    if any_set(near > 0) or (is_traced(near) and solves.is_small):
        return Selection.of(without_raising_cost(solves, selection, False).flags, *weights)
    return selection


def flag(geom: FullGeometry, survey: Survey, weights: Pair, settings: Settings) -> Flags:
    """The flags that need no plan. The `weights` of each side sum to 1."""
    if settings.unbalanced is None:
        flags = _flag(geom, survey, weights, settings)
    else:
        flags = _flag_reachable(geom, survey, weights, settings)
    if settings.rejects or settings.max_contamination is not None:
        check_some_kept(without(weights, flags.outliers))
    return flags


def _flag_reachable(geom: FullGeometry, survey: Survey, weights: Pair, settings: Settings) -> Flags:
    """On a soft side, a point with no allowed pair is no outlier, and pays the penalty."""
    xp, stays = namespace(survey.lowest), settings.soft_sides
    a, b = without(weights, [(x == math.inf) & stays[k] for k, x in enumerate(survey.nearest)])
    has_pairs = total(a) * total(b) > 0
    rest = [xp.where(has_pairs, normalized(x), w) for x, w in zip((a, b), weights, strict=True)]
    (found, outline), (none, _) = (
        flatten(x)
        for x in (_flag(geom, survey, (rest[0], rest[1]), settings), keep_all(survey, (a, b)))
    )
    return unflatten(outline, (xp.where(has_pairs, x, y) for x, y in zip(found, none, strict=True)))


def _flag(geom: FullGeometry, survey: Survey, weights: Pair, settings: Settings) -> Flags:
    if settings.is_automatic:
        flags = geom.run(flag_automatically, survey, weights, settings.limits)
    elif settings.rejects:
        problem = make_problem(beta_regularizer(settings.beta), *weights)
        flags = flag_by_cost(geom, problem, survey, settings.outlier_cost, settings.limits)
    elif settings.max_contamination is not None:
        flags = keep_reachable(survey, weights)
    else:
        flags = keep_all(survey, weights)
    return flags


def _left_by_solver(solves: Solves) -> Selection:
    """An early stop and partial transport are given all the weights, and leave some behind."""
    weights, none = solves.weights, keep_all(solves.survey, solves.weights)
    solution = solves.solution(weights)
    if isinstance(solution.plan, EarlyStopPlan):
        reasons = [marked(x, Reason.GIVEN) for x in solution.empty]
        flags = none._replace(reasons=reasons, outlier_cost=solution.plan.schedule.outlier_cost)
        return Selection.of(flags, *weights)._replace(weights=weights)
    flags, rejected = left_behind(solves.geom, solution, none, solves.settings)
    return Selection.of(flags, *weights)._replace(weights=weights, rejected=rejected)


def none_where(has_no_mass: Array, selection: Selection) -> Selection:
    """A problem of zero mass has no outliers, whatever its placeholder weights gave."""
    xp, flags = namespace(has_no_mass), selection.flags
    reasons, scores, rejected = map_arrays(
        lambda x: xp.where(has_no_mass, xp.zeros_like(x), x),
        (flags.reasons, flags.scores, selection.rejected),
    )
    flags = flags._replace(reasons=reasons, scores=scores)
    return selection._replace(flags=flags, rejected=rejected)
