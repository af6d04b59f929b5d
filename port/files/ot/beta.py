# -*- coding: utf-8 -*-
"""
Outlier-robust optimal transport by beta-potential regularization
"""

# Author: the ot_beta developers
#
# License: MIT License

import math
import warnings

import numpy as np

from .backend import get_backend
from .utils import list_to_array, unif


def beta_ot(
    a,
    b,
    M,
    reg,
    beta=1.2,
    numItermax=1000,
    outlier_cost=None,
    verbose=False,
    log=False,
    warn=True,
):
    r"""Approximate optimal transport, and send no mass to outliers

    The function runs Algorithm 1 of :ref:`[BETA] <references-beta-ot>` on the problem

    .. math::
        \min_{\gamma \geq 0} \quad \langle \gamma, \mathbf{M} \rangle_F
        + \frac{\mathrm{reg}}{\beta (\beta - 1)} \sum_{i,j} \gamma_{ij}^\beta

        s.t. \ \gamma \mathbf{1} = \mathbf{a}, \quad \gamma^T \mathbf{1} = \mathbf{b}

    The plan has exact zeros, and its support grows at a bounded speed. The solver stops
    before any pair that costs `outlier_cost` can carry mass (Proposition 1), so the
    marginals hold only roughly. A point that is left with no mass is an outlier.

    .. note:: This function is backend-compatible and will work on arrays
        from all compatible backends. Gradients are those of the iterations.

    Parameters
    ----------
    a : array-like, shape (dim_a,)
        Sample weights in the source domain (uniform if empty list)
    b : array-like, shape (dim_b,)
        Sample weights in the target domain, of the same sum (uniform if empty list)
    M : array-like, shape (dim_a, dim_b)
        Loss matrix, which is non-negative. An entry of ``inf`` forbids its pair
    reg : float
        Regularization term > 0. A smaller one allows more iterations. Some dozens
        are enough, which takes about ``outlier_cost / 100``
    beta : float, optional
        Exponent > 1. Near 1 the problem is entropic, and at 2 it is quadratic
    numItermax : int, optional
        Max number of iterations, should Proposition 1 allow more
    outlier_cost : float, optional
        No pair that costs at least this carries any mass. By default it is five times
        the median cost, which suits outliers that lie far beyond the data
    verbose : bool, optional
        Print information along iterations
    log : bool, optional
        Record log if True
    warn : bool, optional
        If True, raise a warning if the plan has under half or over twice of the mass

    Returns
    -------
    gamma : array-like, shape (dim_a, dim_b)
        Transportation matrix for the given parameters
    log : dict
        Masks 'outliers_a' and 'outliers_b', 'outlier_cost', count 'niter', marginal
        errors 'err' and potentials 'u' and 'v', returned only if log==True

    Examples
    --------
    >>> import ot
    >>> M = [[0.0, 1.0, 900.0], [1.0, 0.0, 900.0]]
    >>> ot.beta.beta_ot([], [], M, 0.05, log=True)[1]["outliers_b"]
    array([False, False,  True])


    .. _references-beta-ot:
    References
    ----------
    .. [BETA] Nakamura, S., Bao, H., & Sugiyama, M. (2022). Robust computation of optimal
        transport by beta-potential regularization. Asian Conference on Machine Learning.

    See Also
    --------
    ot.bregman.sinkhorn : Entropic regularized OT
    ot.partial.partial_wasserstein : Partial OT, for a known share of outliers
    """
    M = list_to_array(M)
    nx = get_backend(M)
    a, b = list_to_array(a, b, nx=nx)
    a = unif(M.shape[0], type_as=M) if len(a) == 0 else a
    b = unif(M.shape[1], type_as=M) if len(b) == 0 else b

    # The settings carry no gradient, so they are worked out on the host.
    a0, b0, M0 = nx.to_numpy(*nx.detach(a, b, M))
    np.testing.assert_allclose(
        a0.sum(), b0.sum(), 1e-5, err_msg="a and b vector must have the same sum"
    )
    if M0.shape != a0.shape + b0.shape:
        raise ValueError("Dimension mismatch, check dimensions of M with a and b")
    if not all(x.min() >= 0 for x in (a0, b0, M0)):
        raise ValueError("a, b and M must be non-negative, and have no NaN")
    if outlier_cost is None:
        usable = np.outer(a0 > 0, b0 > 0) & np.isfinite(M0)
        outlier_cost = 5 * float(np.median(M0[usable]))
    count = min(numItermax, iteration_budget(a0, b0, reg, beta, outlier_cost))
    if count < 1:
        raise ValueError(
            f"No iteration is allowed at outlier_cost={outlier_cost:.3g}. Lower `reg` to "
            "about a hundredth of it, or raise `outlier_cost`."
        )

    q, mass = beta - 1, nx.sum(a)
    a, b, eps = a / mass, b / nx.sum(b), reg / q
    # The budget keeps the costly pairs empty. Masking them makes that hold in float32.
    allowed = (M < outlier_cost) & (a[:, None] > 0) & (b[None, :] > 0)
    costs = nx.where(allowed, M, math.inf) / eps

    # The plan is max(0, u_i + v_j - costs_ij) ** (1 / q).
    u, v, err = 0 * a + 1, 0 * b, []
    for k in range(count):
        step, missing_a = _newton_step(a, u[:, None] + v[None, :] - costs, q, 1)
        u = u + step
        step, missing_b = _newton_step(b, u[:, None] + v[None, :] - costs, q, 0)
        v = v + step
        err.append(nx.sum(nx.abs(missing_a)) + nx.sum(nx.abs(missing_b)))
        if verbose and k % 20 == 0:
            print("{:5s}|{:12s}".format("It.", "Err") + "\n" + "-" * 19)
        if verbose:
            print("{:5d}|{:8e}|".format(k, err[-1]))
    heights = u[:, None] + v[None, :] - costs
    plan = _power(heights, 1 / q)

    moved = float(nx.to_numpy(nx.detach(nx.sum(plan))))
    if warn and not 0.5 < moved < 2:
        warnings.warn(
            f"The plan has {moved:.2g} times the mass. If that is too little, increase "
            "`numItermax`, `reg` or `outlier_cost`. If too much, lower `reg` or `beta`."
        )
    if not log:
        return mass * plan
    return mass * plan, {
        "outliers_a": (nx.max(heights, 1) <= 0) & (a > 0),
        "outliers_b": (nx.max(heights, 0) <= 0) & (b > 0),
        "outlier_cost": outlier_cost,
        "niter": count,
        "err": err,
        "u": eps * (u - 1),
        "v": eps * v,
    }


def beta_ot2(
    a,
    b,
    M,
    reg,
    beta=1.2,
    numItermax=1000,
    outlier_cost=None,
    verbose=False,
    log=False,
    warn=True,
):
    r"""Return the loss :math:`\langle \gamma, \mathbf{M} \rangle_F` of :py:func:`beta_ot`

    It takes the same parameters, and returns the log too if log==True.

    Examples
    --------
    >>> import ot
    >>> M = [[1.0, 1.0, 900.0], [1.0, 1.0, 900.0]]
    >>> round(float(ot.beta.beta_ot2([], [0.49, 0.49, 0.02], M, 0.05)), 2)
    0.98
    """
    M = list_to_array(M)
    nx = get_backend(M)
    settings = reg, beta, numItermax, outlier_cost, verbose
    plan, record = beta_ot(a, b, M, *settings, log=True, warn=warn)
    loss = nx.sum(plan * nx.where(plan > 0, M, 0.0))
    return (loss, record) if log else loss


def iteration_budget(a, b, reg, beta, outlier_cost):
    r"""Return the most iterations that leave every pair of cost `outlier_cost` empty

    By Proposition 1 of :ref:`[BETA] <references-beta-ot>`, with the weights `a` and `b`
    (NumPy arrays) scaled to sum to 1, this is the largest :math:`T` for which

    .. math::
        \mathrm{outlier\_cost} > \frac{\mathrm{reg}}{\beta - 1} \left(1 + T
        \left(\max_i a_i^{\beta - 1} + \max_j b_j^{\beta - 1}\right)\right)
    """
    if not (reg > 0 and beta > 1 and math.isfinite(outlier_cost)):
        raise ValueError("reg must be positive, beta above 1, and outlier_cost finite")
    rise = sum(float(w.max() / w.sum()) ** (beta - 1) for w in (a, b))
    return max(0, math.ceil((outlier_cost * (beta - 1) / reg - 1) / rise) - 1)


def _newton_step(weights, heights, q, axis):
    """The step of the rows' or the columns' potentials, and the mass that they lack"""
    nx = get_backend(heights)
    slopes = _power(heights, 1 / q - 1)
    heights = nx.where(heights > 0, heights, 0.0)
    missing, slope = weights - nx.sum(slopes * heights, axis), nx.sum(slopes, axis) / q
    # No entry may pass its point's weight. This cap is what bounds the speed.
    room = _power(weights, q) - nx.max(heights, axis)
    newton = missing < slope * room
    step = missing / nx.where(newton, slope, 1.0)
    return nx.where(newton, step, room), missing


def _power(x, exponent):
    """``max(0, x) ** exponent``, with a gradient of 0 where `x` is not positive"""
    nx = get_backend(x)
    return nx.where(x > 0, nx.where(x > 0, x, 1.0) ** exponent, 0.0)
