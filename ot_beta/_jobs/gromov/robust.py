"""Reject, descend, and judge again.

A poor plan makes good points look like junk, and dropping them would trap the descent. So the first
flags need no plan, and the linearized costs are consulted only once a descent has ended.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._backend import progress
from ..._backend.ops import normalized
from ..._engine import TwoSpaceRule
from ..._engine.settings import Settings
from ..._geometry.base import COLUMNS, ROWS
from ..._rejection.flags import Selection, without
from ..._solvers.problem import Pair
from .descent import Descent, best_start, descend, placed_plan, profiles
from .spaces import Spaces

ROUNDS = 3  # The most descents, each on the points that the last one's costs keep.
DEFAULT_MAX_STEPS = 200


class Matching(NamedTuple):
    descent: Descent
    kept: Pair
    """The indices of the points that the descent ran on."""
    selection: Selection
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
    rule = TwoSpaceRule(spaces, weights, reachable, settings)
    inner = Settings("converged", settings.exact, settings.beta, settings.reg)
    first = flags = rule.before_any_plan(partial(profiles, spaces))
    limit, iterations = settings.iterations or DEFAULT_MAX_STEPS, 0
    for rounds_left in reversed(range(ROUNDS)):
        rows, columns = (np.flatnonzero(w) for w in without(rule.weights, flags.outliers))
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
        before, flags = flags, rule.by_costs(spaces.linearized(start), first)
        if all(map(np.array_equal, before.outliers, flags.outliers)):
            break
    return Matching(descent, (rows, columns), rule.selection(flags), iterations)
