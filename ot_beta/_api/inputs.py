"""Check a whole problem: its costs or its points and metric, and its weights."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import diags_array
from scipy.spatial.distance import cdist

from .._backend.conversion import convert
from .._backend.dispatch import (
    Array,
    any_needs_gradient,
    any_set,
    is_distributed,
    is_numpy,
    is_scipy_sparse,
    library,
    may_be_set,
    namespace,
    needs_gradient,
)
from .._backend.ops import as_counts, power, total
from .._backend.transforms import detach
from .._engine.errors import require_memory
from .._engine.inputs import Inputs
from .._engine.settings import Settings
from .._geometry.base import Vectors
from .._geometry.clouds import SPARSE_METRICS
from .._geometry.metrics import (
    PORTABLE_METRICS,
    SCIPY_METRICS,
    MetricKind,
    MetricLike,
)
from .._solvers.problem import Pair
from .settings import check_choice, check_positive
from .validate import (
    as_numbers,
    check_costs,
    check_points,
    check_weights,
    common_array,
    is_blank,
    present_points,
    shift_free,
)

_PLAIN = Settings()


def matrix_inputs(
    a: Any, b: Any, M: Any, histograms: bool = False, settings: Settings = _PLAIN
) -> Inputs:
    M = check_costs(M, common_array(M=M, a=a, b=b))
    weights = check_weights(a, b, tuple(M.shape), M, histograms, settings)
    a_and_b, given = _with_placeholders(weights, settings)
    return Inputs((M,), *a_and_b, batched=M.ndim == 3 or _has_stack(a, b), given=given)


def _has_stack(*weights: Any) -> bool:
    return any((x.ndim if hasattr(x, "ndim") else np.ndim(x)) == 2 for x in weights)


def _has_no_mass(a: Array, b: Array) -> Array:
    return (total(detach(a)) == 0) | (total(detach(b)) == 0)


def _with_placeholders(weights: Pair, settings: Settings) -> tuple[Pair, Vectors]:
    """The weights with 1 in each problem that has nothing to move; and if so, as they were."""
    if not settings.takes_unequal_totals or not may_be_set(is_empty := _has_no_mass(*weights)):
        return weights, ()
    for name, w, is_soft in zip("ab", weights, settings.soft_sides, strict=True):
        if settings.unbalanced and not is_soft and any_set(is_empty & (total(detach(w)) > 0)):
            raise ValueError(
                f"The marginal of {name} is exact, but the other side's weights are all zero. Give "
                f"that side some weight, or {name} a finite penalty in unbalanced."
            )
    xp, (a, b) = namespace(weights[0]), weights
    return (xp.where(is_empty, 1.0, a), xp.where(is_empty, 1.0, b)), weights


def point_inputs(
    X_a: Any,
    X_b: Any,
    a: Any,
    b: Any,
    metric: Any,
    p: float = 2,
    w: Any = None,
    settings: Settings = _PLAIN,
    is_bare: bool = False,
) -> Inputs:
    """A call that `is_bare` takes neither weights nor batches, so no error may point to them."""
    common = common_array(X_a=X_a, X_b=X_b, a=a, b=b, sparse=("X_a", "X_b"))
    given_clouds = shift_free({"X_a": X_a, "X_b": X_b}, metric)
    clouds = check_points(common, batches=not is_bare, finite=is_bare, **given_clouds)
    first = clouds[0]
    like = np.empty(0, first.dtype) if is_distributed(first) or is_scipy_sparse(first) else first
    metric = check_metric(metric, first)
    weights = check_weights(a, b, (*first.shape[:-1], clouds[1].shape[-2]), like, settings=settings)
    if first.ndim == 2 and _has_stack(a, b):
        if is_distributed(first) or is_scipy_sparse(first):
            raise TypeError(
                "A batch of weights cannot go with Dask or sparse points. Loop over it."
            )
        clouds = [namespace(x).broadcast_to(x, (weights[0].shape[0], *x.shape)) for x in clouds]
    weights, unfilled = _with_placeholders(weights, settings)
    if unfilled and not (is_distributed(first) or is_scipy_sparse(first)):
        # The rows of a problem with nothing to move may hold anything.
        is_empty = _has_no_mass(*unfilled)[:, :, None]
        clouds = [
            namespace(x).where(is_empty if x.ndim == 3 else is_empty[0, ...], 1.0, x)
            for x in clouds
        ]
    located: Sequence[Array] = ()
    if any_needs_gradient(*weights):
        finite = [namespace(x).where(namespace(x).isfinite(x), detach(x), 0.0) for x in clouds]
        _, located = with_options(metric, p, w, finite, like)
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
    return Inputs(
        (X_a, X_b),
        *weights,
        batched=X_a.ndim == 3,
        metric=kind,
        located=tuple(located),
        given=unfilled,
    )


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
            f'p={p:g} is for metric="minkowski" on dense points. Leave p out, or give both.'
        )
    kind: MetricKind = metric
    if metric == "minkowski":
        kind = {1: "cityblock", 2: "euclidean", math.inf: "chebyshev"}.get(p, p)
    if w is None:
        return kind, clouds
    w, d = convert(as_numbers("w", w), like), clouds[0].shape[-1]
    if tuple(w.shape) != (d,) or any_set(~((w >= 0) & (w < math.inf))):
        raise ValueError(
            f"w must be {d} finite weights that are not negative, one for each column."
        )
    if kind in ("correlation", *SCIPY_METRICS) and kind != "jensenshannon" and is_numpy(like):
        return functools.partial(cdist, metric=kind, w=w), clouds
    exponents: dict[Any, float] = {
        "sqeuclidean": 0.5,
        "euclidean": 0.5,
        "cosine": 0.5,
        "cityblock": 1,
        "chebyshev": 0,
    }
    if kind not in exponents and not isinstance(kind, float):
        raise ValueError(f"metric={metric!r} takes no w here. Scale the columns yourself.")
    if needs_gradient(w) and kind != "chebyshev":
        # The cost has a slope at a weight of 0, which its root would hide.
        w = w + as_counts(w == 0, w) * float(namespace(w).finfo(w.dtype).smallest_normal) ** 0.8
    scale = power(w, exponents.get(kind, 1 / p))
    return kind, [x @ diags_array(scale) if is_scipy_sparse(x) else x * scale for x in clouds]
