"""A checked problem, and the geometry that it calls for."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._backend.autodiff import detach
from .._backend.conversion import can_lend, to_host
from .._backend.dispatch import (
    Array,
    any_tracked,
    is_distributed,
    is_scipy_sparse,
    is_tracked,
    namespace,
)
from .._backend.pytrees import map_arrays
from .._geometry.base import FullGeometry, Vectors
from .._geometry.dense import DenseCost
from .._geometry.from_points import geometry_of_points
from .._geometry.metrics import MetricKind
from .errors import require_memory
from .metric import check_metric, fitted_metric, probe, with_options
from .validate import check_costs, check_points, common_array
from .weights import check_weights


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

    def lent(self, *others: Any) -> tuple[Any, ...]:
        """The same, as NumPy arrays if that copies nothing."""
        fixed = self.detached(*others)
        parameters = None if self.parameters is None else detach(self.parameters)
        return map_arrays(to_host, fixed) if can_lend((fixed, parameters)) else fixed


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
    clouds = check_points(common, batches=True, X_a=X_a, X_b=X_b)
    first = clouds[0]
    like = np.empty(0, first.dtype) if is_distributed(first) or is_scipy_sparse(first) else first
    kind, (X_a, X_b) = with_options(check_metric(metric, first), p, w, clouds, like)
    weights = check_weights(a, b, (*X_a.shape[:-1], X_b.shape[-2]), like)
    if X_a.ndim == 3:
        size = math.prod(X_a.shape[:-1]) * X_b.shape[1] * namespace(like).finfo(like.dtype).bits / 8
        require_memory(
            size, "A batch of clouds holds its costs, and", "Solve them one at a time.", like
        )
    return Inputs((X_a, X_b), *weights, batched=X_a.ndim == 3, metric=kind)
