"""
Outlier-robust optimal transport by beta-potential regularization
"""

# License: MIT License

import math
import warnings
from abc import ABC, abstractmethod  # noqa: F401
from collections.abc import Callable
from functools import partial  # noqa: F401
from typing import Any, NamedTuple, TypeAlias, TypeVar  # noqa: F401

from ot.backend import get_backend
from ot.utils import list_to_array

from ot_beta._bound import MOST_ITERATIONS, allowed_count, sealed
from ot_beta._converge import DEFAULT_MAX_ITERATIONS, Goal, converge, touching, width_for
from ot_beta._iterate import absent, early_stop, make_problem
from ot_beta._potential import COLUMNS, ROWS, Duals, beta_potential, power, weighted_total
from ot_beta._reader import Reader

__all__ = ["beta_ot", "beta_ot2"]


def at_least(x: Any, floor: float) -> Any:
    return get_backend(x).maximum(x, floor)


def at_most(x: Any, ceiling: float) -> Any:
    return get_backend(x).minimum(x, ceiling)


def possible(flags: Any) -> bool:
    return bool(flags.any())


def repeat(body: Callable[..., Any], state: Any, count: int) -> Any:
    for index in range(count):
        state = body(index, state)
    return state


def repeat_while(running: Callable[..., Any], body: Callable[..., Any], state: Any) -> Any:
    while possible(running(state)):
        state = body(state)
    return state


# The solver goes here.


class Matrix(Reader):
    """Reads costs of shape (1, m, n), all at once."""

    def __init__(self, costs: Any) -> None:
        self.costs = costs
        self.nx = get_backend(costs)

    def heights(self, duals: Duals) -> Any:
        u, v, width = duals
        return at_least(u[:, :, None] - self.costs + v[:, None, :], 0.0) / width

    def fold(
        self, kernel: Any, outputs: Any, duals: Duals, rows: Any = (), columns: Any = ()
    ) -> Any:
        terms = zip(kernel(self.heights(duals), self.costs), outputs, strict=True)
        return tuple(getattr(self.nx, name)(x, axis=2 - side) for x, (name, side) in terms)

    def nearest(self, potential: Any, side: int) -> Any:
        other = potential[:, None, :] if side == ROWS else potential[:, :, None]
        return self.nx.min(self.costs - other, axis=2 - side)


def beta_ot(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    beta: float = 1.2,
    numItermax: int | None = None,
    outlier_cost: float | None = None,
    method: str = "early_stop",
    stopThr: float = 1e-4,
    log: bool = False,
    warn: bool = True,
) -> Any:
    r"""Solve the beta-potential regularized optimal transport problem and return the plan

    .. math::
        \min_{\gamma \geq 0} \quad \langle \gamma, \mathbf{M} \rangle_F +
        \frac{\mathrm{reg}}{\beta (\beta - 1)} \sum_{i,j} (\gamma_{i,j}^\beta - \beta \gamma_{i,j})

        s.t. \ \gamma \mathbf{1} = \mathbf{a}, \quad \gamma^T \mathbf{1} = \mathbf{b}

    Stopped early, as in Algorithm 1 of [1], the solver sends no mass to far-away points, and meets
    the marginals only roughly.

    Parameters
    ----------
    a : array-like, shape (dim_a,)
        Source weights (uniform if empty)
    b : array-like, shape (dim_b,)
        Target weights (uniform if empty), with the same sum
    M : array-like, shape (dim_a, dim_b)
        Cost matrix
    reg : float
        Regularization term > 0
    beta : float, optional
        Exponent of the potential > 1
    numItermax : int, optional
        Max number of iterations
    outlier_cost : float, optional
        An early stop ends before any cost this large can carry mass. It needs this or `numItermax`
    method : str, optional
        'early_stop', or 'converged' for a true coupling, which is not robust
    stopThr : float, optional
        Stop threshold of the converged solver, on the L1 error of the marginals
    log : bool, optional
        Record log if True
    warn : bool, optional
        Warn if the converged solver does not converge

    Returns
    -------
    gamma : array-like, shape (dim_a, dim_b)
        Transport plan
    log : dict
        Log dictionary, returned only if `log` is True

    Examples
    --------
    >>> from ot.beta import beta_ot
    >>> M = [[0.0, 1.0, 50.0], [1.0, 0.0, 50.0]]
    >>> beta_ot([], [], M, 0.1, outlier_cost=20).sum(axis=0).round(2)
    array([0.33, 0.33, 0.  ])

    References
    ----------
    [1] Nakamura, S., Bao, H., & Sugiyama, M. (2022). Robust computation of optimal transport by
    beta-potential regularization. Asian Conference on Machine Learning, PMLR 189.
    """
    if not (reg > 0 and beta > 1):
        raise ValueError("reg must be greater than 0, and beta greater than 1")
    if method not in ("early_stop", "converged"):
        raise ValueError(f"Unknown method '{method}'. Use 'early_stop' or 'converged'")
    M = list_to_array(M)
    nx = get_backend(M)
    a, b = (
        nx.full((size,), 1 / size, type_as=M) if len(x) == 0 else list_to_array(x, nx=nx)
        for x, size in zip((a, b), M.shape, strict=True)
    )
    problem = make_problem(beta_potential(beta), (a / nx.sum(a))[None], (b / nx.sum(b))[None])
    reader = Matrix(M[None])
    width = nx.full((1, 1), reg / (beta - 1), type_as=M)
    nearest = reader.nearest(absent(problem.b.weights), ROWS) - absent(problem.a.weights)
    lowest = at_most(nx.min(nearest, axis=1, keepdims=True), 0.0)
    rounding = 2.0**-23 if nx.bitsize(M) == 32 else 2.0**-52

    if method == "early_stop":
        count = _early_count(problem, width, lowest, numItermax, outlier_cost, rounding)
        counts, errors = nx.full((1, 1), count, type_as=M), []
        duals = early_stop(reader, problem, lowest, width, counts, count)
        if outlier_cost is not None:
            duals = sealed(duals, 0 * width + outlier_cost, problem, counts, rounding)
    else:
        if outlier_cost is not None:
            raise ValueError("method='converged' sends mass to all points: omit outlier_cost")
        allowed = nx.where(M < math.inf, M, lowest) - lowest
        mean_cost = weighted_total(problem.a.weights, nx.dot(allowed, problem.b.weights[0])[None])
        mean_cost = nx.maximum(mean_cost, rounding * width)
        start = nx.maximum(width_for(problem, mean_cost), width)
        u = nx.where(problem.a.weights > 0, nearest, -math.inf)
        duals = touching(problem, u, reader.nearest(u, COLUMNS), start)
        limit = numItermax or DEFAULT_MAX_ITERATIONS
        goal = Goal(width, stopThr, limit, lowest, mean_cost, mean_cost, rounding)
        run, errors = converge(reader, problem, duals, goal)
        duals, count, errors = run.duals, int(run.iterations[0, 0]), [*errors, run.error]
        if warn and possible(run.running):
            warnings.warn("beta_ot did not converge: raise numItermax or reg", stacklevel=2)

    plan = nx.sum(a) * power(reader.heights(duals), problem.potential.p)[0]
    if not log:
        return plan
    potentials = (duals.u - duals.width)[0], duals.v[0]
    return plan, {"niter": count, "err": [x[0, 0] for x in errors], "potentials": potentials}


def _early_count(
    problem: Any,
    width: Any,
    lowest: Any,
    limit: int | None,
    outlier_cost: float | None,
    rounding: float,
) -> int:
    if outlier_cost is None:
        if limit is None:
            raise ValueError("An early stop needs numItermax or outlier_cost")
        return limit
    count = int(allowed_count(problem, width, outlier_cost - lowest, rounding)[0, 0])
    if count == 0 or (limit is None and count > MOST_ITERATIONS):
        raise ValueError(f"reg and outlier_cost allow {count} iterations: change reg")
    return min(count, limit or count)


def beta_ot2(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    beta: float = 1.2,
    numItermax: int | None = None,
    log: bool = False,
    **kwargs: Any,
) -> Any:
    r"""Return the cost :math:`\langle \gamma, \mathbf{M} \rangle_F` of the plan of :func:`beta_ot`

    The arguments are those of :func:`beta_ot`. The log is returned too if `log` is True.
    """
    M = list_to_array(M)
    nx = get_backend(M)
    plan, record = beta_ot(a, b, M, reg, beta, numItermax, log=True, **kwargs)
    value = nx.sum(plan * nx.where(plan > 0, M, 0.0))
    return (value, record) if log else value
