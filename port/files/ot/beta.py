# -*- coding: utf-8 -*-
"""
Outlier-robust optimal transport by beta-potential regularization
"""

# Author: the ot_beta developers
#
# License: MIT License

import math
import warnings

from .backend import get_backend
from .utils import list_to_array


def beta_ot(
    a,
    b,
    M,
    reg,
    beta=1.2,
    numItermax=None,
    outlier_cost=None,
    contamination=None,
    method=None,
    stopThr=1e-4,
    verbose=False,
    log=False,
    warn=True,
):
    r"""Solve optimal transport regularized by the :math:`\beta`-potential

    The function solves the following optimization problem:

    .. math::
        \gamma = \mathop{\arg \min}_{\gamma \geq 0} \quad
        \langle \gamma, \mathbf{M} \rangle_F
        + \frac{\mathrm{reg}}{\beta (\beta - 1)} \sum_{i,j} \gamma_{ij}^\beta

        s.t. \ \gamma \mathbf{1} = \mathbf{a}, \quad \gamma^T \mathbf{1} = \mathbf{b}

    Unlike an entropic plan, the solution has exact zeros, which two of the methods
    use to leave outliers out:

    - 'early_stop' is Algorithm 1 of :ref:`[BETA] <references-beta-ot>`. It stops before
      any pair that costs `outlier_cost` can carry mass, so the marginals hold only roughly.
    - 'partial' treats the marginals as upper bounds. It moves either the mass that
      costs less than `outlier_cost` to move, or all but the share `contamination`.
    - 'converged' meets both marginals, and is therefore not robust.

    .. note:: This function is backend-compatible and will work on arrays
        from all compatible backends.

    Parameters
    ----------
    a : array-like, shape (dim_a,)
        Sample weights in the source domain (uniform if empty list)
    b : array-like, shape (dim_b,)
        Sample weights in the target domain, of the same sum (uniform if empty list)
    M : array-like, shape (dim_a, dim_b)
        Loss matrix, in which ``inf`` forbids a pair
    reg : float
        Regularization term > 0
    beta : float, optional
        Exponent > 1. Near 1 the problem is entropic, and at 2 it is quadratic
    numItermax : int, optional
        Number of iterations of an early stop, by default all that `outlier_cost`
        allows. Max number of iterations of the other methods, by default 1000
    outlier_cost : float, optional
        No pair that costs at least this carries any mass
    contamination : float, optional
        Share of the mass that the 'partial' method leaves behind
    method : str, optional
        By default 'partial' if `contamination` is given, 'early_stop' if `numItermax`
        or `outlier_cost` is, and otherwise 'converged'
    stopThr : float, optional
        Stop threshold on the L1 error of the marginals, which an early stop ignores
    verbose : bool, optional
        Print information along iterations
    log : bool, optional
        Record log if True
    warn : bool, optional
        If True, raise a warning if the plan is far from the marginals that it should have

    Returns
    -------
    gamma : array-like, shape (dim_a, dim_b)
        Optimal transportation matrix for the given parameters
    log : dict
        Errors 'err', count 'niter' and potentials 'u' and 'v', returned only if log==True

    Examples
    --------
    >>> import ot
    >>> M = [[0.0, 1.0, 900.0], [1.0, 0.0, 900.0]]
    >>> ot.beta.beta_ot([], [], M, 0.1, outlier_cost=10.0, method="partial").any(axis=0)
    array([ True,  True, False])


    .. _references-beta-ot:
    References
    ----------
    .. [BETA] Nakamura, S., Bao, H., & Sugiyama, M. (2022). Robust computation of optimal
        transport by beta-potential regularization. Asian Conference on Machine Learning.

    See Also
    --------
    ot.bregman.sinkhorn : Entropic regularized OT
    ot.partial.partial_wasserstein : Unregularized partial OT
    """
    method = _check_method(method, numItermax, outlier_cost, contamination)
    if not (reg > 0 and beta > 1):
        raise ValueError("reg must be positive, and beta greater than 1")
    M = list_to_array(M)
    a, b = list_to_array(a, b, nx=get_backend(M))
    a = get_backend(M).ones(M.shape[:1], type_as=M) / M.shape[0] if len(a) == 0 else a
    b = get_backend(M).ones(M.shape[1:], type_as=M) / M.shape[1] if len(b) == 0 else b
    nx = get_backend(a, b, M)
    if not float(nx.min(M)) > -math.inf:
        raise ValueError("M must have no NaN and no -inf")
    mass = nx.sum(a)
    a, b = a / mass, b / nx.sum(b)

    # The plan is max(0, (u_i + v_j - M_ij) / eps) ** (1 / q).
    q = beta - 1
    eps = reg / q
    M = nx.where((a[:, None] > 0) & (b[None, :] > 0), M, M + math.inf)
    if method == "early_stop":
        u, v, err = _early_stop(a, b, M, eps, q, numItermax, outlier_cost, verbose)
    else:
        limits = numItermax or 1000, stopThr
        u, v, err = _newton(
            a, b, M, eps, q, outlier_cost, contamination, limits, verbose
        )
    plan = _power(_heights(u, v, M, eps), 1 / q)

    moved = float(nx.sum(plan))
    if warn and method == "early_stop" and not 0.5 < moved < 2:
        warnings.warn(
            f"The early stop moved {moved:.2g} times the mass. If that is too little, raise "
            "`reg`, `numItermax` or `outlier_cost`. If too much, lower `reg` or `beta`."
        )
    if warn and method != "early_stop" and not err[-1] < stopThr:
        warnings.warn(
            "The solver did not converge. You might want to increase the number of "
            "iterations `numItermax` or the regularization parameter `reg`."
        )
    if log:
        return mass * plan, {"err": err, "niter": len(err), "u": u - eps, "v": v}
    return mass * plan


def beta_ot2(
    a,
    b,
    M,
    reg,
    beta=1.2,
    numItermax=None,
    outlier_cost=None,
    contamination=None,
    method=None,
    stopThr=1e-4,
    verbose=False,
    log=False,
    warn=True,
):
    r"""Return the loss :math:`\langle \gamma, \mathbf{M} \rangle_F` of :py:func:`beta_ot`

    It takes the same parameters, and returns the log too if log==True.

    Examples
    --------
    >>> import ot
    >>> M = [[1.0, 2.0, 900.0], [2.0, 1.0, 900.0]]
    >>> round(float(ot.beta.beta_ot2([], [], M, 0.1, contamination=0.5)), 2)
    0.5
    """
    M = list_to_array(M)
    nx = get_backend(M)
    settings = reg, beta, numItermax, outlier_cost, contamination, method, stopThr
    plan, record = beta_ot(a, b, M, *settings, verbose=verbose, log=True, warn=warn)
    loss = nx.sum(plan * nx.where(plan > 0, M, 0 * plan))
    return (loss, record) if log else loss


def _check_method(method, numItermax, outlier_cost, contamination):
    has_cost, has_share = outlier_cost is not None, contamination is not None
    stops = has_cost or numItermax is not None
    if method is None:
        method = "partial" if has_share else "early_stop" if stops else "converged"
    needs = {
        "early_stop": (
            stops and not has_share,
            "numItermax or outlier_cost, no contamination",
        ),
        "partial": (has_cost != has_share, "either outlier_cost or contamination"),
        "converged": (
            not (has_cost or has_share),
            "no outlier_cost and no contamination",
        ),
    }
    if method not in needs:
        raise ValueError(f"Unknown method '{method}'.")
    if not needs[method][0]:
        raise ValueError(f"Method '{method}' needs {needs[method][1]}.")
    if has_share and not 0 <= contamination < 1:
        raise ValueError("contamination must be at least 0 and less than 1")
    return method


def _heights(u, v, M, eps):
    return get_backend(M).maximum(u[:, None] - M + v[None, :], 0.0) / eps


def _power(s, exponent):
    """``s ** exponent``, which is 0 with a finite gradient where `s` is 0"""
    nx = get_backend(s)
    return nx.where(s > 0, nx.where(s > 0, s, s + 1) ** exponent, 0 * s)


def _divide(x, y):
    """``x / y``, and 0 where `y` is 0"""
    nx = get_backend(y)
    return nx.where(y > 0, x / nx.where(y > 0, y, y + 1), 0 * y)


def _sums(s, q, axis):
    """The mass of each row or column, its derivative in `s`, and the peak of `s`"""
    nx = get_backend(s)
    slopes = _power(s, 1 / q - 1)
    return nx.sum(slopes * s, axis), nx.sum(slopes, axis) / q, nx.max(s, axis)


def _report(err, verbose):
    if verbose and len(err) % 20 == 1:
        print("{:5s}|{:12s}".format("It.", "Err") + "\n" + "-" * 19)
    if verbose:
        print("{:5d}|{:8e}|".format(len(err), err[-1]))


def _early_stop(a, b, M, eps, q, count, outlier_cost, verbose):
    """Algorithm 1, for no more iterations than Proposition 1 allows"""
    nx = get_backend(M)
    lowest = min(float(nx.min(M)), 0.0)
    if outlier_cost is not None:
        rise = float(nx.max(a)) ** q + float(nx.max(b)) ** q
        allowed = (
            math.ceil(((outlier_cost - lowest) * (1 - 1e-12) / eps - 1) / rise) - 1
        )
        count = min(allowed, count or allowed)
    if not 1 <= count <= 100_000:
        raise ValueError(
            f"These settings give {max(count, 0)} iterations. A larger reg gives fewer, "
            "and about 100 are enough."
        )

    def step(weights, s, axis):
        mass, slope, peak = _sums(s, q, axis)
        missing, room = weights - mass, weights**q - peak
        return eps * nx.where(
            missing < slope * room, _divide(missing, slope), room
        ), missing

    u, v, err = 0 * a + lowest + eps, 0 * b, []
    for _ in range(count):
        du, missing_a = step(a, _heights(u, v, M, eps), 1)
        u = u + du
        dv, missing_b = step(b, _heights(u, v, M, eps), 0)
        v = v + dv
        err.append(float(nx.sum(nx.abs(missing_a)) + nx.sum(nx.abs(missing_b))))
        _report(err, verbose)
    if outlier_cost is not None:
        # Rounding piles up in long runs, and must not carry a potential past the bound.
        highest = eps * count * float(nx.max(b)) ** q
        spare = 2.0 ** (-21 if nx.bitsize(M) == 32 else -50) * (
            abs(outlier_cost) + highest
        )
        u, v = nx.minimum(u, outlier_cost - highest - spare), nx.minimum(v, highest)
    return u, v, err


def _project(weights, potential, reduced, eps, q):
    """The potential that gives each row of the `reduced` costs about its weight"""
    nx = get_backend(reduced)
    touch = nx.min(reduced, 1)
    ceiling = nx.where(nx.isfinite(touch), touch, potential) + eps * weights**q
    s = nx.maximum(potential[:, None] - reduced, 0.0) / eps
    mass, slope, _ = _sums(s, q, 1)
    # mass ** q is nearly linear in the potential, so one Newton step on it is enough.
    step = _divide((weights**q - _power(mass, q)) * mass, q * slope * _power(mass, q))
    return nx.where(mass > 0, nx.minimum(potential + eps * step, ceiling), ceiling)


def _direction(K, gradients, diagonals, free, price_terms):
    """Newton's step for the `free` rows and columns, and for the price that holds the rest"""
    nx = get_backend(K)
    inverse = _divide(free[0], diagonals[0])
    links = K * free[1][None, :]
    diagonal = nx.where(free[1] > 0, diagonals[1], 0 * free[1] + 1)
    system = nx.diag(diagonal) - nx.dot(nx.transpose(links), inverse[:, None] * links)
    right = gradients[1] - nx.sum((inverse * gradients[0])[:, None] * links, 0)
    y, price = nx.solve(system, right[:, None])[:, 0], 0.0
    if price_terms is not None:
        held = (1 - free[0])[:, None] * K
        pull = nx.sum(held, 0) * free[1]
        dy = nx.solve(system, pull[:, None])[:, 0]
        curvature = max(float(nx.sum(held) - nx.sum(pull * dy)), 0.0) + price_terms[1]
        price = (price_terms[0] - float(nx.sum(pull * y))) / curvature
        y = y - price * dy
    x = inverse * (gradients[0] - nx.sum(links * y[None, :], 1))
    return x + price * (1 - free[0]), y, price


def _newton(a, b, M, final_eps, q, price, share, limits, verbose):
    """Maximize the dual by projections and damped Newton steps, as `eps` is annealed

    Partial transport adds the bounds ``u <= price`` and ``v <= 0``.
    """
    nx = get_backend(M)
    numItermax, stopThr = limits
    rounding = 1e-6 if nx.bitsize(M) == 32 else 1e-14
    finite = M[nx.isfinite(M)]
    eps = max(final_eps, float(nx.mean(finite) - nx.min(finite)))
    top = math.inf if price is None and not share else 0.0
    price = float(nx.mean(finite)) if share else math.inf if price is None else price
    u, v, damping, err = nx.minimum(0 * a + nx.min(finite), price), 0 * b, 0.1, []

    def dual(u, v, price):
        penalty = nx.sum(_power(_heights(u, v, M, eps), 1 / q + 1)) * eps * q / (1 + q)
        return float(nx.sum(a * u) + nx.sum(b * v) - penalty) - (
            share * price if share else 0
        )

    for remaining in range(numItermax - 1, -1, -1):
        eps = eps if remaining else final_eps
        if share:  # Some point of each side is then at its bound.
            shift = nx.max(v[b > 0])
            u, v, price = u + shift, v - shift, float(nx.max((u + shift)[a > 0]))
        u = nx.minimum(_project(a, u, M - v[None, :], eps, q), price)
        v = nx.minimum(_project(b, v, nx.transpose(M - u[:, None]), eps, q), top)
        s = _heights(u, v, M, eps)
        K = _power(s, 1 / q - 1) / q
        missing = a - q * nx.sum(K * s, 1), b - q * nx.sum(K * s, 0)
        free = [
            nx.where((w > 0) & ((x < bound) | (g < 0)), 0 * w + 1, 0 * w)
            for w, x, bound, g in zip((a, b), (u, v), (price, top), missing)
        ]
        gradients = missing[0] * free[0], missing[1] * free[1]
        surplus = float(nx.sum(missing[0] - gradients[0])) - share if share else 0.0
        err.append(sum(float(nx.sum(nx.abs(g))) for g in gradients) + abs(surplus))
        _report(err, verbose)
        if eps > final_eps and err[-1] < 0.01:
            drop = eps - max(final_eps, 0.3 * eps)
            u, eps = u - drop * nx.max(s, 1) * free[0], max(final_eps, 0.3 * eps)
            continue
        if (eps == final_eps and err[-1] < stopThr) or not remaining:
            break

        diagonals = [
            nx.sum(K, axis) * (1 + rounding)
            + damping * _divide(nx.abs(g) + err[-1] * w, w**q)
            for axis, g, w in zip((1, 0), gradients, (a, b))
        ]
        price_terms = (surplus, damping * err[-1]) if share else None
        du, dv, dprice = _direction(K, gradients, diagonals, free, price_terms)
        floor = dual(u, v, price) - rounding * float(nx.sum(a * nx.abs(u)) + eps)
        for length in (eps * 0.35**k for k in range(20)):
            moved = price + length * dprice
            trial = (
                nx.minimum(u + length * du, moved),
                nx.minimum(v + length * dv, top),
                moved,
            )
            if dual(*trial) >= floor:
                u, v, price = trial
                break
        damping = min(damping * (0.25 if length == eps else 4), 100.0)
    return u, v, err
