"""Costs from points.

A metric first turns each cloud into features, once. For the common metrics a tile of costs is then
a single matrix product of features.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from . import _arrays as arrays
from ._arrays import Array, namespace
from ._potential import ROWS, power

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


@dataclass(frozen=True, eq=False)
class Metric:
    """A named or callable metric, with what it has learnt from the clouds as a whole.

    `caller` makes a block into the kind of array that a callable expects.
    """

    kind: MetricLike
    centre: Array | None = None
    whitening: Array | None = None
    caller: Callable[[Array], Array] | None = None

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
            points = points * self.whitening if scaled else arrays.matmul(points, self.whitening)
        norms = xp.sum(points * points, axis=1, keepdims=True)
        parts = [-2 * points, norms, ones] if side == ROWS else [points, ones, norms]
        return xp.concat(parts, axis=1)

    def between(self, left: Array, right: Array) -> Array:
        """The cost from each of the features `left` to each of `right`."""
        if self.kind in _EUCLIDEAN + _ANGULAR:
            return self._from_products(arrays.matmul(left, right.T))
        if callable(self.kind):
            return self._call(self.kind, left, right)
        if arrays.is_numpy(left):
            from scipy.spatial.distance import cdist

            return arrays.convert(cdist(left, right, self.kind), left)
        height = max(1, 2**20 // (right.shape[0] * right.shape[1]))
        strips = arrays.split_rows(left[None, :, :], height)
        costs = [
            arrays.recomputed(_coordinatewise, self.kind, x[0, :, None, :], right) for x in strips
        ]
        return namespace(left).concat([strip for (strip,) in costs])

    def paired(self, left: Array, right: Array) -> Array:
        """The cost from each of the features `left` to its fellow in `right`."""
        xp = namespace(left)
        if self.kind in _EUCLIDEAN + _ANGULAR:
            return self._from_products(xp.sum(left * right, axis=1))
        if self.kind in _COORDINATEWISE or left.shape[0] == 0:
            return _coordinatewise(self.kind, left, right)[0]
        blocks = (arrays.split_rows(x[None, :, :], 64) for x in (left, right))
        pairs = zip(*blocks, strict=True)
        return xp.concat([xp.linalg.diagonal(self.between(x[0, ...], y[0, ...])) for x, y in pairs])

    def _from_products(self, products: Array) -> Array:
        costs = arrays.at_least(products, 0.0)
        return costs if self.kind in ("sqeuclidean", *_ANGULAR) else arrays.root(costs)

    def _call(self, function: Callable[..., Any], left: Array, right: Array) -> Array:
        blocks = (left, right) if self.caller is None else map(self.caller, (left, right))
        costs = arrays.convert(function(*blocks), left)
        expected = left.shape[0], right.shape[0]
        if tuple(costs.shape) != expected:
            raise ValueError(
                f"metric returned shape {tuple(costs.shape)} for blocks of {expected[0]} and "
                f"{expected[1]} points. It takes two blocks and must return a cost for each pair."
            )
        return costs


def fit_metric(kind: MetricLike, *clouds: Array) -> Metric:
    if kind not in _EUCLIDEAN:
        return Metric(kind)
    # |x|² + |y|² - 2xy loses digits far from the origin. An outlier could move a mean far away.
    samples = [arrays.detach(x)[:: -(-x.shape[0] // _CENTRE_SAMPLE), :] for x in clouds]
    centre = arrays.evaluated(_median, *samples)
    if kind not in ("seuclidean", "mahalanobis"):
        return Metric(kind, centre)
    return Metric(kind, centre, _whitening(kind == "mahalanobis", clouds))


def _median(*samples: Array) -> Array:
    xp = namespace(samples[0])
    columns = xp.concat(samples).T
    return xp.max(arrays.smallest(columns, columns.shape[1] // 2 + 1), axis=1)


def _whitening(full: bool, clouds: tuple[Array, ...]) -> Array:
    """SciPy's default: the spread of the clouds taken together, never that of one tile."""
    xp = namespace(clouds[0])
    points = xp.concat(clouds)
    points = points - xp.mean(points, axis=0)
    degrees = points.shape[0] - 1
    if not full:
        return arrays.evaluated(lambda x: power(x, -0.5), xp.sum(points**2, axis=0) / degrees)
    return arrays.evaluated(_inverse_root, arrays.matmul(points.T, points) / degrees)


def _inverse_root(covariance: Array) -> Array:
    xp = namespace(covariance)
    if arrays.seen(xp.linalg.matrix_rank(arrays.detach(covariance)) < covariance.shape[0]):
        raise ValueError(
            'metric="mahalanobis" needs a covariance that can be inverted. Drop constant or '
            'dependent columns, or use metric="seuclidean".'
        )
    return xp.linalg.inv(xp.linalg.cholesky(covariance)).T


def _coordinatewise(kind: MetricLike, left: Array, right: Array) -> tuple[Array]:
    xp = namespace(left)
    reduce = xp.max if kind == "chebyshev" else xp.sum
    return (reduce(xp.abs(left - right), axis=-1),)
