"""Proposition 1, as a public function."""

import math
import numbers
from typing import Any

import numpy as np

from .._backend.autodiff import detach
from .._backend.dispatch import namespace, rounding
from .._backend.ops import total
from .._solvers.bound import allowed_count
from .._solvers.problem import make_problem
from .._solvers.regularizer import beta_regularizer
from .settings import check_beta, check_positive
from .validate import as_numbers
from .weights import check_side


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
