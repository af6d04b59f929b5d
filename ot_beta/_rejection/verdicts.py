"""The outcome of a rejection, and a bound on how much it drops."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend.dispatch import Array, namespace
from .._backend.ops import full, total
from .._geometry.base import COLUMNS, ROWS
from .._geometry.survey import Survey
from .._solvers.problem import Pair
from .tuning import LARGE_SHARE

_ROUNDED = 1 + 1e-5  # Weights that add up to a bound may exceed it by rounding.


class Limits(NamedTuple):
    """What the caller has said of each side."""

    judged: tuple[bool, bool]
    """False for a trusted side."""
    bounds: tuple[float, float] | None

    @property
    def most(self) -> tuple[float, float]:
        """The rule takes most of a side to be good, unless it can judge that side by the other."""
        a, b = (0, 0) if self.bounds is None or all(self.judged) else self.bounds
        return max(a, 0.5), max(b, 0.5)

    @property
    def most_near(self) -> list[float]:
        """A near group of close to half is more likely the outer part of a wider sample."""
        return [most if most > 0.5 else 2 * LARGE_SHARE for most in self.most]


class Doubts(NamedTuple):
    """Why the verdicts may be wrong. Each is a share of the weight, with a column for each side."""

    unsure: Array
    """Kept, with some evidence against it."""
    over_bound: Array
    """Gross junk that was kept because no more may go."""
    shared: Array
    """Dropped as clutter or as a code, though both sides have it."""
    compact: Array
    """Dropped, and so large and compact that it may be a real mode."""

    def total(self) -> Array:
        dropped = namespace(self.shared).maximum(self.shared, self.compact)
        return self.unsure + self.over_bound + dropped


class Rejection(NamedTuple):
    outliers: Sequence[Array]
    scores: Sequence[Array]
    """Higher for the more outlying, and inf for a point that has no allowed pair."""
    outlier_cost: Array
    """The cost from which a point is sure to be rejected."""
    doubts: Doubts

    def kept(self, a: Array, b: Array) -> Pair:
        return without((a, b), self.outliers)

    def shares(self, weights: Pair) -> Pair:
        a, b = without(weights, [~mask for mask in self.outliers])
        return total(a), total(b)


def keep_all(survey: Survey, weights: Pair) -> Rejection:
    """The scores are the least costs."""
    (a, b), (rows, columns), xp = weights, survey.nearest, namespace(survey.lowest)
    scores = xp.where(a > 0, rows, 0.0), xp.where(b > 0, columns, 0.0)
    none = full((a.shape[0], 2), 0, a)
    no_cost = xp.full_like(survey.lowest, math.inf)
    return Rejection((a < 0, b < 0), scores, no_cost, Doubts(none, none, none, none))


def without(weights: Pair, masks: Sequence[Array]) -> Pair:
    (a, b), xp = weights, namespace(weights[ROWS])
    return xp.where(masks[ROWS], 0.0, a), xp.where(masks[COLUMNS], 0.0, b)


def bounded(
    bounds: Sequence[float],
    rejection: Rejection,
    weights: Sequence[Array],
    gross: Sequence[Array] = (),
) -> Rejection:
    """On the host, with only the most outlying points rejected, up to the shares `bounds`.

    What must then stay of the `gross` outliers, by default all of them, is a doubt.
    """
    outliers, over_bound = [], np.zeros(2)
    for k, (mask, scores) in enumerate(zip(rejection.outliers, rejection.scores, strict=True)):
        worst_first = np.flatnonzero(mask)[np.argsort(-scores[mask], kind="stable")]
        fits = weights[k][worst_first].cumsum(dtype=float) <= bounds[k] * _ROUNDED
        outliers.append(mask & (scores == math.inf))  # No mass can reach these, whatever the bound.
        outliers[k][worst_first[fits]] = True
        over_bound[k] = weights[k][(gross or rejection.outliers)[k] & ~outliers[k]].sum()
    doubts = rejection.doubts._replace(over_bound=over_bound)
    return rejection._replace(outliers=outliers, doubts=doubts)
