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
from ..._engine.transport import checked_survey, reject, transport
from ..._geometry.base import COLUMNS, ROWS, SIDES
from ..._geometry.full import FullGeometry, nearest_costs
from ..._geometry.survey import survey_costs
from ..._rejection.far import Side, describe_sides, distances_of, far_cut
from ..._rejection.near import sparse_parts
from ..._rejection.scores import OwnScores, even_sample, own_scores
from ..._rejection.shared import Suspects, is_twin, shared_groups, without_real
from ..._rejection.tuning import LANDMARKS, MODE_SHARE, NEAR, NEIGHBOURS, TIGHT
from ..._rejection.verdicts import Doubts, Limits, Rejection, bounded, without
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
    outliers = tuple(found.outliers[k] | cut_off[k] for k in SIDES)
    scores = tuple(np.where(cut_off[k], math.inf, found.scores[k]) for k in SIDES)
    return matching._replace(rejection=found._replace(outliers=outliers, scores=scores))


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
    return Matching(descent, (rows, columns), rejection, iterations)


def _before_any_plan(spaces: Spaces, weights: Pair, settings: Settings) -> Rejection:
    """The sparse part of each side, and the points whose profile is far from all the other's.

    As in the rule, a group comes back if the other side has it: here, if it has its profiles.
    """
    limits = Limits(settings.limits.judged, settings.contamination or settings.max_contamination)
    own = [_own_scores(spaces, k, weights[k]) for k in SIDES]
    sparse, unsure = sparse_parts(own, limits, largest_clutter=0.5)
    sparse = [sparse[k] & (weights[k][0] > 0) for k in SIDES]
    sides, far = _far_profiles(spaces, weights, without(weights, sparse), limits)
    dropped, doubts = _without_shared(spaces, sides, sparse, far)

    # Scores are ranks here, since only their order is used.
    scores = [np.argsort(np.argsort(own[k].values)) / len(far[k]) + far[k] for k in SIDES]
    doubts = doubts._replace(unsure=np.array(unsure))
    rejection = Rejection(dropped, scores, np.full(1, math.inf), doubts)
    if limits.bounds is not None:
        gross = [dropped[k] & far[k] & (settings.contamination is None) for k in SIDES]
        rejection = bounded(limits.bounds, rejection, [side.weights for side in sides], gross)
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


def _without_shared(
    spaces: Spaces, sides: list[Side], sparse: Sequence[Array], far: Sequence[Array]
) -> tuple[list[Array], Doubts]:
    """The `sparse` and `far` points, less the groups that both sides have."""
    dropped = [sparse[k] | far[k] for k in SIDES]
    usual = [distances_of(side)[1] for side in sides]
    groups, doubts = shared_groups(sides, dropped, usual), Doubts(*np.zeros((4, 2)))
    for k, side in enumerate(sides):
        real = _real_points(spaces, k, side.weights, dropped[k], groups[k])
        real |= (groups[k] >= 0) & is_twin(side.costs[:, 0], usual[k])
        dropped[k] = without_real(Suspects(dropped[k], far[k], sparse[k], groups[k], None), real)
        doubts.shared[k] = side.weights[dropped[k] & (groups[k] >= 0)].sum()
        if (share := side.weights[dropped[k]].sum()) >= MODE_SHARE:
            doubts.compact[k] = share * (_spread(spaces, k, side.weights, dropped[k]) < 0.5)
    doubts.shared[:] *= doubts.shared.min() > 0
    return dropped, doubts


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


def _real_points(spaces: Spaces, side: int, weights: Array, dropped: Array, groups: Array) -> Array:
    """Those of the shared `groups`. If the `dropped` enclose the rest, just of the tight ones."""
    real = groups >= 0
    if (real & dropped).any() and _spread(spaces, side, weights, dropped) > 1:
        for group in np.unique(groups[real]):
            real[groups == group] = _spread(spaces, side, weights, groups == group) < TIGHT
    return real


def _spread(spaces: Spaces, side: int, weights: Array, chosen: Array) -> float:
    """The median cost among the `chosen` points, over their median cost to the others."""
    sample = even_sample(chosen, weights, LANDMARKS)
    costs = spaces.costs_to(side, sample[sample >= 0])
    return np.median(costs[chosen]) / np.median(costs[~chosen & (weights > 0)])


def _by_costs(
    costs: FullGeometry, weights: Pair, settings: Settings, first: Rejection
) -> Rejection:
    """The `first` verdicts stand, unless a share is given. The rest are judged by the `costs`."""
    if settings.contamination is not None:
        return transport(costs, *weights, Settings(contamination=settings.contamination)).rejection
    automatic = Settings(trusted=settings.trusted)
    kept = first.kept(*weights)
    kept = normalized(kept[ROWS]), normalized(kept[COLUMNS])
    found = reject(costs, checked_survey(costs, kept, automatic), kept, automatic)
    outliers = [first.outliers[k] | found.outliers[k] for k in SIDES]
    scores = [
        np.where(first.outliers[k], x.max() + 1 + first.scores[k], x)
        for k, x in enumerate(found.scores)
    ]
    both = Rejection(
        outliers, scores, found.outlier_cost, Doubts(*np.maximum(first.doubts, found.doubts))
    )
    if settings.max_contamination is None:
        return both
    limited = on_host(partial(bounded, settings.max_contamination), (both, weights), both)
    return limited._replace(doubts=both.doubts)
