"""Choose `outlier_cost` from data that is known to be clean."""

from typing import Any

from .._backend.autodiff import detach
from .._backend.conversion import convert
from .._backend.dispatch import Array, is_distributed, is_scipy_sparse
from .._backend.ops import gather, ignore_fp_errors
from .._geometry.base import ROWS
from .._geometry.metrics import MetricLike
from .._rejection.calibration import halves, percentile_of
from .cost_checks import least_costs
from .errors import warn
from .metric import check_metric, read_points
from .settings import check_percentile
from .validate import check_points, common_array


def calibrate_outlier_cost(
    X: Any,
    percentile: float = 95.0,
    *,
    overlap: bool = False,
    metric: MetricLike = "sqeuclidean",
    random_state: Any = None,
) -> float:
    """An `outlier_cost` from clean points: how far they lie from their nearest neighbours.

    `X` is split at random into two halves. The result is a percentile of the least cost from each
    point of one half to the other. Costs are computed a tile at a time.

    Parameters
    ----------
    X : array-like of shape (n, d) or (n,)
        Clean points, as a NumPy, Torch, JAX or Dask array, or a SciPy sparse matrix.
    percentile : float, default 95.0
        A higher one keeps more clean points, and more outliers. For a distance, use the default
        with ``trusted="a"``, or 99 if both sides may be polluted.
    overlap : bool, default False
        Draw the halves independently, so that about half of the least costs are 0. The paper's
        figures need this.
    metric : str or callable, default "sqeuclidean"
        As in :func:`solve_sample`.
    random_state : int or numpy.random.Generator, optional
        The seed of the split.

    Returns
    -------
    float
        The cost.

    Examples
    --------
    >>> import numpy as np
    >>> from ot_beta import calibrate_outlier_cost
    >>> calibrate_outlier_cost(np.arange(1000.0), percentile=25, random_state=0)
    1.0
    """
    percentile = check_percentile(percentile)
    (X,) = check_points(common_array(X=X, sparse=("X",)), X=X)
    metric = check_metric(metric, X)
    if X.shape[0] < 2:
        raise ValueError("X must have at least 2 points to be split in halves, but has 1 sample.")
    X = detach(X)
    clouds = (rows_of(X, half) for half in halves(X.shape[0], overlap, random_state))
    with ignore_fp_errors():
        cost = percentile_of(least_costs(read_points(metric, *clouds))[ROWS], percentile)
    if cost == 0:
        warn(
            f"The calibrated cost is 0, since {percentile:g}% of the points have a duplicate in "
            f"the other half. Raise percentile, or drop the duplicates."
        )
    return cost


def rows_of(X: Array, indices: Array) -> Array:
    if is_distributed(X) or is_scipy_sparse(X):
        return X[indices]
    return gather(X, convert(indices, X, keep_dtype=True))
