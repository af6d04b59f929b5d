"""Choose an early stop's settings: `outlier_cost` from clean data, and the count that it allows."""

import math
import numbers
from typing import Any

import numpy as np

from .._backend.dispatch import Array, namespace, rounding
from .._backend.ops import ignore_fp_errors, rows_of, total
from .._backend.ordering import sort
from .._backend.random import random_generator
from .._backend.transforms import detach
from .._engine.cost_checks import least_costs
from .._engine.errors import warn
from .._geometry.base import ROWS
from .._geometry.from_points import read_points
from .._geometry.metrics import MetricLike
from .._solvers.early_stop import allowed_count
from .._solvers.problem import beta_regularizer, make_problem
from .inputs import check_metric
from .settings import check_beta, check_percentile, check_positive
from .validate import as_numbers, check_side, read_clouds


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
    (X,) = read_clouds({"X": X}, metric)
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


def iteration_budget(a: Any, b: Any, reg: float, beta: float, outlier_cost: float) -> int:
    r"""The most iterations after which no cost of `outlier_cost` or more carries mass.

    This is Proposition 1 of Nakamura, Bao and Sugiyama (2022): the largest :math:`T` with

    .. math::
        z > \frac{\lambda}{\beta - 1}
            \left(1 + T \left(\max_i a_i^{\beta - 1} + \max_j b_j^{\beta - 1}\right)\right)

    for weights that sum to 1 and costs that are not negative.

    Parameters
    ----------
    a, b : array-like or int
        Each side's weights, or its number of equally weighted points.
    reg : float
        The regularization :math:`\lambda`.
    beta : float
        The exponent :math:`\beta > 1`.
    outlier_cost : float
        The cost :math:`z`.

    Returns
    -------
    int
        The count, which is 0 if `reg` is too large for even one iteration.

    Examples
    --------
    >>> from ot_beta import iteration_budget
    >>> iteration_budget(4000, 4000, reg=2, beta=1.2, outlier_cost=50)
    10
    """
    regularizer = beta_regularizer(check_beta(beta))
    (share_a, rounding_a), (share_b, rounding_b) = _heaviest("a", a), _heaviest("b", b)
    problem = make_problem(regularizer, np.array([[share_a]]), np.array([[share_b]]))
    eps = check_positive("reg", reg) / regularizer.q
    cost = check_positive("outlier_cost", outlier_cost)
    return int(allowed_count(problem, eps, cost, max(rounding_a, rounding_b))[0, 0])


def _heaviest(name: str, side: Any) -> tuple[float, float]:
    """The largest share of a side's weight, and the precision that it is known to."""
    if isinstance(side, numbers.Integral) and int(side) >= 1:
        return 1 / int(side), math.ulp(1.0)
    weights = None if side is None else as_numbers(name, side)
    if weights is None or weights.ndim != 1 or weights.shape[0] == 0:
        raise ValueError(f"{name} must be a vector of weights or a number of points, not {side!r}.")
    weights = detach(check_side(name, weights, (), weights.shape[0]))
    return float(namespace(weights).max(weights / total(weights))), rounding(weights)


def halves(count: int, overlap: bool, random_state: Any) -> tuple[Array, Array]:
    generator = random_generator(random_state)
    first = generator.permutation(count)
    second = generator.permutation(count) if overlap else first
    return np.sort(first[: count // 2]), np.sort(second[count // 2 :])


def percentile_of(costs: Array, percentile: float) -> float:
    """Interpolated as NumPy's is, but with no NaN from infinite costs."""
    m, ordered = costs.shape[1], sort(costs)
    rank, share = divmod((m - 1) * percentile / 100, 1)
    low, high = (float(ordered[0, min(int(rank) + k, m - 1)]) for k in (0, 1))
    return low + share * (high - low) if share and high > low else low
