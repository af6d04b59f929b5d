"""A checked problem, its metric, and the geometry that they call for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import diags_array
from scipy.spatial.distance import cdist

from .._backend.conversion import convert, has_host_view, to_host
from .._backend.dispatch import (
    Array,
    any_concrete,
    any_tracked,
    is_distributed,
    is_numpy,
    is_scipy_sparse,
    is_tracked,
    library,
    namespace,
)
from .._backend.ops import power
from .._backend.pytrees import map_arrays
from .._backend.transforms import detach
from .._geometry.base import FullGeometry, Vectors
from .._geometry.clouds import SPARSE_METRICS
from .._geometry.dense import DenseCost
from .._geometry.from_points import geometry_of_points
from .._geometry.metrics import (
    PORTABLE_METRICS,
    SCIPY_METRICS,
    Metric,
    MetricKind,
    MetricLike,
    SingularCovarianceError,
    fit_metric,
)
from .errors import require_memory
from .settings import check_choice, check_positive
from .validate import (
    as_numbers,
    check_costs,
    check_points,
    check_weights,
    common_array,
    is_blank,
    present_points,
)


@dataclass(frozen=True)
class Inputs:
    """A checked problem: a cost matrix, or two clouds and a `metric`."""

    data: tuple[Array, ...]
    a: Array
    b: Array
    batched: bool = False
    metric: MetricKind | None = None
    counted: Vectors = ()
    """The points from which a standardized metric takes its scale, if not all,"""
    reference: tuple[Array, ...] = ()
    """and the clouds that they are of, if not `data`."""

    def read(self, like: Array | None = None) -> FullGeometry:
        """With `like`, a callable metric gets its blocks in that library, and gives no gradient."""
        if self.metric is not None:
            metric = fitted_metric(self.metric, self.reference or self.data, self.counted, like)
            return geometry_of_points(metric, *self.data)
        (M,) = self.data
        shape = (self.a.shape[0], *M.shape[-2:])
        M = M[None, :, :] if M.ndim == 2 else M
        return DenseCost(M if tuple(M.shape) == shape else namespace(M).broadcast_to(M, shape))

    @cached_property
    def parameters(self) -> Any:
        """An array that depends on a callable metric's own parameters, if it has any."""
        costs = probe(self.metric, self.data) if callable(self.metric) else None
        return costs if is_tracked(costs) else None

    @property
    def has_tracked_costs(self) -> bool:
        return any_tracked(*self.data, *self.reference, self.parameters)

    def detached(self, *others: Any) -> tuple[Any, ...]:
        """These inputs and `others` without gradients."""
        return map_arrays(detach, (self, *others))

    def viewed(self, *others: Any) -> tuple[Any, ...]:
        """The same, as NumPy views if they are in host memory."""
        fixed = self.detached(*others)
        parameters = None if self.parameters is None else detach(self.parameters)
        return map_arrays(to_host, fixed) if has_host_view((fixed, parameters)) else fixed


def matrix_inputs(a: Any, b: Any, M: Any, histograms: bool = False) -> Inputs:
    M = check_costs(M, common_array(M=M, a=a, b=b))
    weights = check_weights(a, b, tuple(M.shape), M, histograms)
    several = M.ndim == 3 or weights[1].shape[0] > 1 or _dimensions(b) == 2
    return Inputs((M,), *weights, batched=several)


def _dimensions(x: Any) -> int:
    return x.ndim if hasattr(x, "ndim") else np.ndim(x)


def point_inputs(
    X_a: Any, X_b: Any, a: Any, b: Any, metric: Any, p: float = 2, w: Any = None
) -> Inputs:
    common = common_array(X_a=X_a, X_b=X_b, a=a, b=b, sparse=("X_a", "X_b"))
    clouds = check_points(common, batches=True, finite=False, X_a=X_a, X_b=X_b)
    first = clouds[0]
    like = np.empty(0, first.dtype) if is_distributed(first) or is_scipy_sparse(first) else first
    metric = check_metric(metric, first)
    weights = check_weights(a, b, (*first.shape[:-1], clouds[1].shape[-2]), like)
    sides = zip(("X_a", "X_b"), clouds, weights, (a, b), strict=True)
    clouds = [
        present_points(name, x, None if is_blank(given) else own) for name, x, own, given in sides
    ]
    kind, (X_a, X_b) = with_options(metric, p, w, clouds, like)
    if X_a.ndim == 3:
        size = math.prod(X_a.shape[:-1]) * X_b.shape[1] * namespace(like).finfo(like.dtype).bits / 8
        require_memory(
            size, "A batch of clouds holds its costs, and", "Solve them one at a time.", like
        )
    return Inputs((X_a, X_b), *weights, batched=X_a.ndim == 3, metric=kind)


def check_metric(metric: Any, like: Array) -> MetricLike:
    if is_scipy_sparse(like) and metric not in SPARSE_METRICS:
        raise ValueError(
            f"Sparse points take the metrics {', '.join(map(repr, SPARSE_METRICS))}. For "
            f"{metric!r}, make them dense with toarray()."
        )
    if callable(metric):
        return metric
    check_choice("metric", metric, PORTABLE_METRICS + SCIPY_METRICS)
    if metric in SCIPY_METRICS and not (is_numpy(like) or is_distributed(like)):
        raise ValueError(
            f"metric={metric!r} comes from SciPy and needs NumPy arrays. For {library(like)}"
            f" give a callable, or choose from {', '.join(map(repr, PORTABLE_METRICS))}."
        )
    return "hamming" if metric == "matching" else metric


def with_options(
    metric: MetricLike, p: float, w: Any, clouds: Sequence[Array], like: Array
) -> tuple[MetricKind, Sequence[Array]]:
    """The metric and the clouds that give the costs of :func:`ot.dist` with `p` and `w`."""
    p = math.inf if p == math.inf else check_positive("p", p)
    if p != 2 and (metric != "minkowski" or is_scipy_sparse(clouds[0])):
        raise ValueError(
            f'p={p:g} is for metric="minkowski" on dense points. Leave p out, or give that metric.'
        )
    kind: MetricKind = metric
    if metric == "minkowski":
        kind = {1: "cityblock", 2: "euclidean", math.inf: "chebyshev"}.get(p, p)
    if w is None:
        return kind, clouds
    w, d = convert(as_numbers("w", w), like), clouds[0].shape[-1]
    if tuple(w.shape) != (d,) or any_concrete(~((w >= 0) & (w < math.inf))):
        raise ValueError(
            f"w must be {d} finite weights that are not negative, one for each column."
        )
    if kind in ("correlation", *SCIPY_METRICS) and kind != "jensenshannon" and is_numpy(like):
        return partial(cdist, metric=kind, w=w), clouds
    exponents: dict[Any, float] = {
        "sqeuclidean": 0.5,
        "euclidean": 0.5,
        "cosine": 0.5,
        "cityblock": 1,
        "chebyshev": 0,
    }
    if kind not in exponents and not isinstance(kind, float):
        raise ValueError(f"metric={metric!r} takes no w here. Scale the columns yourself.")
    scale = power(w, exponents.get(kind, 1 / p))
    return kind, [x @ diags_array(scale) if is_scipy_sparse(x) else x * scale for x in clouds]


def fitted_metric(
    kind: MetricKind, clouds: Sequence[Array], counted: Vectors = (), like: Array | None = None
) -> Metric:
    """With `like`, a callable gets its blocks in that library, and its costs carry no gradient."""
    if callable(kind):
        tracked = like is None and is_tracked(probe(kind, clouds))
        return Metric(partial(_checked_call, kind, like), has_parameters=tracked)
    try:
        return fit_metric(kind, clouds, counted)
    except SingularCovarianceError:
        raise ValueError(
            'metric="mahalanobis" needs a covariance that can be inverted. Drop constant or '
            'dependent columns, or use metric="seuclidean".'
        ) from None


def probe(function: Callable[..., Any], clouds: Sequence[Array]) -> Any:
    """A few costs of fixed points, which show whether `function` has parameters of its own."""
    if library(clouds[0]) not in ("Torch", "JAX"):
        return None
    left, right = (detach(x if x.ndim == 2 else x[0, ...])[:2, :] for x in (clouds[0], clouds[-1]))
    return function(left, right)


def read_points(kind: MetricLike, X_a: Array, X_b: Array) -> FullGeometry:
    return geometry_of_points(fitted_metric(kind, (X_a, X_b)), X_a, X_b)


def _checked_call(
    function: Callable[..., Any], like: Array | None, left: Array, right: Array
) -> Array:
    blocks = (x if like is None else convert(x, like) for x in (left, right))
    costs = function(*blocks)
    costs = convert(costs if like is None else detach(costs), left)
    expected = left.shape[0], right.shape[0]
    if tuple(costs.shape) != expected:
        raise ValueError(
            f"metric returned shape {tuple(costs.shape)} for blocks of {expected[0]} and "
            f"{expected[1]} points. It takes two blocks and must return a cost for each pair."
        )
    return costs
