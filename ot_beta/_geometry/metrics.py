"""Costs from points.

A metric first turns each cloud into features, once. For the common metrics a tile of costs is then
a single matrix product of features.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from .._backend.autodiff import checkpoint, detach
from .._backend.conversion import convert
from .._backend.dispatch import Array, any_concrete, is_mutable, is_numpy, namespace, rounding
from .._backend.loops import either
from .._backend.memory import buffer
from .._backend.ops import clip_min, find, gather, least, power, root, spans, split_rows, total
from .._backend.products import matmul
from .._backend.sizes import sizes_for
from .base import ROWS
from .tuning import FEW_DIMENSIONS, PAIRED_BLOCK

MetricLike: TypeAlias = str | Callable[[Array, Array], Array]
MetricKind: TypeAlias = MetricLike | float
"""A number is the exponent of a Minkowski metric."""

STANDARDIZED = ("seuclidean", "mahalanobis")
EUCLIDEAN = ("sqeuclidean", "euclidean", "minkowski", *STANDARDIZED)
ANGULAR = ("cosine", "correlation")
COORDINATEWISE = ("cityblock", "chebyshev")
PORTABLE_METRICS = EUCLIDEAN + ANGULAR + COORDINATEWISE
SCIPY_METRICS = (
    "braycurtis",
    "canberra",
    "dice",
    "hamming",
    "jaccard",
    "jensenshannon",
    "matching",
    "rogerstanimoto",
    "russellrao",
    "sokalsneath",
    "yule",
)


@dataclass(frozen=True, eq=False)
class Metric:
    """A named or callable metric, with what it has learnt from the clouds as a whole.

    Points are the rows of the last two axes. Only the Euclidean metrics that go by a matrix product
    have a `centre`; in few dimensions they go by differences, which lose no digits.
    """

    kind: MetricKind
    centre: Array | None = None
    whitening: Array | None = None
    has_parameters: bool = False
    """Whether a callable closes over arrays that need gradients."""

    def centred(self, points: Array) -> Array:
        if self.centre is None or (is_numpy(self.centre) and not self.centre.any()):
            return points
        return points - self.centre

    def features(self, points: Array, side: int) -> Array:
        xp = namespace(points)
        if self.kind not in EUCLIDEAN + ANGULAR:
            return points
        ones = xp.ones_like(points[..., :1])
        if self.kind in ANGULAR:
            if self.kind == "correlation":
                points = points - xp.mean(points, axis=-1, keepdims=True)
            # A point of no length has no direction: its NaN costs are reported.
            points = points / xp.sqrt(total(points * points))
            return xp.concat([-points if side == ROWS else points, ones], axis=-1)
        points = self.centred(points)
        if self.whitening is not None:
            scaled = self.kind == "seuclidean"
            points = points * self.whitening if scaled else matmul(points, self.whitening)
        if self.centre is None:
            return points
        norms = xp.vecdot(points, points)[..., None] if is_numpy(points) else total(points * points)
        parts = [-2 * points, norms, ones] if side == ROWS else [points, ones, norms]
        return xp.concat(parts, axis=-1)

    def between(self, left: Array, right: Array) -> Array:
        """The cost from each of the features `left` to each of `right`."""
        xp = namespace(left)
        if self.kind in ANGULAR:
            return clip_min(matmul(left, right.mT), 0.0)
        if self.kind in EUCLIDEAN:
            product = self.centre is not None
            return self._from_squares((_by_product if product else _by_differences)(left, right))
        if left.ndim == 3:
            return xp.stack(
                [self.between(left[k, ...], right[k, ...]) for k in range(left.shape[0])]
            )
        if callable(self.kind):
            return self.kind(left, right)
        if is_numpy(left):
            named = (
                {"metric": self.kind}
                if isinstance(self.kind, str)
                else {"metric": "minkowski", "p": self.kind}
            )
            return convert(cdist(left, right, **named), left)
        height = max(1, sizes_for(left).differences // (right.shape[0] * right.shape[1]))
        strips = split_rows(left[None, :, :], height)
        costs = [checkpoint(_coordinatewise, self.kind, x[0, :, None, :], right) for x in strips]
        return xp.concat([strip for (strip,) in costs])

    def paired(self, left: Array, right: Array) -> Array:
        """The cost from each of the features `left` to its fellow in `right`."""
        xp = namespace(left)
        if self.kind in ANGULAR:
            return clip_min(xp.sum(left * right, axis=1), 0.0)
        if self.kind in EUCLIDEAN:
            if self.centre is not None:
                left, right = _coordinates(left, right)
            return self._from_squares(xp.sum((left - right) ** 2, axis=1))
        if self.kind in COORDINATEWISE or isinstance(self.kind, float) or left.shape[0] == 0:
            return _coordinatewise(self.kind, left, right)[0]
        blocks = (split_rows(x[None, :, :], PAIRED_BLOCK) for x in (left, right))
        pairs = zip(*blocks, strict=True)
        return xp.concat([xp.linalg.diagonal(self.between(x[0, ...], y[0, ...])) for x, y in pairs])

    def _from_squares(self, squares: Array) -> Array:
        return squares if self.kind == "sqeuclidean" else root(squares)


def _coordinates(left: Array, right: Array) -> tuple[Array, Array]:
    return left[..., :-2] * -0.5, right[..., :-2]


def _by_differences(left: Array, right: Array) -> Array:
    if is_numpy(left) and left.ndim == 2:
        squares = buffer(left, (len(left), len(right)), np.dtype(float))
        return convert(cdist(left, right, "sqeuclidean", out=squares), left)
    if left.shape[-1] > FEW_DIMENSIONS:  # A compiler does not hold the terms.
        return namespace(left).sum((left[..., :, None, :] - right[..., None, :, :]) ** 2, axis=-1)
    terms = ((left[..., :, None, k] - right[..., None, :, k]) ** 2 for k in range(left.shape[-1]))
    return reduce(operator.add, terms)


def _by_product(left: Array, right: Array) -> Array:
    """|x|² + |y|² - 2xy, except for the pairs so near that this has lost half of its digits."""
    xp, squares = namespace(left), matmul(left, right.mT)
    floor = 2 * math.sqrt(rounding(left)) * detach(left)[..., -2:-1]
    suspect = least(detach(squares)) < floor
    if not is_mutable(left):
        return either(suspect, lambda: _by_differences(*_coordinates(left, right)), lambda: squares)
    if not any_concrete(suspect):
        return squares
    (m, n), features = squares.shape[-2:], left.shape[-1]
    places = find(detach(squares) < floor)
    lefts, rights = (xp.reshape(x, (-1, features)) for x in (left, right))
    flat = xp.reshape(squares, (-1,))
    for part in spans(places.shape[0], max(1, sizes_for(left).differences // features)):
        rows, columns = places[part] // n, places[part] % n + places[part] // (m * n) * n
        x, y = _coordinates(gather(lefts, rows), gather(rights, columns))
        flat[places[part]] = xp.sum((x - y) ** 2, axis=1)
    return squares


def _coordinatewise(kind: MetricKind, left: Array, right: Array) -> tuple[Array]:
    xp = namespace(left)
    if isinstance(kind, float):
        return (power(xp.sum(power(xp.abs(left - right), kind), axis=-1), 1 / kind),)
    reduction = xp.max if kind == "chebyshev" else xp.sum
    return (reduction(xp.abs(left - right), axis=-1),)
