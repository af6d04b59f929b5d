"""Costs from points.

A metric first learns a centre and a scale from the clouds as a whole, and turns each cloud into
features, once. For the common metrics a tile of costs is then a single matrix product of features.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from .._backend.buffers import buffer
from .._backend.conversion import convert, evaluated
from .._backend.dispatch import (
    Array,
    any_set,
    is_distributed,
    is_mutable,
    is_numpy,
    is_scipy_sparse,
    namespace,
    rounding,
)
from .._backend.ops import (
    arange,
    as_counts,
    clip_max,
    clip_min,
    find,
    gather,
    least,
    matmul,
    power,
    ratio,
    root,
    spans,
    split_rows,
    total,
)
from .._backend.ordering import inner_range, sort
from .._backend.sizes import sizes_for
from .._backend.transforms import checkpoint, detach, either
from .base import ROWS, Vectors
from .tuning import CENTRE_SAMPLE, CENTRE_TRIM, FEW_DIMENSIONS, OFF_CENTRE, PAIRED_BLOCK

MetricLike: TypeAlias = str | Callable[[Array, Array], Array]
MetricKind: TypeAlias = MetricLike | float
"""A number is the exponent of a Minkowski metric."""

STANDARDIZED = ("seuclidean", "mahalanobis")
EUCLIDEAN = ("sqeuclidean", "euclidean", "minkowski", *STANDARDIZED)
ANGULAR = ("cosine", "correlation")
COORDINATEWISE = ("cityblock", "chebyshev")
SHIFT_FREE = EUCLIDEAN + COORDINATEWISE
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

    def moved(self, features: Array, side: int, wanted: int) -> Array:
        """The features of the same points for the `wanted` side, from those for their `side`."""
        xp = namespace(features)
        if side != wanted and self.kind in ANGULAR:
            return xp.concat([-features[..., :-1], features[..., -1:]], axis=-1)
        if side != wanted and self.centre is not None:
            points = features[..., :-2] * (-0.5 if side == ROWS else -2.0)
            return xp.concat([points, features[..., -1:], features[..., -2:-1]], axis=-1)
        return features

    def columns(self, features: Array) -> Array:
        """The features without the norms and ones that a matrix product needs."""
        return features if self.centre is None else features[..., :-2]

    def coordinates(self, features: Array, side: int) -> Array:
        """Points whose distances, or else their squares, are the costs."""
        if self.kind in ANGULAR:
            return features[..., :-1] * (-1 if side == ROWS else 1) * math.sqrt(0.5)
        is_doubled = self.centre is not None and side == ROWS
        return self.columns(features) * -0.5 if is_doubled else self.columns(features)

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


def degree_of(kind: MetricKind) -> int:
    return 2 if kind in ("sqeuclidean", *ANGULAR) else 1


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
    if not any_set(suspect):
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


def fit_metric(kind: MetricKind, clouds: Sequence[Array], counted: Vectors = ()) -> Metric:
    """A standardized metric takes its scale from the `counted` points, by default from all."""
    if kind not in EUCLIDEAN or any(map(is_scipy_sparse, clouds)):
        return Metric(kind)
    standardized = kind in STANDARDIZED
    if clouds[0].shape[-1] <= FEW_DIMENSIONS and not standardized:
        return Metric(kind)
    centre = evaluated(_centre, *(_sampled(detach(x)) for x in clouds))
    return Metric(kind, centre, _whitening(kind, clouds, counted) if standardized else None)


def robust_metric(clouds: Sequence[Array]) -> Metric:
    """The distance in median absolute deviations, which outliers cannot inflate."""
    return Metric("seuclidean", *evaluated(_median_scale, *map(detach, clouds)))


def _sampled(cloud: Array) -> Array:
    """Rows at irrational steps, so that no period in the data can fill the sample."""
    steps = np.arange(CENTRE_SAMPLE) * (math.sqrt(5) - 1) / 2 % 1
    rows = np.sort(steps * cloud.shape[-2]).astype(int)
    if is_distributed(cloud):
        return cloud[rows]
    return gather(cloud, convert(rows, cloud, keep_dtype=True), axis=cloud.ndim - 2)


def _centre(*samples: Array) -> Array:
    """The origin, unless most points are far nearer to each other than to it."""
    xp, (x, y) = namespace(samples[0]), (samples[0], samples[-1])
    y = xp.roll(y, 1, axis=-2)  # The two may be the same rows.
    far_out = as_counts(total(x * x) > OFF_CENTRE * total((x - y) ** 2), x)
    needed = xp.mean(far_out, axis=-2, keepdims=True) > CENTRE_TRIM
    origin = xp.zeros_like(x[..., :1, :])
    return either(
        needed, lambda: xp.where(needed, _nearest_in_box(samples), origin), lambda: origin
    )


def _nearest_in_box(samples: Sequence[Array]) -> Array:
    """The nearest point to the origin in the box of most points: subtracting it loses no digits."""
    columns = namespace(samples[0]).concat(samples, axis=-2).mT
    low, high = inner_range(columns, int(CENTRE_TRIM * columns.shape[-1]))
    return (clip_min(low, 0.0) + clip_max(high, 0.0))[..., None, :]


def _median_scale(*clouds: Array) -> tuple[Array, Array]:
    xp = namespace(clouds[0])
    columns = xp.concat(clouds, axis=-2).mT
    middle = columns.shape[-1] // 2
    median = sort(columns)[..., middle : middle + 1]
    deviations = sort(xp.abs(columns - median))
    # Where most values are tied, the usual deviation is that of the others.
    tied = total(as_counts(deviations == 0, columns))
    rank = xp.astype(
        xp.where(tied > middle, (tied + columns.shape[-1] - 1) / 2, middle),
        arange(1, columns).dtype,
    )
    scale = xp.take_along_axis(deviations, rank, axis=-1)
    return median.mT, ratio(xp.ones_like(scale), scale).mT


def _whitening(kind: MetricKind, clouds: Sequence[Array], counted: Vectors) -> Array:
    """SciPy's default: the spread of the clouds taken together, never that of one tile."""
    xp = namespace(next((x for x in clouds if is_distributed(x)), clouds[0]))
    points = xp.concat(
        [xp.asarray(x) if any(map(is_distributed, clouds)) else x for x in clouds], axis=-2
    )
    everyone = shares = xp.ones_like(points[..., :1])
    if counted:
        flags = namespace(counted[0]).concat(counted, axis=1)[:, :, None]
        shares = xp.where(flags if points.ndim == 3 else flags[0, ...], shares, 0.0)

    def spread(shares: Array) -> Array:
        count = xp.sum(shares, axis=-2, keepdims=True)
        x = shares * (points - xp.sum(shares * points, axis=-2, keepdims=True) / count)
        if kind == "seuclidean":
            return xp.sum(x**2, axis=-2, keepdims=True) / (count - 1)
        return matmul(xp.matrix_transpose(x), x) / (count - 1)

    # A direction in which only outliers vary takes its scale from them.
    inverse_root = _inverse_deviations if kind == "seuclidean" else _inverse_root
    return evaluated(inverse_root, spread(shares), spread(everyone))


def _inverse_deviations(variances: Array, of_all: Array) -> Array:
    return power(namespace(variances).where(variances == 0, of_all, variances), -0.5)


def _inverse_root(covariance: Array, of_all: Array) -> Array:
    xp, size = namespace(covariance), covariance.shape[-1]
    variances, axes = xp.linalg.eigh(detach(covariance))
    flat = as_counts(variances <= size * rounding(variances) * variances[..., -1:], variances)
    projection = matmul(axes * flat[..., None, :], axes.mT)
    covariance = covariance + matmul(matmul(projection, of_all), projection)
    if any_set(xp.linalg.matrix_rank(detach(covariance)) < size):
        raise ValueError(
            'metric="mahalanobis" needs a covariance that can be inverted. Drop constant or '
            'dependent columns, or use metric="seuclidean".'
        )
    return xp.linalg.inv(xp.linalg.cholesky(covariance)).mT
