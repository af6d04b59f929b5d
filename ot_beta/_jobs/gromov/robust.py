"""Reject, descend, and judge again.

A poor plan makes good points look like junk, and dropping them would trap the descent. So the first
verdicts need no plan, and the linearized costs are consulted only once a descent has ended.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._core import (
    COLUMNS,
    ROWS,
    SIDES,
    Pair,
    Reason,
    Rejection,
    Settings,
    before_any_plan,
    by_costs,
    normalized,
    progress,
    with_doubts,
)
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
    first = rejection = before_any_plan(spaces, partial(profiles, spaces), weights, settings)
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
        before, rejection = rejection, by_costs(spaces.linearized(start), weights, settings, first)
        if all(map(np.array_equal, before.outliers, rejection.outliers)):
            break
    rejection = with_doubts(spaces, weights, settings, rejection)
    return Matching(descent, (rows, columns), rejection, iterations)
