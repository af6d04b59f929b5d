"""The debiased loss between the points that are kept."""

from dataclasses import replace
from typing import Any

from .._backend.dispatch import Array
from .._backend.ops import normalized, total
from .._backend.transforms import detach, uncompiled
from .._geometry.base import COLUMNS, ROWS
from .._geometry.metrics import MetricLike
from .._rejection.verdicts import without
from .inputs import point_inputs
from .outcome import Outcome
from .settings import SOLVE_NAMES, Gradient, Method, Share, Side, check_settings


@uncompiled
def divergence(
    X_a: Any,
    X_b: Any,
    a: Any = None,
    b: Any = None,
    metric: MetricLike = "sqeuclidean",
    reg: float | None = None,
    *,
    beta: float = 1.2,
    outlier_cost: float | None = None,
    method: Method | None = "refit",
    max_iter: int | None = None,
    tol: float | None = 1e-4,
    potentials_init: tuple[Any, Any] | None = None,
    grad: Gradient = "autodiff",
    verbose: bool = False,
    trusted: Side | None = None,
    contamination: Share | None = None,
    max_contamination: Share | None = None,
    p: float = 2,
    w: Any = None,
) -> Any:
    r"""The value of :func:`solve_sample`, less the bias that the regularization adds to it.

    .. math::
        D(a, b) = W(a, b) - \tfrac12 W(a, a) - \tfrac12 W(b, b)

    All three terms are converged values at one `reg`, between the points that `method` keeps. So
    the divergence of a sample from itself is 0 at any `reg`, and a model that is trained at a
    large `reg` does not shrink towards its mean.

    Parameters
    ----------
    X_a, X_b, a, b, metric, reg, beta, outlier_cost, method, max_iter, tol, potentials_init
        As in :func:`solve_sample`.
    grad, verbose, trusted, contamination, max_contamination, p, w
        As in :func:`solve_sample`.

    Returns
    -------
    scalar, or array of shape (B,)
        In the library, on the device and in the precision of the points.

    Examples
    --------
    >>> import numpy as np
    >>> import ot_beta
    >>> X = np.random.default_rng(0).normal(size=(50, 2))
    >>> print(f"{ot_beta.solve_sample(X, X, reg=5).value:.1f}")
    0.9
    >>> print(f"{abs(ot_beta.divergence(X, X, reg=5)):.6f}")
    0.000000
    """
    settings = check_settings(
        SOLVE_NAMES,
        method=method or "refit",
        beta=beta,
        reg=reg,
        outlier_cost=outlier_cost,
        iterations=max_iter,
        tolerance=tol,
        grad=grad,
        warm=potentials_init is not None,
        trusted=trusted,
        contamination=contamination,
        max_contamination=max_contamination,
    )
    across = Outcome(point_inputs(X_a, X_b, a, b, metric, p, w), settings, potentials_init, verbose)
    inputs, solution = across.inputs, across.solution
    is_coupling = solution.schedule is None and method != "partial" and contamination is None
    plain = settings._replace(
        method="converged",
        reg=settings.reg if settings.is_exact or reg is not None else across.adopt(solution.reg),
        iterations=settings.iterations if solution.schedule is None else None,
        outlier_cost=None,
        trusted=None,
        contamination=None,
        max_contamination=None,
    )
    if solution.schedule is None and not is_coupling:
        kept = across.tracked_marginals()  # How much of each point moves depends on the points.
    else:
        kept = without((inputs.a, inputs.b), [across.adopt(x) for x in solution.rejection.outliers])
    kept = normalized(kept[ROWS]) * total(inputs.a), normalized(kept[COLUMNS]) * total(inputs.a)

    def value(first: int, second: int) -> Array:
        clouds = inputs.data[first], inputs.data[second]
        reference = inputs.data if inputs.counted else ()
        between = replace(inputs, data=clouds, a=kept[first], b=kept[second], reference=reference)
        # A sample's potentials against itself are symmetric, and near 0.
        start = [0 * detach(kept[first])] * 2 if first == second and reg is None else None
        return Outcome(between, plain, start, verbose).value()

    if settings.is_exact and settings.contamination is not None:
        # Such a plan is optimal between its own marginals, and its value has the right gradient.
        cross = across.value() / (settings.plan_scale * (1 - max(settings.contamination)))
    else:
        cross = across.value() if is_coupling else value(ROWS, COLUMNS)
    return cross - (value(ROWS, ROWS) + value(COLUMNS, COLUMNS)) / 2
