"""`solve_gromov` and `solve_gromov_sample`, which stand beside `ot.solve_gromov`."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from ..._api.diagnosis import selection_warning, status_of
from ..._api.settings import check_choice, check_number, check_settings
from ..._api.validate import as_numbers, check_points, check_weights, common_array, present_points
from ..._backend.conversion import convert, densified, near_origin
from ..._backend.dispatch import (
    Array,
    is_distributed,
    is_scipy_sparse,
    is_traced,
    library,
    namespace,
    needs_gradient,
)
from ..._backend.ops import ignore_fp_errors, normalized
from ..._backend.pytrees import map_arrays
from ..._backend.transforms import uncompiled
from ..._engine.errors import warn
from ..._engine.settings import Reg, Settings, Share, Side
from ..._geometry.base import COLUMNS, ROWS, SIDES
from ..._solvers.problem import Pair
from ..._solvers.solution import Ending
from .graphs import as_matrices, host_floats, reachable_part
from .result import result_of
from .robust import match
from .spaces import Matrices, Points, Spaces

if TYPE_CHECKING:
    from ..._api.result import BetaOTResult

_LOSSES = ("L2",)
_DEFAULT_GAIN = 1e-3
_UNLIKE_UNITS = 3  # Sides whose usual distances differ by more than this factor get a warning.


@uncompiled
def solve_gromov(
    Ca: Any,
    Cb: Any,
    M: Any = None,
    a: Any = None,
    b: Any = None,
    loss: str = "L2",
    symmetric: bool | None = None,
    alpha: float = 0.5,
    reg: Reg = None,
    *,
    plan_init: Any = None,
    max_iter: int | None = None,
    tol: float | None = None,
    beta: float = 1.2,
    trusted: Side | None = None,
    max_contamination: Share | None = None,
    contamination: Share | None = None,
    verbose: bool | None = None,
) -> "BetaOTResult":
    r"""Outlier-robust Gromov–Wasserstein, plain or fused, in the style of :func:`ot.solve_gromov`.

    It rejects the junk of each side, and between the other points seeks the plan that minimizes

    .. math::
        (1 - \alpha) \langle P, M \rangle
            + \alpha \sum_{i,j,k,l} (C^a_{ik} - C^b_{jl})^2 P_{ij} P_{kl}.

    The problem is not convex. Many starts are tried, and the result is a local optimum.

    Parameters
    ----------
    Ca, Cb : array-like of shapes (m, m) and (n, n)
        The costs within each side, in comparable units, as NumPy, Torch, JAX or SciPy sparse
        arrays. Distances are best, since junk is found by them, but adjacency matrices will do.
        Where ``inf`` parts the nodes, those outside the heaviest component are outliers.
    M : array-like of shape (m, n), optional
        Costs across the sides, which make it the fused problem. ``inf`` forbids a pair.
    a, b : array-like of shapes (m,) and (n,), optional
        The weights, by default uniform.
    loss : {"L2"}, default "L2"
        The squared difference, which is the only loss.
    symmetric : bool, optional
        Accepted as in POT. Costs that are not symmetric are detected, whatever it says.
    alpha : float, default 0.5
        The weight of the quadratic term, from 0 to 1. Without `M` it is 1.
    reg : float or "auto", optional
        The regularization of each step, as in :func:`solve`. By default small problems have none.
    plan_init : array-like or sparse array of shape (m, n), optional
        A plan to start from, in place of the search.
    max_iter : int, default 200
        The most steps of the descent.
    tol : float, default 1e-3
        The descent ends when a step lowers the objective by less than this share.
    beta, trusted, max_contamination, contamination
        As in :func:`solve`. With `contamination`, whole points of about that weight are dropped.
    verbose : bool, optional
        Whether to show progress. By default it is shown once a run has taken a few seconds.

    Returns
    -------
    BetaOTResult
        Its `value` is the sum of `value_linear` and `value_quad`, which include their factors of
        `alpha`. All three are differentiable in the costs and in `alpha`, with the plan held
        fixed, and `value` in the weights too.
        ``log["loss"]`` has the objective after each step on the last set of points.

    Examples
    --------
    >>> import numpy as np
    >>> import ot_beta
    >>> x, y = np.array([0.0, 1.0, 3.0]), np.array([7.0, 9.0, 10.0, 900.0])
    >>> result = ot_beta.solve_gromov(abs(x[:, None] - x), abs(y[:, None] - y))
    >>> result.plan.argmax(axis=1), result.outliers_b
    (array([2, 1, 0]), array([False, False, False,  True]))
    """
    settings = _settings(beta, reg, max_iter, tol, trusted, max_contamination, contamination)
    check_choice("loss", loss.upper() if isinstance(loss, str) else loss, _LOSSES)
    if symmetric not in (None, True, False):
        raise ValueError(f"symmetric must be True, False or None, not {symmetric!r}.")
    Ca, Cb = densified(Ca), densified(Cb)
    like = common_array(Ca=Ca, Cb=Cb, M=M, a=a, b=b, sparse=("Ca", "Cb"))
    Ca, Cb, M = as_matrices(Ca, Cb, M, like)
    weights = check_weights(a, b, (Ca.shape[0], Cb.shape[0]), Ca)
    given = Matrices(Ca, Cb, M, _check_alpha(alpha, M is not None, Ca), is_symmetric=False)
    spaces, reachable = reachable_part(
        given, (host_floats(weights[ROWS])[0], host_floats(weights[COLUMNS])[0])
    )
    fixed = map_arrays(host_floats, spaces)
    is_symmetric = all(np.allclose(C, C.T, 1e-9, 0) for C in (fixed.Ca, fixed.Cb))
    fixed = replace(fixed, is_symmetric=is_symmetric)
    return _solve(spaces, fixed, weights, reachable, settings, plan_init, verbose)


@uncompiled
def solve_gromov_sample(
    X_a: Any,
    X_b: Any,
    F_a: Any = None,
    F_b: Any = None,
    a: Any = None,
    b: Any = None,
    alpha: float = 0.5,
    reg: Reg = None,
    *,
    plan_init: Any = None,
    max_iter: int | None = None,
    tol: float | None = None,
    beta: float = 1.2,
    trusted: Side | None = None,
    max_contamination: Share | None = None,
    contamination: Share | None = None,
    verbose: bool | None = None,
) -> "BetaOTResult":
    """:func:`solve_gromov` for the squared distances within two clouds, in linear memory.

    Parameters
    ----------
    X_a, X_b : array-like of shapes (m, d_a) and (n, d_b)
        The points, which may lie in different spaces.
    F_a, F_b : array-like of shapes (m, d) and (n, d), optional
        Features in a space that both sides share. Their squared distances are `M`.
    a, b, alpha, reg, plan_init, max_iter, tol, beta, trusted, max_contamination, contamination
        As in :func:`solve_gromov`.
    verbose
        As in :func:`solve_gromov`.

    Returns
    -------
    BetaOTResult
        As from :func:`solve_gromov`. On large clouds, ask for its `sparse_plan`.

    Examples
    --------
    >>> import ot_beta
    >>> result = ot_beta.solve_gromov_sample([0, 1, 3], [[5, 7], [5, 9], [5, 10]])
    >>> result.plan.argmax(axis=1)
    array([2, 1, 0])
    """
    settings = _settings(beta, reg, max_iter, tol, trusted, max_contamination, contamination)
    if (F_a is None) != (F_b is None):
        raise ValueError("Give both F_a and F_b, or neither.")
    like = common_array(X_a=X_a, X_b=X_b, F_a=F_a, F_b=F_b, a=a, b=b)
    clouds = [
        *check_points(like, finite=False, X_a=near_origin(X_a)[0][0]),
        *check_points(like, finite=False, X_b=near_origin(X_b)[0][0]),
    ]
    features = [x[:, :0] for x in clouds]
    if F_a is not None:
        (F_a, F_b), _ = near_origin(F_a, F_b)
        features = check_points(like, finite=False, F_a=F_a, F_b=F_b)
    if any(map(is_distributed, clouds + features)):
        raise TypeError("solve_gromov_sample takes points in memory. Call compute() on them.")
    weights = check_weights(a, b, (clouds[ROWS].shape[0], clouds[COLUMNS].shape[0]), clouds[ROWS])
    arrays = []
    for name, x, w in zip(
        ("X_a", "X_b", "F_a", "F_b"), clouds + features, weights * 2, strict=True
    ):
        if x.shape[0] != w.shape[1]:
            raise ValueError(f"{name} has {x.shape[0]} rows, but X{name[1:]} has {w.shape[1]}.")
        arrays.append(present_points(name, convert(x, w), w) if x.shape[1] else convert(x, w))
    X_a, X_b, F_a, F_b = arrays
    spaces = Points(X_a, X_b, F_a, F_b, _check_alpha(alpha, F_a.shape[1] > 0, X_a))
    everyone = np.ones(X_a.shape[0], bool), np.ones(X_b.shape[0], bool)
    fixed = map_arrays(host_floats, spaces)
    return _solve(spaces, fixed, weights, everyone, settings, plan_init, verbose)


def _settings(
    beta: float,
    reg: Any,
    max_iter: Any,
    tol: Any,
    trusted: Any,
    max_contamination: Any,
    contamination: Any,
) -> Settings:
    return check_settings(
        method="refit",
        beta=beta,
        reg=reg,
        outlier_cost=None,
        iterations=max_iter,
        tolerance=_DEFAULT_GAIN if tol is None else tol,
        trusted=trusted,
        contamination=contamination,
        max_contamination=max_contamination,
    )


def _check_alpha(alpha: Any, is_fused: bool, like: Array) -> Any:
    """A number, or an array if it needs a gradient."""
    number = check_number("alpha", alpha)
    if is_traced(number) or not 0 <= number <= 1:
        raise ValueError(f"alpha must be a number from 0 to 1, not {number}.")
    if not is_fused:
        return 1.0
    if needs_gradient(alpha) and library(alpha) == library(like):
        return namespace(like).reshape(convert(alpha, like), ())
    return number


def _check_plan(plan: Any, shape: tuple[int, int]) -> csr_array:
    plan = plan if is_scipy_sparse(plan) else host_floats(as_numbers("plan_init", plan))
    if plan.shape != shape:
        raise ValueError(f"plan_init must have shape {shape}, not {plan.shape}.")
    plan = csr_array(plan, dtype=float)
    if not (np.all(plan.data >= 0) and 0 < plan.sum() < math.inf):
        raise ValueError("plan_init must be finite and not negative, and have some mass.")
    return plan


@ignore_fp_errors()
def _solve(
    spaces: Spaces,
    fixed: Spaces,
    weights: Pair,
    reachable: Pair,
    settings: Settings,
    plan_init: Any,
    verbose: bool | None,
) -> "BetaOTResult":
    """`spaces` has the caller's arrays, and `fixed` the same on the host."""
    shares = normalized(host_floats(weights[ROWS])), normalized(host_floats(weights[COLUMNS]))
    start = None if plan_init is None else _check_plan(plan_init, fixed.shape)
    matching = match(fixed, shares, reachable, settings, start, verbose)
    if (ending := matching.descent.ending) != Ending.CONVERGED:
        reason = status_of(np.array(ending), "gromov", "max_iter")
        warn(f"Gromov–Wasserstein may not have reached a local optimum. {reason}.")
    if message := selection_warning(settings, matching.selection, shares):
        warn(message)
    if message := _unit_warning(fixed, matching.kept):
        warn(message)
    return result_of(matching, spaces, fixed, weights, settings)


def _unit_warning(spaces: Spaces, kept: Pair) -> str | None:
    a, b = (spaces.usual_distance(side, kept[side]) for side in SIDES)
    if spaces.alpha == 0 or not max(a, b) > _UNLIKE_UNITS * min(a, b) > 0:
        return None
    names = ("Ca", "Cb") if isinstance(spaces, Matrices) else ("X_a", "X_b")
    return (
        f"The usual distance is {a:.3g} in {names[ROWS]} but {b:.3g} in {names[COLUMNS]}. If the "
        f"sides are in different units, junk may be kept and matches may be wrong. Divide each "
        f"side by its usual distance."
    )
