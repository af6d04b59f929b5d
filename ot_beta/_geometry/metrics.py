"""Costs from points.

A metric first turns each cloud into features, once. For the common metrics a tile of costs is then
a single matrix product of features.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from .._backend.autodiff import checkpoint, detach
from .._backend.conversion import convert, evaluated
from .._backend.dispatch import Array, any_concrete, is_numpy, namespace
from .._backend.ops import clip_min, matmul, power, root, smallest, split_rows
from .._backend.sizes import sizes_for
from .base import ROWS
from .tuning import PAIRED_BLOCK

MetricLike: TypeAlias = str | Callable[[Array, Array], Array]

_EUCLIDEAN = ("sqeuclidean", "euclidean", "minkowski", "seuclidean", "mahalanobis")
_ANGULAR = ("cosine", "correlation")
_COORDINATEWISE = ("cityblock", "chebyshev")
PORTABLE_METRICS = _EUCLIDEAN + _ANGULAR + _COORDINATEWISE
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

_CENTRE_SAMPLE = 31


class SingularCovarianceError(Exception):
    """The clouds have no Mahalanobis metric."""


@dataclass(frozen=True, eq=False)
class Metric:
    """A named or callable metric, with what it has learnt from the clouds as a whole."""

    kind: MetricLike
    centre: Array | None = None
    whitening: Array | None = None

    def features(self, points: Array, side: int) -> Array:
        xp = namespace(points)
        if self.kind not in _EUCLIDEAN + _ANGULAR:
            return points
        ones = xp.ones_like(points[:, :1])
        if self.kind in _ANGULAR:
            if self.kind == "correlation":
                points = points - xp.mean(points, axis=1, keepdims=True)
            # A point of no length has no direction: its NaN costs are reported.
            points = points / xp.sqrt(xp.sum(points * points, axis=1, keepdims=True))
            return xp.concat([-points if side == ROWS else points, ones], axis=1)
        points = points - self.centre
        if self.whitening is not None:
            scaled = self.whitening.ndim == 1
            points = points * self.whitening if scaled else matmul(points, self.whitening)
        norms = xp.sum(points * points, axis=1, keepdims=True)
        parts = [-2 * points, norms, ones] if side == ROWS else [points, ones, norms]
        return xp.concat(parts, axis=1)

    def between(self, left: Array, right: Array) -> Array:
        """The cost from each of the features `left` to each of `right`."""
        if self.kind in _EUCLIDEAN + _ANGULAR:
            return self._from_products(matmul(left, right.T))
        if callable(self.kind):
            return self.kind(left, right)
        if is_numpy(left):
            from scipy.spatial.distance import cdist

            return convert(cdist(left, right, self.kind), left)
        height = max(1, sizes_for(left).differences // (right.shape[0] * right.shape[1]))
        strips = split_rows(left[None, :, :], height)
        costs = [checkpoint(_coordinatewise, self.kind, x[0, :, None, :], right) for x in strips]
        return namespace(left).concat([strip for (strip,) in costs])

    def paired(self, left: Array, right: Array) -> Array:
        """The cost from each of the features `left` to its fellow in `right`."""
        xp = namespace(left)
        if self.kind in _EUCLIDEAN + _ANGULAR:
            return self._from_products(xp.sum(left * right, axis=1))
        if self.kind in _COORDINATEWISE or left.shape[0] == 0:
            return _coordinatewise(self.kind, left, right)[0]
        blocks = (split_rows(x[None, :, :], PAIRED_BLOCK) for x in (left, right))
        pairs = zip(*blocks, strict=True)
        return xp.concat([xp.linalg.diagonal(self.between(x[0, ...], y[0, ...])) for x, y in pairs])

    def _from_products(self, products: Array) -> Array:
        costs = clip_min(products, 0.0)
        return costs if self.kind in ("sqeuclidean", *_ANGULAR) else root(costs)


def fit_metric(kind: MetricLike, *clouds: Array) -> Metric:
    if kind not in _EUCLIDEAN:
        return Metric(kind)
    # |x|² + |y|² - 2xy loses digits far from the origin. An outlier could move a mean far away.
    samples = [detach(x)[:: -(-x.shape[0] // _CENTRE_SAMPLE), :] for x in clouds]
    centre = evaluated(_median, *samples)
    if kind not in ("seuclidean", "mahalanobis"):
        return Metric(kind, centre)
    return Metric(kind, centre, _whitening(kind == "mahalanobis", clouds))


def _median(*samples: Array) -> Array:
    xp = namespace(samples[0])
    columns = xp.concat(samples).T
    return xp.max(smallest(columns, columns.shape[1] // 2 + 1), axis=1)


def _whitening(full: bool, clouds: tuple[Array, ...]) -> Array:
    """SciPy's default: the spread of the clouds taken together, never that of one tile."""
    xp = namespace(clouds[0])
    points = xp.concat(clouds)
    points = points - xp.mean(points, axis=0)
    degrees = points.shape[0] - 1
    if not full:
        return evaluated(lambda x: power(x, -0.5), xp.sum(points**2, axis=0) / degrees)
    return evaluated(_inverse_root, matmul(points.T, points) / degrees)


def _inverse_root(covariance: Array) -> Array:
    xp = namespace(covariance)
    if any_concrete(xp.linalg.matrix_rank(detach(covariance)) < covariance.shape[0]):
        raise SingularCovarianceError
    return xp.linalg.inv(xp.linalg.cholesky(covariance)).T


def _coordinatewise(kind: MetricLike, left: Array, right: Array) -> tuple[Array]:
    xp = namespace(left)
    reduce = xp.max if kind == "chebyshev" else xp.sum
    return (reduce(xp.abs(left - right), axis=-1),)
