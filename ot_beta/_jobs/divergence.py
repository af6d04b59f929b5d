"""The debiased loss between the points that are kept."""

from typing import Any

from .._api.inputs import point_inputs
from .._api.report import number_of, run
from .._api.settings import check_settings
from .._backend.dispatch import Array
from .._backend.ops import normalized, total
from .._backend.transforms import detach, uncompiled
from .._engine import tracked_marginals, tracked_problem, value_of
from .._engine.settings import Gradient, Method, Reg, Share, Side
from .._geometry.base import COLUMNS, ROWS
from .._geometry.metrics import PORTABLE_METRICS, MetricLike
from .._solvers.solution import EarlyStopPlan, ExactPlan


@uncompiled
def divergence(
    X_a: Any,
    X_b: Any,
    a: Any = None,
    b: Any = None,
    metric: MetricLike = "sqeuclidean",
    reg: Reg = None,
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
    large `reg` does not shrink towards its mean. An exact value has no such bias.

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
        method=method,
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
    inputs = point_inputs(X_a, X_b, a, b, metric, p, w, settings=settings)
    across = run(inputs, settings, potentials_init, verbose)
    inputs, solution = across.inputs, across.solution
    stopped_early, is_exact = (isinstance(solution.plan, x) for x in (EarlyStopPlan, ExactPlan))
    if settings.is_partial:
        kept = tracked_marginals(across)  # How much of each point moves depends on the points.
    else:
        kept = across.for_caller(across.selection).kept(inputs.a, inputs.b)
    kept = normalized(kept[ROWS]) * total(inputs.a), normalized(kept[COLUMNS]) * total(inputs.a)
    plain = settings._replace(
        method="converged",
        exact="always" if is_exact else "never",
        reg=settings.reg
        if is_exact or settings.reg is not None
        else across.for_caller(solution.reg),
        iterations=None if stopped_early or is_exact else settings.iterations,
        outlier_cost=None,
        trusted=None,
        contamination=None,
        max_contamination=None,
    )

    def value(first: int, second: int) -> Array:
        if first == second and is_exact and inputs.metric in PORTABLE_METRICS:
            return 0.0  # Each point stays where it is.
        between = inputs._replace(
            data=(inputs.data[first], inputs.data[second]),
            a=kept[first],
            b=kept[second],
            reference=inputs.data if inputs.counted else (),
            located=inputs.located and (inputs.located[first], inputs.located[second]),
        )
        # A sample's potentials against itself are symmetric, and near 0.
        start = [0 * detach(kept[first])] * 2 if first == second and settings.reg is None else None
        return value_of(run(between, plain, start, verbose))

    if is_exact and settings.contamination is not None and settings.is_partial:
        # Such a plan is optimal between its own marginals, and its value has the right gradient.
        cross = value_of(across) / across.for_caller(
            settings.plan_scale * tracked_problem(across).mass
        )
    else:
        cross = value(ROWS, COLUMNS) if stopped_early or settings.is_partial else value_of(across)
    return number_of(across, cross - (value(ROWS, ROWS) + value(COLUMNS, COLUMNS)) / 2)
