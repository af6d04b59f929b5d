"""`beta_ot` and `beta_ot2`, which stand beside `ot.sinkhorn` and `ot.sinkhorn2`."""

from typing import Any

from .._backend.transforms import uncompiled
from .._engine.gradients import value_of
from .._engine.settings import CLASSIC_NAMES, Gradient, Method, Reg, Share, Side
from .held_plan import require_room_for_plan
from .inputs import matrix_inputs
from .report import log_of, number_of, plan_of, run
from .settings import check_settings


@uncompiled
def beta_ot(
    a: Any,
    b: Any,
    M: Any,
    reg: Reg = None,
    beta: float = 1.2,
    numItermax: int | None = None,
    *,
    outlier_cost: float | None = None,
    method: Method | None = None,
    stopThr: float = 1e-4,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
    warmstart: tuple[Any, Any] | None = None,
    trusted: Side | None = None,
    contamination: Share | None = None,
    max_contamination: Share | None = None,
) -> Any:
    r"""An optimal transport plan that sends no mass to outliers.

    The plan comes from the problem that :func:`ot.sinkhorn` solves, with the β-potential in place
    of the entropy:

    .. math::
        \min_{P \ge 0} \ \langle P, M \rangle
            + \frac{\lambda}{\beta (\beta - 1)} \sum_{i,j} (P_{ij}^\beta - \beta P_{ij})
        \quad \text{subject to} \quad P \mathbf{1} = a, \ P^\top \mathbf{1} = b.

    Give `numItermax`, or `reg` with `outlier_cost`, and you get the paper's plan: Algorithm 1,
    stopped before it reaches far points. Otherwise the outliers are rejected first, and the problem
    is solved between the other points.

    Parameters
    ----------
    a : array-like of shape (m,) or (B, m), or None
        The weights of the rows. None or ``[]`` means uniform. A point of weight 0 is absent.
    b : array-like of shape (n,) or (B, n), or None
        The weights of the columns, whose total must be within 1% of that of `a` unless the method
        is ``"partial"``.
    M : array-like of shape (m, n) or (B, m, n)
        The costs, or a batch of them, as a NumPy, Torch or JAX array. ``inf`` forbids a pair.
    reg : float or "auto", optional
        The regularization :math:`\lambda`, in units of cost. With None or ``"auto"``, an early stop
        takes the one that fits `numItermax` under `outlier_cost`, and the converged solver one that
        brings the value within 2% of exact transport. ``"refit_exact"`` has no use for it.
    beta : float, default 1.2
        The exponent :math:`\beta > 1`. Near 1 the problem is Sinkhorn's; at 2 it is quadratic.
    numItermax : int, optional
        For an early stop, the number of iterations: by default all that `reg` and `outlier_cost`
        allow, or else 100. For the converged solver, the most that it may take: by default 20,000.
    outlier_cost : float, optional
        A point whose every cost is at least this gets no mass. Nearer points may be rejected too.
        Without it, the automatic rule decides. See :func:`calibrate_outlier_cost`.
    method : {"early_stop", "converged", "refit", "refit_exact", "partial"}, optional
        ``"early_stop"`` is Algorithm 1, whose marginals hold only roughly. ``"converged"`` couples
        all points and is not robust. ``"refit"`` rejects the outliers and couples the rest, with
        their weights scaled up to the same total. ``"refit_exact"`` does that with
        :func:`ot.emd`. ``"partial"`` treats the marginals as upper bounds, needs `outlier_cost` or
        `contamination`, and is not renormalized. The default is ``"early_stop"`` if `numItermax`
        is given, or `reg` with `outlier_cost`, and ``"refit"`` otherwise.
    stopThr : float, default 1e-4
        The converged solver stops when the L1 error of the marginals is below this share of the
        total. An early stop ignores it.
    verbose : bool, default False
        Show progress.
    log : bool, default False
        Return the log too.
    warn : bool, default True
        Issue a :class:`BetaOTWarning` when the result should not be trusted.
    warmstart : (array-like, array-like), optional
        ``log["potentials"]`` of a similar problem, best given with its ``log["reg"]``. An early
        stop refuses it.
    trusted : {"a", "b"}, optional
        The side that is known to be clean, of which a refit keeps every point that has a finite
        cost. The automatic rule then needs less evidence against the other side.
    contamination : float or (float, float), optional
        The share of each side's weight to drop, which partial transport then chooses. One number
        stands for both sides, or for the one that is not trusted. It goes with neither
        `outlier_cost` nor `max_contamination`, nor with an early stop.
    max_contamination : float or (float, float), optional
        The most that a refit may drop of each side's weight. The most outlying points go first.
        0 skips the automatic rule.

    Returns
    -------
    plan : array of the shape of `M`
        In the library, on the device and in the precision of `M`.
    log : dict
        Only with ``log=True``. For a batch, each number is an array with one for each problem.

        ``err``, ``niter``
            The list of marginal errors, the last being the plan's, and the number of iterations.
        ``converged``
            Whether the solver reached its goal. It can be read after :func:`jax.jit` too.
        ``method``, ``reg``, ``outlier_cost``
            The settings that were used. A point with no lower cost than the last was rejected.
        ``mass``
            The sum of the plan.
        ``outliers_a``, ``outliers_b``
            Boolean masks of the rejected points, which have weight and no mass. With
            `contamination` they mark that share, so the last few may keep some mass.
        ``reasons_a``, ``reasons_b``
            Each point's :class:`Reason`, which is 0 if it was kept.
        ``rejected_a``, ``rejected_b``
            The share of each side's weight that was dropped.
        ``doubt_a``, ``doubt_b``
            The share whose flags the automatic rule doubts, or 0. It survives :func:`jax.jit`.
        ``scores_a``, ``scores_b``
            A number for each point, higher for the more outlying: its least cost, or under partial
            transport its c-transform. The automatic rule takes logarithms, and puts its outliers
            above the rest.
        ``potentials``
            ``(u, v)``, such that the plan is ``sum(a) * max(0, 1 + q * (u[i] + v[j] - M[i, j]) /
            reg) ** (1 / q)`` with ``q = beta - 1``. Points that took no part have ``-inf``.
            A refit with `contamination` divides this by the share that moves. An exact route,
            where ``reg`` is 0, has no such formula. It gives the potentials of the linear
            programme: ``u[i] + v[j]`` is at most ``M[i, j]``, and equal to it where mass moves.

    Warns
    -----
    BetaOTWarning
        If the solver did not converge, if the automatic rule doubts what it kept or dropped, or if
        an early stop is far from a coupling or has reached outliers.

    See Also
    --------
    beta_ot2 : The cost of this plan.
    solve_sample : The same from points, without a cost matrix.

    References
    ----------
    S. Nakamura, H. Bao and M. Sugiyama, "Robust computation of optimal transport by β-potential
    regularization", Asian Conference on Machine Learning, PMLR 189, 2022.

    Examples
    --------
    >>> import numpy as np
    >>> from ot_beta import beta_ot
    >>> x, y = np.array([0.0, 1.0, 2.0]), np.array([0.0, 1.0, 2.0, 90.0])
    >>> plan, log = beta_ot([], [], (x[:, None] - y) ** 2, log=True)
    >>> plan.round(2)
    array([[0.33, 0.  , 0.  , 0.  ],
           [0.  , 0.33, 0.  , 0.  ],
           [0.  , 0.  , 0.33, 0.  ]])
    >>> log["outliers_b"]
    array([False, False, False,  True])
    """
    settings = check_settings(
        CLASSIC_NAMES,
        method=method,
        beta=beta,
        reg=reg,
        outlier_cost=outlier_cost,
        iterations=numItermax,
        tolerance=stopThr,
        warm=warmstart is not None,
        warns=warn,
        trusted=trusted,
        contamination=contamination,
        max_contamination=max_contamination,
    )
    inputs = matrix_inputs(a, b, M, settings=settings)
    require_room_for_plan(inputs.a, inputs.b.shape[1])
    solved = run(inputs, settings, warmstart, verbose)
    return (plan_of(solved), log_of(solved)) if log else plan_of(solved)


@uncompiled
def beta_ot2(
    a: Any,
    b: Any,
    M: Any,
    reg: Reg = None,
    beta: float = 1.2,
    numItermax: int | None = None,
    *,
    outlier_cost: float | None = None,
    method: Method | None = None,
    stopThr: float = 1e-4,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
    warmstart: tuple[Any, Any] | None = None,
    trusted: Side | None = None,
    contamination: Share | None = None,
    max_contamination: Share | None = None,
    grad: Gradient = "autodiff",
) -> Any:
    r"""The cost :math:`\langle P, M \rangle` of the plan of :func:`beta_ot`, never written out.

    It stands beside :func:`ot.sinkhorn2`, and is differentiable on Torch and JAX.

    Parameters
    ----------
    a, b, M
        As in :func:`beta_ot`. With a single `M`, `b` may also have shape (n, k), with a histogram
        in each column, which gives k values.
    reg, beta, numItermax, outlier_cost, method, stopThr, verbose, log, warn, warmstart, trusted
        As in :func:`beta_ot`.
    contamination, max_contamination
        As in :func:`beta_ot`.
    grad : {"autodiff", "envelope", "detach"}, default "autodiff"
        ``"autodiff"`` is the true derivative, with the settings and the choice of outliers held
        fixed. ``"envelope"`` holds the plan fixed too, and gives the weights the centred
        potentials, as :func:`ot.emd2` does; it is the cheaper, and is what ``"refit_exact"``
        always gives. ``"detach"`` gives no gradient.

    Returns
    -------
    value : scalar, or array of shape (B,) or (k,)
        In the library, on the device and in the precision of `M`.
    log : dict
        Only with ``log=True``; as in :func:`beta_ot`.

    Examples
    --------
    >>> import numpy as np
    >>> from ot_beta import beta_ot2
    >>> x, y = np.array([0.0, 1.0, 2.0]), np.array([3.0, 4.0, 5.0, 90.0])
    >>> round(float(beta_ot2([], [], (x[:, None] - y) ** 2)))
    9
    """
    settings = check_settings(
        CLASSIC_NAMES,
        method=method,
        beta=beta,
        reg=reg,
        outlier_cost=outlier_cost,
        iterations=numItermax,
        tolerance=stopThr,
        grad=grad,
        warm=warmstart is not None,
        warns=warn,
        trusted=trusted,
        contamination=contamination,
        max_contamination=max_contamination,
    )
    inputs = matrix_inputs(a, b, M, histograms=True, settings=settings)
    solved = run(inputs, settings, warmstart, verbose)
    value = number_of(solved, value_of(solved))
    return (value, log_of(solved)) if log else value
