"""A checked problem, and the geometry that it calls for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend.dispatch import Array, namespace
from .._geometry.base import FullGeometry
from .._geometry.dense import DenseCost
from .._geometry.from_points import geometry_of_points
from .._geometry.metrics import MetricLike
from .metric import fitted_metric
from .validate import check_costs, common_array
from .weights import check_weights


@dataclass(frozen=True)
class Inputs:
    """A checked problem: a cost matrix, or two clouds and a `metric`."""

    data: tuple[Array, ...]
    a: Array
    b: Array
    batched: bool = False
    metric: MetricLike | None = None

    def read(self, like: Array | None = None) -> FullGeometry:
        """A callable metric gets its blocks in the library of `like`, if that is given."""
        if self.metric is not None:
            return geometry_of_points(fitted_metric(self.metric, *self.data, like=like), *self.data)
        (M,) = self.data
        shape = (self.a.shape[0], *M.shape[-2:])
        M = M[None, :, :] if M.ndim == 2 else M
        return DenseCost(M if tuple(M.shape) == shape else namespace(M).broadcast_to(M, shape))


def matrix_inputs(a: Any, b: Any, M: Any, histograms: bool = False) -> Inputs:
    M = check_costs(M, common_array(M=M, a=a, b=b))
    weights = check_weights(a, b, tuple(M.shape), M, histograms)
    several = M.ndim == 3 or weights[1].shape[0] > 1 or _dimensions(b) == 2
    return Inputs((M,), *weights, batched=several)


def _dimensions(x: Any) -> int:
    return x.ndim if hasattr(x, "ndim") else np.ndim(x)
