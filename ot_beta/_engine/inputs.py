"""A checked problem, and the geometry that it calls for."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._backend.conversion import convert, to_host
from .._backend.dispatch import (
    Array,
    any_needs_gradient,
    is_distributed,
    is_scipy_sparse,
    library,
    may_be_set,
    namespace,
    needs_gradient,
)
from .._backend.ops import normalized
from .._backend.pytrees import map_arrays
from .._backend.transforms import detach
from .._geometry.base import COLUMNS, ROWS, Vectors
from .._geometry.clouds import PointCloud
from .._geometry.dense import DenseCost
from .._geometry.from_points import geometry_of_points
from .._geometry.full import FullGeometry
from .._geometry.metrics import (
    COORDINATEWISE,
    EUCLIDEAN,
    STANDARDIZED,
    Metric,
    MetricKind,
    MetricLike,
    fit_metric,
    robust_metric,
)
from .._geometry.sparse import SparseCost
from .settings import Settings
from .transport import checked_survey, reject

_BLOCKS = "It must take two blocks of points, and return the matrix of their costs."


class Inputs(NamedTuple):
    """A cost matrix, or two clouds and a `metric`."""

    data: tuple[Array, ...]
    a: Array
    b: Array
    batched: bool = False
    metric: MetricKind | None = None
    counted: Vectors = ()
    """The points from which a standardized metric takes its scale, if not all."""
    reference: tuple[Array, ...] = ()
    """The clouds that those points are of, if not `data`."""
    located: tuple[Array, ...] = ()
    """The clouds with their rows of no weight in place, if a gradient in those may be needed."""
    is_void: Array | None = None
    """The partial problems in which a side had no weight. Its weights here only stand in."""

    @property
    def is_on_a_line(self) -> bool:
        is_distance = self.metric in EUCLIDEAN + COORDINATEWISE
        is_dense = not any(is_distributed(x) or is_scipy_sparse(x) for x in self.data)
        return is_distance and is_dense and self.data[ROWS].shape[-1] == 1

    def problem(self, k: int) -> "Inputs":
        """One problem of a batch."""

        def own(x: Array) -> Array:
            return x[k, ...] if x.ndim == 3 else x

        a, b, counted = map_arrays(lambda x: x[k : k + 1, :], (self.a, self.b, self.counted))
        data, reference = map_arrays(own, (self.data, self.reference))
        return Inputs(data, a, b, False, self.metric, counted, reference)

    def read(self, like: Array | None = None) -> FullGeometry:
        """With `like`, a callable metric gets its blocks in that library, and gives no gradient."""
        if self.metric is not None:
            metric = fitted_metric(self.metric, self.reference or self.data, self.counted, like)
            return geometry_of_points(metric, *self.data)
        (M,) = self.data
        shape = (self.a.shape[0], *M.shape[-2:])
        M = M[None, :, :] if M.ndim == 2 else M
        return DenseCost(M if tuple(M.shape) == shape else namespace(M).broadcast_to(M, shape))

    def costs_of(self, pairs: SparseCost) -> Array:
        """The costs of `pairs`, with their gradient. Most metrics need no matrix for that."""
        if self.metric is None or callable(self.metric) or self.metric in STANDARDIZED:
            return self.read().costs_at(*pairs.indices())
        metric, xp = Metric(self.metric), namespace(self.a)
        left, right = (xp.reshape(x, (-1, x.shape[-1])) for x in self.data)
        cloud = PointCloud(metric, metric.features(left, ROWS), metric.features(right, COLUMNS))
        return cloud.costs_at(None, pairs.rows, pairs.columns)

    def parameters(self) -> Array | None:
        """An array that depends on a callable metric's own parameters, if it has any."""
        costs = _probe(self.metric, self.data) if callable(self.metric) else None
        return costs if needs_gradient(costs) else None

    def has_tracked_costs(self) -> bool:
        return any_needs_gradient(*self.data, *self.reference, self.parameters())

    def standardized(self, settings: Settings) -> "Inputs":
        """With the points that the automatic rule keeps as `counted`, if the metric needs them.

        Outliers could hide in a scale that they have inflated, so the first look uses a robust one.
        """
        if self.metric not in STANDARDIZED or self.counted:
            return self
        weights, counted = (normalized(self.a), normalized(self.b)), (self.a > 0, self.b > 0)
        if settings.method == "converged":
            return self._replace(counted=counted)
        bounds = settings.max_contamination or settings.contamination
        automatic = Settings(trusted=settings.trusted, max_contamination=bounds)
        geom = geometry_of_points(robust_metric(self.data), *self.data)
        for is_last in (False, True):
            rejection = reject(geom, checked_survey(geom, weights, automatic), weights, automatic)
            inputs = self._replace(counted=tuple(w > 0 for w in rejection.kept(*weights)))
            if is_last or not any(map(may_be_set, rejection.outliers)):
                break
            geom = inputs.read()
        return inputs


def fitted_metric(
    kind: MetricKind, clouds: Sequence[Array], counted: Vectors = (), like: Array | None = None
) -> Metric:
    """With `like`, a callable gets its blocks in that library, and its costs carry no gradient."""
    if not callable(kind):
        return fit_metric(kind, clouds, counted)
    tracked = like is None and needs_gradient(_probe(kind, clouds))
    return Metric(partial(_checked_call, kind, like), has_parameters=tracked)


def read_points(kind: MetricLike, X_a: Array, X_b: Array) -> FullGeometry:
    return geometry_of_points(fitted_metric(kind, (X_a, X_b)), X_a, X_b)


def _probe(function: Callable[..., Any], clouds: Sequence[Array]) -> Any:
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
