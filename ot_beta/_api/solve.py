"""`solve` and `solve_sample`, which stand beside `ot.solve` and `ot.solve_sample`."""

from typing import TYPE_CHECKING, Any

from .._backend.transforms import uncompiled
from .._engine.placement import Solved
from .._engine.settings import Gradient, Method, Penalty, Reg, Share, Side
from .._geometry.metrics import MetricLike
from .inputs import matrix_inputs, point_inputs
from .report import run
from .settings import check_settings

if TYPE_CHECKING:
    from .result import BetaOTResult


@uncompiled
def solve(
    M: Any,
    a: Any = None,
    b: Any = None,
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
    unbalanced: Penalty = None,
    unbalanced_type: str = "KL",
) -> "BetaOTResult":
    """Outlier-robust transport for a cost matrix, in the style of :func:`ot.solve`.

    Parameters
    ----------
    M, a, b, beta, outlier_cost, verbose, trusted, contamination, max_contamination
        As in :func:`beta_ot`.
    reg : float or "auto", optional
        None is exact transport, as in POT, while that is the fastest route: for up to 2²⁰
        pairs, or for points on a line. Beyond that it is ``"auto"``, the smooth plan of
        :func:`beta_ot`, within 2% of exact. 0 is exact at any size. ``log["reg"]`` is 0 if the plan
        is exact. Such a plan has no gradient, though its value has.
    method : {"refit", "refit_exact", "partial", "early_stop", "converged"}, default "refit"
        As in :func:`beta_ot`, but here None and the default are the refit whatever else is given.
    max_iter, tol, potentials_init
        What :func:`beta_ot` calls `numItermax`, `stopThr` and `warmstart`. None is the default.
        They are for the smooth solvers, and an exact route ignores them.
    grad : {"autodiff", "envelope", "detach"}, default "autodiff"
        As in :func:`beta_ot2`.
    unbalanced : float, (float, float) or "auto", optional
        Soft marginals. Each side pays this many times the KL divergence of its marginal from its
        weights, and the totals may differ. Omitted weights sum to 1. In a pair, ``inf`` keeps that
        marginal exact. ``"auto"``, alone or in a pair, is 0.3 times the balanced value for a unit
        of mass, and ``log["unbalanced"]`` has it. The outliers are rejected first, and the kept
        weights keep their side's total. With no `reg`, the value is within 2% of the
        unregularized one.
    unbalanced_type : {"KL"}, default "KL"
        The divergence, of which there is only POT's default.

    Returns
    -------
    BetaOTResult
        The value, the outliers and, on request, the plan.

    Examples
    --------
    >>> import numpy as np
    >>> import ot_beta
    >>> x, y = np.array([0.0, 1.0, 2.0]), np.array([3.0, 4.0, 5.0, 90.0])
    >>> ot_beta.solve((x[:, None] - y) ** 2).outliers_b
    array([False, False, False,  True])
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
        unbalanced=unbalanced,
        unbalanced_type=unbalanced_type,
    )
    return _result(
        run(matrix_inputs(a, b, M, settings=settings), settings, potentials_init, verbose)
    )


@uncompiled
def solve_sample(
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
    unbalanced: Penalty = None,
    unbalanced_type: str = "KL",
    p: float = 2,
    w: Any = None,
) -> "BetaOTResult":
    """Outlier-robust transport between two point clouds, in the style of :func:`ot.solve_sample`.

    Costs are computed a tile at a time, so memory grows with m + n. In up to four dimensions,
    a tree finds the Euclidean costs that matter without visiting the others.

    Parameters
    ----------
    X_a, X_b : array-like of shapes (m, d) and (n, d)
        The points, as NumPy, Torch, JAX or Dask arrays, tables or SciPy sparse
        matrices. A vector is so many points on a line. An array of shape (B, m, d) is a batch of
        clouds, whose costs are all held; the other side may be one cloud that all share.
    a, b : array-like of shapes (m,) and (n,), optional
        Their weights, by default uniform. A batch may have a row for each, with 0 for padding.
    metric : str or callable, default "sqeuclidean"
        A name that :func:`ot.dist` takes, or a function from two blocks of points to their matrix
        of costs. "sqeuclidean", "euclidean", "minkowski", "seuclidean", "mahalanobis", "cosine",
        "correlation", "cityblock" and "chebyshev" work on every backend; SciPy's others need NumPy
        or Dask. "seuclidean" and "mahalanobis" take their scale from the points that are kept.
    reg, beta, outlier_cost, method, max_iter, tol, potentials_init, grad, verbose, trusted
        As in :func:`solve`.
    contamination, max_contamination, unbalanced, unbalanced_type
        As in :func:`solve`.
    p : float, default 2
        The exponent of the metric "minkowski".
    w : array-like of shape (d,), optional
        A weight for each column, as in :func:`scipy.spatial.distance.cdist`.

    Returns
    -------
    BetaOTResult
        The value, the outliers and, on request, the plan.

    Examples
    --------
    >>> import ot_beta
    >>> result = ot_beta.solve_sample([0, 1, 2], [3, 4, 5, 90])
    >>> round(float(result.value))
    9
    >>> result.outliers_b
    array([False, False, False,  True])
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
        unbalanced=unbalanced,
        unbalanced_type=unbalanced_type,
    )
    inputs = point_inputs(X_a, X_b, a, b, metric, p, w, settings=settings)
    return _result(run(inputs, settings, potentials_init, verbose))


def _result(solved: Solved) -> "BetaOTResult":
    from .result import BetaOTResult  # It imports POT, which imports every backend that it finds.

    return BetaOTResult(solved)
