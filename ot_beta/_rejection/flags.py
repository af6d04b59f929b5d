"""Outlier flags, the selection that they end in, and a bound on how much they drop."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._backend.dispatch import Array, namespace
from .._backend.ops import full, total
from .._geometry.base import COLUMNS, ROWS
from .._geometry.survey import Survey
from .._solvers.problem import Pair
from .tuning import LARGE_SHARE

ROUNDED = 1 + 1e-5  # Costs that tie, or weights that add up to a bound, may differ by rounding.


class Reason(IntEnum):
    """Why a point was rejected. A result has one for each point, in `reasons_a` and `reasons_b`."""

    __module__ = "ot_beta"

    KEPT = 0
    """It is no outlier."""
    FAR = 1
    """It lies beyond a gap, and twice as far from the other side as any ordinary cost."""
    CODE = 2
    """It shares a value such as −999 with others, in a column whose other values vary."""
    CLUTTER = 3
    """It lies in a part of its side that is far sparser than the rest."""
    NEAR = 4
    """It is not far, but belongs to a group that stands apart and that the other side lacks."""
    GIVEN = 5
    """A setting decided: `outlier_cost`, `contamination`, the early stop or the partial method."""
    UNKNOWN = 6
    """The result was stored by a release that kept no reasons."""


def marked(flags: Array, reason: Reason) -> Array:
    xp = namespace(flags)
    return xp.astype(flags, xp.int32) * int(reason)


class Limits(NamedTuple):
    """What the caller has said of each side."""

    judged: tuple[bool, bool]
    """False for a trusted side."""
    bounds: tuple[float, float] | None

    @property
    def expects_junk(self) -> bool:
        return self.bounds is not None or not all(self.judged)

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
    """Why the flags may be wrong. Each is a share of the weight, with a column for each side."""

    near: Array
    """Dropped, though not far."""
    compact: Array
    """Dropped, and so large and compact that it may be a real mode."""
    kept: Array
    """Kept, though gross or, where no junk is expected, with some evidence against it."""

    @property
    def dropped(self) -> Array:
        return namespace(self.near).maximum(self.near, self.compact)


class Flags(NamedTuple):
    """What a rule proposes to drop."""

    reasons: Sequence[Array]
    scores: Sequence[Array]
    """Higher for the more outlying, and inf for a point that has no allowed pair."""
    outlier_cost: Array
    """The cost from which a point is sure to be rejected."""
    doubts: Doubts
    remote: Sequence[Array]
    """The points that lie far out on their own side, whether they are flagged or not."""

    @property
    def outliers(self) -> Pair:
        return self.reasons[ROWS] > 0, self.reasons[COLUMNS] > 0


class Selection(NamedTuple):
    """The outliers of a call. It is final once `select` has returned it."""

    flags: Flags
    left: Pair
    """The share of each kept point's weight that stays behind, since its partners went."""
    weights: Pair
    """What the solver is given."""
    rejected: Pair
    """The share of each side's weight that was dropped."""

    @classmethod
    def of(cls, flags: Flags, a: Array, b: Array, left: Pair | None = None) -> "Selection":
        left = left or (namespace(a).zeros_like(a), namespace(b).zeros_like(b))
        kept = _kept(flags, left, a, b)
        rows, columns = (total(w - x) / total(w) for w, x in zip((a, b), kept, strict=True))
        return cls(flags, left, kept, (rows, columns))

    @property
    def outliers(self) -> Pair:
        return self.flags.outliers

    def kept(self, a: Array, b: Array) -> Pair:
        """What is left of these weights. It is differentiable in them."""
        return _kept(self.flags, self.left, a, b)


def _kept(flags: Flags, left: Pair, a: Array, b: Array) -> Pair:
    return without((a - a * left[ROWS], b - b * left[COLUMNS]), flags.outliers)


def keep_all(survey: Survey, weights: Pair) -> Flags:
    """No flags, with the least costs as scores."""
    (a, b), (rows, columns), xp = weights, survey.nearest, namespace(survey.lowest)
    scores = xp.where(a > 0, rows, 0.0), xp.where(b > 0, columns, 0.0)
    none, reasons = full((a.shape[0], 2), 0, a), [xp.zeros_like(w, dtype=xp.int32) for w in weights]
    no_cost, remote = xp.full_like(survey.lowest, math.inf), [x > 0 for x in reasons]
    return Flags(reasons, scores, no_cost, Doubts(none, none, none), remote)


def without(weights: Pair, masks: Sequence[Array]) -> Pair:
    (a, b), xp = weights, namespace(weights[ROWS])
    return xp.where(masks[ROWS], 0.0, a), xp.where(masks[COLUMNS], 0.0, b)


def bounded(bounds: Sequence[float], flags: Flags, weights: Sequence[Array]) -> Flags:
    """On the host, with only the most outlying points rejected, up to the shares `bounds`."""
    reasons, gross = [], np.zeros(2)
    for k, (given, scores) in enumerate(zip(flags.reasons, flags.scores, strict=True)):
        worst_first = np.flatnonzero(given)[np.argsort(-scores[given > 0], kind="stable")]
        over = weights[k][worst_first].cumsum(dtype=float) > bounds[k] * ROUNDED
        back = worst_first[over & (scores[worst_first] < math.inf)]  # No mass can reach the others.
        gross[k] = weights[k][back][~np.isin(given[back], (Reason.CLUTTER, Reason.NEAR))].sum()
        reasons.append(given.copy())
        reasons[k][back] = Reason.KEPT
    doubts = flags.doubts._replace(kept=flags.doubts.kept + gross)
    return flags._replace(reasons=reasons, doubts=doubts)
