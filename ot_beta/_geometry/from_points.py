"""Fit a metric to two clouds, and choose their geometry."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._backend.conversion import convert, to_host
from .._backend.dispatch import (
    Array,
    is_distributed,
    is_fused,
    is_numpy,
    is_scipy_sparse,
    library,
    needs_gradient,
)
from .._backend.kernels import screens
from .._backend.sizes import sizes_for
from .._backend.transforms import detach
from .base import COLUMNS, ROWS, Vectors
from .clouds import CompiledCloud, PointCloud, sparse_cloud
from .dense import DenseCost
from .full import FullGeometry
from .metrics import ANGULAR, EUCLIDEAN, Metric, MetricKind, MetricLike, fit_metric
from .screened import ScreenedCloud, is_worth_screening
from .tree import TreeCloud
from .tuning import FEWEST_IN_TREE

_BLOCKS = "It must take two blocks of points, and return the matrix of their costs."


def geometry_of_points(metric: Metric, X_a: Array, X_b: Array) -> FullGeometry:
    """The costs of a batch of clouds are always stored."""
    if is_distributed(X_a) or is_distributed(X_b):
        from .distributed import distribute  # Dask is an extra.

        return distribute(metric, X_a, X_b)
    if is_scipy_sparse(X_a) or is_scipy_sparse(X_b):
        return sparse_cloud(metric.kind, X_a, X_b)
    left, right = metric.features(X_a, ROWS), metric.features(X_b, COLUMNS)
    cloud = (CompiledCloud if is_fused(X_a) else PointCloud)(metric, left, right)
    source = None if callable(metric.kind) else cloud
    if X_a.ndim == 3:
        return DenseCost(metric.between(left, right), source=source)
    sizes, pairs = sizes_for(X_a), X_a.shape[0] * X_b.shape[0]
    plain = metric.kind in EUCLIDEAN and metric.centre is None
    if plain and is_numpy(X_a) and pairs > FEWEST_IN_TREE**2:
        return TreeCloud(metric, left, right)
    if metric.kind in EUCLIDEAN + ANGULAR and is_worth_screening(cloud) and screens(left, right):
        return ScreenedCloud(metric, left, right)
    if pairs <= sizes.single_tile:
        return DenseCost(metric.between(left, right)[None, :, :], source=source)
    return cloud


def fitted_metric(
    kind: MetricKind, clouds: Sequence[Array], counted: Vectors = (), like: Array | None = None
) -> Metric:
    """With `like`, a callable gets its blocks in that library, and its costs carry no gradient."""
    if not callable(kind):
        return fit_metric(kind, clouds, counted)
    tracked = like is None and needs_gradient(probe_costs(kind, clouds))
    return Metric(partial(_checked_call, kind, like), has_parameters=tracked)


def read_points(kind: MetricLike, X_a: Array, X_b: Array) -> FullGeometry:
    return geometry_of_points(fitted_metric(kind, (X_a, X_b)), X_a, X_b)


def probe_costs(function: Callable[..., Any], clouds: Sequence[Array]) -> Any:
    """A few costs of fixed points, which show whether `function` has parameters of its own."""
    if library(clouds[0]) not in ("Torch", "JAX"):
        return None
    left, right = (detach(x if x.ndim == 2 else x[0, ...])[:2, :] for x in (clouds[0], clouds[-1]))
    return _on_blocks(function, left, right)


def _on_blocks(function: Callable[..., Any], left: Array, right: Array) -> Any:
    """POT and SciPy call a metric on two single points, so such a one is a likely mistake."""
    try:
        return function(left, right)
    except (IndexError, RuntimeError, TypeError, ValueError) as error:
        is_for_points = False
        with suppress(Exception):
            is_for_points = np.ndim(to_host(function(left[0, :], right[0, :]))) == 0
        if is_for_points:
            raise ValueError(f"metric takes two single points. {_BLOCKS}") from error
        raise


def _checked_call(
    function: Callable[..., Any], like: Array | None, left: Array, right: Array
) -> Array:
    blocks = (x if like is None else convert(x, like) for x in (left, right))
    costs = _on_blocks(function, *blocks)
    costs = convert(costs if like is None else detach(costs), left)
    expected = left.shape[0], right.shape[0]
    if tuple(costs.shape) != expected:
        raise ValueError(
            f"metric returned shape {tuple(costs.shape)} for blocks of {expected[0]} and "
            f"{expected[1]} points. {_BLOCKS}"
        )
    return costs
