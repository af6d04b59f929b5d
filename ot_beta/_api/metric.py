"""Check a metric, and fit it to the clouds."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .._backend.conversion import convert
from .._backend.dispatch import Array, is_distributed, is_numpy, library
from .._geometry.base import FullGeometry
from .._geometry.from_points import geometry_of_points
from .._geometry.metrics import (
    PORTABLE_METRICS,
    SCIPY_METRICS,
    Metric,
    MetricLike,
    SingularCovarianceError,
    fit_metric,
)
from .settings import check_choice


def check_metric(metric: Any, like: Array) -> MetricLike:
    if callable(metric):
        return metric
    check_choice("metric", metric, PORTABLE_METRICS + SCIPY_METRICS)
    if metric in SCIPY_METRICS and not (is_numpy(like) or is_distributed(like)):
        raise ValueError(
            f"metric={metric!r} comes from SciPy and needs NumPy arrays. For {library(like)}"
            f" give a callable, or choose from {', '.join(map(repr, PORTABLE_METRICS))}."
        )
    return "hamming" if metric == "matching" else metric


def fitted_metric(kind: MetricLike, *clouds: Array, like: Array | None = None) -> Metric:
    """A callable gets its blocks in the library of `like`, if that is given."""
    if callable(kind):
        return Metric(partial(_checked_call, kind, like))
    try:
        return fit_metric(kind, *clouds)
    except SingularCovarianceError:
        raise ValueError(
            'metric="mahalanobis" needs a covariance that can be inverted. Drop constant or '
            'dependent columns, or use metric="seuclidean".'
        ) from None


def read_points(kind: MetricLike, X_a: Array, X_b: Array) -> FullGeometry:
    return geometry_of_points(fitted_metric(kind, X_a, X_b), X_a, X_b)


def _checked_call(
    function: Callable[..., Any], like: Array | None, left: Array, right: Array
) -> Array:
    blocks = (x if like is None else convert(x, like) for x in (left, right))
    costs = convert(function(*blocks), left)
    expected = left.shape[0], right.shape[0]
    if tuple(costs.shape) != expected:
        raise ValueError(
            f"metric returned shape {tuple(costs.shape)} for blocks of {expected[0]} and "
            f"{expected[1]} points. It takes two blocks and must return a cost for each pair."
        )
    return costs
