"""Reject, descend, and judge again.

A poor plan makes good points look like junk, and dropping them would trap the descent. So the first
verdicts need no plan, and the linearized costs are consulted only once a descent has ended.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._api.inputs import read_points
from .._api.settings import DEFAULT_TOLERANCE, Settings, inner_settings
from .._api.transport import make_task, transport
from .._backend import progress
from .._backend.dispatch import Array
from .._backend.ops import normalized, total
from .._geometry.base import COLUMNS, ROWS, SIDES, FullGeometry
from .._geometry.survey import survey_costs
from .._rejection.automatic import are_alike, sparse_part
from .._rejection.far import least_cost_threshold
from .._rejection.groups import opposed, valley_test
from .._rejection.scores import stacked, unstacked
from .._rejection.tuning import FEW_POINTS, NEAR, SPIKE
from .._rejection.verdicts import Rejection, without
from .._solvers.problem import Pair
from .._solvers.tuning import DENSE_SIMPLEX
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
    spaces: Spaces, weights: Pair, settings: Settings, start: csr_array | None, verbose: bool | None
) -> Matching:
    """The `weights` have shape (1, m) and (1, n), and sum to 1."""
    inner = inner_settings(settings.beta)._replace(reg=settings.reg, is_exact=settings.is_exact)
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
        if not rounds_left or iterations >= limit:
            break
        start = placed_plan(descent.plan, (rows, columns), spaces.shape)
        before, rejection = rejection, _by_costs(spaces.linearized(start), weights, settings, first)
        if all(map(np.array_equal, before.outliers, rejection.outliers)):
            break
    return Matching(descent, (rows, columns), rejection, iterations)


def _before_any_plan(spaces: Spaces, weights: Pair, settings: Settings) -> Rejection:
    """The sparse part of each side, and the points whose profile is far from all the other's."""
    given, most = stacked(weights, 0), np.array(settings.most_dropped)[:, None]
    own, distinct = (
        stacked(x, 0)
        for x in zip(*(_own_scores(spaces, k, weights[k]) for k in SIDES), strict=True)
    )
    valley, has_trusted = valley_test(own, distinct > 0, most), settings.trusted is not None
    sparse, doubt = sparse_part(own, valley, given, has_trusted, largest_clutter=0.5)
    sparse = sparse & np.isfinite(own) & (total(np.where(sparse, given, 0)) < most)
    rest = without(weights, unstacked(sparse, weights))
    geom = read_points("sqeuclidean", *(profiles(spaces, k, rest[k][0]) for k in SIDES))
    survey = survey_costs(geom, *rest)
    cut = least_cost_threshold(
        geom, survey, (normalized(rest[ROWS]), normalized(rest[COLUMNS]))
    ).cut
    far = stacked([(x >= cut) & (x < math.inf) for x in survey.nearest], False)
    judged = np.array([[settings.trusted != name] for name in "ab"]) & (given > 0)
    shares = total(np.where(sparse & judged, given, 0))
    doubt = np.where(are_alike(shares, opposed(shares)) & (shares.min() > SPIKE), -shares, doubt)
    # Scores are ranks here, since only their order is used.
    scores = np.argsort(np.argsort(own), axis=1) / own.shape[1] + far
    rejection = Rejection(
        unstacked((sparse | far) & judged, weights),
        unstacked(scores, weights),
        np.full((1, 1), math.inf),
        (doubt[:1], doubt[1:]),
    )
    return _bounded(rejection, weights, settings.contamination or settings.max_contamination)


def _own_scores(spaces: Spaces, side: int, weights: Array) -> Pair:
    """Each point's own score, or -inf if it has none, and its weight with its copies merged."""
    geom = spaces.squared_distances(side)
    if geom is None or 2 * np.count_nonzero(weights) < FEW_POINTS:
        return np.full_like(weights, -math.inf), 0 * weights
    firsts = geom.duplicates(np.sign(weights), ROWS)
    assert firsts is not None
    merged = np.bincount(firsts, weights[0], weights.size)[None]
    (nearest,) = geom.neighbours(NEAR + 1, (ROWS,), (np.ones_like(weights), merged))
    scores = np.log(nearest.costs[:, :, 1:].mean(axis=2))
    return scores, np.where(np.isfinite(scores), merged, 0)


def _by_costs(
    costs: FullGeometry, weights: Pair, settings: Settings, first: Rejection
) -> Rejection:
    """The `first` verdicts stand, unless a share is given. The rest are judged by the `costs`."""
    if settings.contamination is not None:
        is_small = math.prod(costs.shape) <= DENSE_SIMPLEX
        given = settings._replace(
            reg=None, iterations=None, tolerance=DEFAULT_TOLERANCE, is_exact=is_small
        )
        return transport(costs, *weights, given).rejection
    unbounded = settings._replace(max_contamination=None, is_exact=False)
    found = make_task(costs, *first.kept(*weights), unbounded, from_points=True).reject()
    outliers, scores = [], []
    doubts: list[Array] = []
    for side in SIDES:
        earlier, later = first.outliers[side], found.scores[side]
        outliers.append(earlier | found.outliers[side])
        scores.append(np.where(earlier, later.max() + 1 + first.scores[side], later))
        doubts.append(np.where(found.doubts[side] != 0, found.doubts[side], first.doubts[side]))
    both = Rejection(
        tuple(outliers), tuple(scores), found.outlier_cost, (doubts[ROWS], doubts[COLUMNS])
    )
    return _bounded(both, weights, settings.max_contamination)


def _bounded(rejection: Rejection, weights: Pair, bounds: tuple[float, float] | None) -> Rejection:
    return rejection if bounds is None else rejection.within(weights, bounds)
