"""What a metric learns from the clouds as a whole: a centre, and the scale of each column."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._backend.autodiff import detach
from .._backend.conversion import convert, evaluated
from .._backend.dispatch import Array, any_concrete, is_distributed, is_scipy_sparse, namespace
from .._backend.loops import either
from .._backend.ops import arange, as_counts, clip_max, clip_min, gather, power, ratio, total
from .._backend.ordering import inner_range, sort
from .._backend.products import matmul
from .base import Vectors
from .metrics import EUCLIDEAN, STANDARDIZED, Metric, MetricKind
from .tuning import CENTRE_SAMPLE, CENTRE_TRIM, FEW_DIMENSIONS, OFF_CENTRE


class SingularCovarianceError(Exception):
    """The clouds have no Mahalanobis metric."""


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
    shares = xp.ones_like(points[..., :1])
    if counted:
        flags = namespace(counted[0]).concat(counted, axis=1)[:, :, None]
        shares = xp.where(flags if points.ndim == 3 else flags[0, ...], shares, 0.0)
    count = xp.sum(shares, axis=-2, keepdims=True)
    points = shares * (points - xp.sum(shares * points, axis=-2, keepdims=True) / count)
    if kind == "seuclidean":
        variances = xp.sum(points**2, axis=-2, keepdims=True) / (count - 1)
        return evaluated(partial(power, exponent=-0.5), variances)
    return evaluated(_inverse_root, matmul(xp.matrix_transpose(points), points) / (count - 1))


def _inverse_root(covariance: Array) -> Array:
    xp = namespace(covariance)
    if any_concrete(xp.linalg.matrix_rank(detach(covariance)) < covariance.shape[-1]):
        raise SingularCovarianceError
    return xp.linalg.inv(xp.linalg.cholesky(covariance)).mT
