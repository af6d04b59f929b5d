"""Choose `outlier_cost` from data that is known to be clean."""

from typing import Any

import numpy as np

from . import _arrays as arrays
from ._arrays import Array, gather
from ._costs import read_points
from ._errors import warn
from ._metrics import MetricLike
from ._settings import check_percentile, lists_keywords
from ._tiles import Tiled
from ._validate import check_metric, check_points, common_array, least_costs


@lists_keywords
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
        Clean points, as a NumPy, Torch, JAX or Dask array.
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
    (X,) = check_points(common_array(X=X), X=X)
    metric = check_metric(metric, X)
    X = arrays.detach(X)
    clouds = (rows_of(X, half) for half in halves(X.shape[0], overlap, random_state))
    with arrays.quietly():
        return nearest_percentile(read_points(metric, *clouds), percentile)


def random_generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    return np.random.default_rng(random_state)


def halves(count: int, overlap: bool, random_state: Any) -> tuple[Array, Array]:
    if count < 2:
        raise ValueError("X must have at least 2 points to be split in halves, but has 1 sample.")
    generator = random_generator(random_state)
    first = generator.permutation(count)
    second = generator.permutation(count) if overlap else first
    return np.sort(first[: count // 2]), np.sort(second[count // 2 :])


def rows_of(X: Array, indices: Array) -> Array:
    if arrays.is_distributed(X):
        return X[indices]
    return gather(X, arrays.convert(indices, X, keep_dtype=True))


def nearest_percentile(source: Tiled, percentile: float) -> float:
    """A percentile of the rows' least costs, interpolated as NumPy's is."""
    m, ordered = source.shape[1], arrays.sort(least_costs(source)[0])
    rank, share = divmod((m - 1) * percentile / 100, 1)
    low, high = (float(ordered[0, min(int(rank) + k, m - 1)]) for k in (0, 1))
    cost = low + share * (high - low) if share and high > low else low
    if cost == 0:
        warn(
            f"The calibrated cost is 0, since {percentile:g}% of the points have a duplicate in "
            f"the other half. Raise percentile, or drop the duplicates."
        )
    return cost
