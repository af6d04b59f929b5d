"""The outcome of a rejection."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._backend.dispatch import Array, namespace
from .._backend.ops import total
from .._backend.ordering import distribution
from .._geometry.base import COLUMNS, ROWS
from .._geometry.survey import Survey
from .._solvers.problem import Pair


class Rejection(NamedTuple):
    outliers: Pair
    scores: Pair
    """Higher for the more outlying."""
    outlier_cost: Array
    """The cost from which a point is sure to be rejected."""
    doubts: Pair
    """For each side, the share that may be junk and was kept; or, negated, real and was dropped."""

    def kept(self, a: Array, b: Array) -> Pair:
        return without((a, b), self.outliers)

    def shares(self, weights: Pair) -> Pair:
        a, b = (
            total(namespace(w).where(mask, w, 0.0))
            for mask, w in zip(self.outliers, weights, strict=True)
        )
        return a, b

    def within(self, weights: Pair, bounds: tuple[float, float]) -> "Rejection":
        """With no more than `bounds` of each side's weight rejected, the most outlying first.

        A point that has no allowed pair scores inf, and stays rejected.
        """
        outliers = []
        for mask, scores, w, bound in zip(self.outliers, self.scores, weights, bounds, strict=True):
            from_here = distribution(scores, namespace(w).where(mask, w, 0.0)).mass_from(scores)
            within = from_here <= bound * (1 + 1e-5)  # Sums of weights round.
            outliers.append(mask & (within | (scores == math.inf)))
        return self._replace(outliers=(outliers[ROWS], outliers[COLUMNS]))


def keep_all(survey: Survey, weights: Pair) -> Rejection:
    """The scores are the least costs."""
    (a, b), xp = weights, namespace(survey.lowest)
    rows, columns = (xp.where(w > 0, x, 0.0) for x, w in zip(survey.nearest, weights, strict=True))
    return Rejection(
        (a < 0, b < 0),
        (rows, columns),
        xp.full_like(survey.lowest, math.inf),
        (xp.zeros_like(survey.lowest),) * 2,
    )


def without(weights: Pair, masks: Sequence[Array]) -> Pair:
    a, b = (namespace(w).where(mask, 0.0, w) for w, mask in zip(weights, masks, strict=True))
    return a, b


def judged(masks: Sequence[Array], survey: Survey, weights: Pair, trusted: str | None) -> Pair:
    """`masks` among the points that have weight. A trusted one goes only if no pair is allowed."""
    rows, columns = (
        (w > 0) & ((nearest == math.inf) if trusted == name else mask | (nearest == math.inf))
        for name, mask, nearest, w in zip("ab", masks, survey.nearest, weights, strict=True)
    )
    return rows, columns
