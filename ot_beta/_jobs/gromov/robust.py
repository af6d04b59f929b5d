"""Reject, descend, and judge again.

A poor plan makes good points look like junk, and dropping them would trap the descent. So the first
verdicts need no plan, and the linearized costs are consulted only once a descent has ended.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._backend import progress
from ..._backend.dispatch import Array
from ..._backend.host import on_host
from ..._backend.ops import absent, normalized
from ..._backend.pytrees import map_arrays
from ..._engine.inputs import read_points
from ..._engine.settings import Settings
from ..._engine.transport import transport, verdicts
from ..._geometry.base import COLUMNS, ROWS, SIDES
from ..._geometry.full import FullGeometry, nearest_costs
from ..._geometry.survey import survey_costs
from ..._rejection.far import Side, describe_sides, distances_of, far_cut
from ..._rejection.near import sparse_parts
from ..._rejection.scores import OwnScores, even_sample, own_scores
from ..._rejection.shared import Suspects, doubted, is_twin, shared_groups, without_shared
from ..._rejection.tuning import LANDMARKS, NEAR, NEIGHBOURS
from ..._rejection.verdicts import Doubts, Limits, Reason, Rejection, bounded, marked, without
from ..._solvers.problem import Pair
from .descent import Descent, best_start, descend, placed_plan, profiles
from .spaces import Spaces

ROUNDS = 3  # The most descents, each on the points that the last one's costs keep.
DEFAULT_MAX_STEPS = 200


class Matching(NamedTuple):
    descent: Descent
    kept: Pair
    """The indices of the points that the descent ran on."""
    rejection: Rejection
    iterations: int


def match(
    spaces: Spaces,
    weights: Pair,
    reachable: Pair,
    settings: Settings,
    start: csr_array | None,
    verbose: bool | None,
) -> Matching:
    """The `weights` have shape (1, m) and (1, n), and sum to 1. Only the `reachable` take part."""
    a, b = (normalized(weights[k] * reachable[k]) for k in SIDES)
    matching = _match(spaces, (a, b), settings, start, verbose)
    found, cut_off = matching.rejection, [~reachable[k] & (weights[k] > 0) for k in SIDES]
    reasons = [np.where(cut_off[k], Reason.FAR, found.reasons[k]) for k in SIDES]
    scores = tuple(np.where(cut_off[k], math.inf, found.scores[k]) for k in SIDES)
    return matching._replace(rejection=found._replace(reasons=reasons, scores=scores))


def _match(
    spaces: Spaces, weights: Pair, settings: Settings, start: csr_array | None, verbose: bool | None
) -> Matching:
    inner = Settings("converged", settings.exact, settings.beta, settings.reg)
    first = rejection = _before_any_plan(spaces, weights, settings)
    limit, iterations = settings.iterations or DEFAULT_MAX_STEPS, 0
    for rounds_left in reversed(range(ROUNDS)):
        rows, columns = (np.flatnonzero(w) for w in rejection.kept(*weights))
        part = spaces.subset(rows, columns)
        a, b = normalized(weights[ROWS][:, rows])[0], normalized(weights[COLUMNS][:, columns])[0]
        start = None if start is None else start[rows][:, columns]
        if start is None or not start.sum() > 0:
            start = best_start(part, (a, b))
        costs = part.linearized(start / start.sum(), balanced=True)
        steps = progress.over_steps(range(limit - iterations), "Gromov–Wasserstein", verbose)
        descent = descend(part, (a, b), costs, inner, settings.tolerance, steps)
        iterations += len(descent.objectives) - 1
        if not rounds_left or iterations >= limit or settings.max_contamination == (0, 0):
            break
        start = placed_plan(descent.plan, (rows, columns), spaces.shape)
        before, rejection = rejection, _by_costs(spaces.linearized(start), weights, settings, first)
        if all(map(np.array_equal, before.outliers, rejection.outliers)):
            break
    if not _limits(settings).expects_junk:
        rejection = _with_doubts(spaces, weights, rejection)
    return Matching(descent, (rows, columns), rejection, iterations)


def _limits(settings: Settings) -> Limits:
    return Limits(settings.limits.judged, settings.contamination or settings.max_contamination)


def _before_any_plan(spaces: Spaces, weights: Pair, settings: Settings) -> Rejection:
    """The sparse part of each side, and the points whose profile is far from all the other's.

    As in the rule, a group comes back if the other side has it: here, if it has its profiles.
    """
    limits = _limits(settings)
    own = [_own_scores(spaces, k, weights[k]) for k in SIDES]
    sparse, unsure = sparse_parts(own, limits, largest_clutter=0.5)
    sparse = [sparse[k] & (weights[k][0] > 0) for k in SIDES]
    sides, far = _far_profiles(spaces, weights, without(weights, sparse), limits)
    reasons = [marked(sparse[k], Reason.CLUTTER) + marked(far[k], Reason.FAR) for k in SIDES]
    usual = [distances_of(side)[1] for side in sides]
    groups = shared_groups(sides, [x > 0 for x in reasons], usual)
    suspects = [
        Suspects(reasons[k], x, even_sample(x >= 0, usual[k], LANDMARKS))
        for k, x in enumerate(groups)
    ]
    twins = [is_twin(sides[k].costs[:, 0], usual[k]) for k in SIDES]
    reasons = without_shared(suspects, twins, partial(_spread, spaces, weights))

    # Scores are ranks here, since only their order is used.
    scores = [np.argsort(np.argsort(own[k].values)) / len(far[k]) + far[k] for k in SIDES]
    doubts = Doubts(*np.zeros((2, 2)), np.array(unsure) * (not limits.expects_junk))
    rejection = Rejection(reasons, scores, np.full(1, math.inf), doubts, [0 * x for x in scores])
    if limits.bounds is not None:
        rejection = bounded(limits.bounds, rejection, [side.weights for side in sides])
    if settings.contamination is not None or limits.bounds == (0, 0):
        rejection = rejection._replace(doubts=doubts)  # The caller has said just what is to go.
    return map_arrays(lambda x: x[None], rejection)


def _far_profiles(
    spaces: Spaces, weights: Pair, rest: Pair, limits: Limits
) -> tuple[list[Side], list[Array]]:
    """The sides as their profiles show them, and which points of the `rest` are then far."""
    geom = read_points("sqeuclidean", *(profiles(spaces, k, rest[k][0]) for k in SIDES))
    described = describe_sides(geom, survey_costs(geom, *weights, NEIGHBOURS), weights)
    sides = map_arrays(lambda x: x[0], described)
    least = [x[0] for x in nearest_costs(geom, *rest)]
    of_rest = [sides[k]._replace(weights=normalized(rest[k])[0]) for k in SIDES]
    cut = far_cut(of_rest, least, limits.most)
    return sides, [(least[k] >= cut) & (rest[k][0] > 0) & limits.judged[k] for k in SIDES]


def _own_scores(spaces: Spaces, side: int, weights: Array) -> OwnScores:
    """Copies count once. Costs that are no distances give no point a score."""
    if (geom := spaces.squared_distances(side)) is None:
        return own_scores(np.zeros((weights.size, NEAR + 1)), np.arange(0))
    firsts = geom.duplicates(np.sign(weights), ROWS)
    assert firsts is not None
    merged = np.bincount(firsts, weights[0], weights.size)
    (nearest,) = geom.smallest(NEAR + 1, (ROWS,), v=absent(merged[None]))
    is_distinct = (merged > 0) & np.isfinite(np.log(nearest.costs[0, :, -1]))
    return own_scores(nearest.costs[0][firsts], np.flatnonzero(merged[firsts]))._replace(
        sampled=is_distinct
    )


def _relative_costs(spaces: Spaces, side: int, weights: Array, sample: Array) -> Array:
    """The costs within the `sample`, each over its first point's median cost to its side."""
    costs = spaces.costs_to(side, sample).T
    costs = costs - costs.min()
    return costs[:, sample] / np.median(costs[:, weights > 0], axis=1, keepdims=True)


def _spread(spaces: Spaces, weights: Pair, chosen: Sequence[Array]) -> float:
    """The sides share no space, so it is taken within each."""
    samples = [_sample(chosen[k], weights[k][0]) for k in SIDES]
    found = [_relative_costs(spaces, k, weights[k][0], x) for k, x in enumerate(samples) if len(x)]
    return max(map(np.median, found), default=math.nan)


def _sample(chosen: Array, weights: Array) -> Array:
    return (sample := even_sample(chosen, weights, LANDMARKS))[sample >= 0]


def _with_doubts(spaces: Spaces, weights: Pair, rejection: Rejection) -> Rejection:
    shares = []
    for k, ((reasons,), (w,)) in enumerate(zip(rejection.reasons, weights, strict=True)):
        sample = _sample(reasons > 0, w)
        shares.append(doubted(reasons, w, sample, partial(_relative_costs, spaces, k, w, sample)))
    near, compact = np.transpose(shares)[:, None]
    return rejection._replace(doubts=rejection.doubts._replace(near=near, compact=compact))


def _by_costs(
    costs: FullGeometry, weights: Pair, settings: Settings, first: Rejection
) -> Rejection:
    """The `first` verdicts stand, unless a share is given. The rest are judged by the `costs`."""
    if settings.contamination is not None:
        return transport(costs, *weights, Settings(contamination=settings.contamination)).rejection
    kept = first.kept(*weights)
    automatic = Settings(trusted=settings.trusted)
    found = verdicts(costs, (normalized(kept[ROWS]), normalized(kept[COLUMNS])), automatic)
    scores = [
        np.where(first.outliers[k], x.max() + 1 + first.scores[k], x)
        for k, x in enumerate(found.scores)
    ]
    both = first._replace(
        reasons=[first.reasons[k] + found.reasons[k] for k in SIDES], scores=scores
    )
    if settings.max_contamination is None:
        kept = np.maximum(first.doubts.kept, found.doubts.kept)
        return both._replace(doubts=first.doubts._replace(kept=kept))
    return on_host(partial(bounded, settings.max_contamination), (both, weights), both)
