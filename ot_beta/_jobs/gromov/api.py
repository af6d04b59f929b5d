"""`solve_gromov` and `solve_gromov_sample`, which stand beside `ot.solve_gromov`."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from ..._api.diagnosis import status_of, verdict_warning
from ..._api.held_plan import HeldPlan
from ..._api.settings import check_choice, check_number, check_settings
from ..._api.validate import as_numbers, check_points, check_weights, common_array, present_points
from ..._backend.conversion import Nested, adopted, convert, to_host
from ..._backend.dispatch import (
    Array,
    any_set,
    any_tracked,
    is_distributed,
    is_scipy_sparse,
    is_traced,
    namespace,
)
from ..._backend.ops import clip_min, ignore_fp_errors, normalized
from ..._backend.pytrees import flatten, map_arrays
from ..._backend.transforms import detach, gradient_only, uncompiled
from ..._engine.errors import first_set, subscript, warn
from ..._engine.settings import SOLVE_NAMES, Reg, Settings, Share, Side
from ..._geometry.base import COLUMNS, ROWS
from ..._solvers.problem import Pair, joined
from ..._solvers.solution import Ending, Solution
from .descent import placed_plan
from .robust import match
from .spaces import Matrices, Points, Spaces

if TYPE_CHECKING:
    from ..._api.result import BetaOTResult

_LOSSES = ("L2",)
_DEFAULT_GAIN = 1e-3
_FIRST_ORDER = "Gromov–Wasserstein gives first derivatives only, with the plan held fixed."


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
        The costs within each side, in comparable units, as NumPy, Torch or JAX arrays. Distances
        are best, since junk is found by them. Any finite matrices will do.
    M : array-like of shape (m, n), optional
        Costs across the sides, which make it the fused problem.
    a, b : array-like of shapes (m,) and (n,), optional
        The weights, by default uniform.
    loss : {"L2"}, default "L2"
        The squared difference, which is the only loss.
    symmetric : bool, optional
        Accepted as in POT. Costs that are not symmetric are detected, whatever it says.
    alpha : float, default 0.5
        The weight of the quadratic term, from 0 to 1. Without `M` it is 1.
    reg : float, optional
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
        `alpha`. All three are differentiable with the plan held fixed, by the envelope theorem.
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
    like = common_array(Ca=Ca, Cb=Cb, M=M, a=a, b=b)
    Ca = _matrix("Ca", Ca, like)
    Cb = convert(_matrix("Cb", Cb, like), Ca)
    shape = Ca.shape[0], Cb.shape[0]
    M = None if M is None else convert(_matrix("M", M, like, shape), Ca)
    spaces = Matrices(Ca, Cb, M, _check_alpha(alpha, M is not None), is_symmetric=False)
    fixed = _on_host(spaces)
    fixed = replace(
        fixed, is_symmetric=all(np.allclose(C, C.T, 1e-9, 0) for C in (fixed.Ca, fixed.Cb))
    )
    return _solve(spaces, fixed, check_weights(a, b, shape, Ca), settings, plan_init, verbose)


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
        *check_points(like, finite=False, X_a=X_a),
        *check_points(like, finite=False, X_b=X_b),
    ]
    features = [x[:, :0] for x in clouds]
    if F_a is not None:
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
    X_a, X_b, *features = arrays
    spaces = Points(
        X_a, X_b, features[ROWS], features[COLUMNS], _check_alpha(alpha, F_a is not None)
    )
    return _solve(spaces, _on_host(spaces), weights, settings, plan_init, verbose)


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
        SOLVE_NAMES,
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


def _check_alpha(alpha: Any, is_fused: bool) -> float:
    number = check_number("alpha", alpha)
    if is_traced(number) or not 0 <= number <= 1:
        raise ValueError(f"alpha must be a number from 0 to 1, not {number}.")
    return number if is_fused else 1.0


def _matrix(name: str, x: Any, like: Array | None, shape: tuple[int, int] | None = None) -> Array:
    """A finite matrix of that `shape`, by default a square one."""
    x = as_numbers(name, to_host(x) if is_distributed(x) else x, like)
    found = tuple(x.shape)
    if x.ndim != 2 or 0 in found or found != (shape or (found[0],) * 2):
        wanted = f"have shape {shape}, to go with Ca and Cb" if shape else "be a square matrix"
        raise ValueError(f"{name} must {wanted}. Its shape is {found}.")
    if any_set(bad := ~namespace(x).isfinite(detach(x))):
        raise ValueError(
            f"{subscript(name, divmod(first_set(bad), found[1]))} is NaN or infinite. Give "
            f"unconnected points a finite cost, such as the largest of the others."
        )
    return x


def _on_host(tree: Nested) -> Nested:
    fixed = map_arrays(detach, tree)
    if any(map(is_traced, flatten(fixed)[0])):
        raise ValueError("Gromov–Wasserstein runs on the host, and so not under jit or vmap.")
    return map_arrays(lambda x: np.asarray(to_host(x), float), fixed)


def _check_plan(plan: Any, shape: tuple[int, int]) -> csr_array:
    plan = plan if is_scipy_sparse(plan) else _on_host(as_numbers("plan_init", plan))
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
    settings: Settings,
    plan_init: Any,
    verbose: bool | None,
) -> "BetaOTResult":
    """`spaces` has the caller's arrays, and `fixed` the same on the host."""
    from ..._api.result import BetaOTResult  # It imports POT, which takes a while.

    like, given = detach(weights[ROWS]), _on_host(weights)
    mass, shares = float(given[ROWS].sum()), (normalized(given[ROWS]), normalized(given[COLUMNS]))
    start = None if plan_init is None else _check_plan(plan_init, fixed.shape)
    descent, kept, rejection, iterations = match(fixed, shares, settings, start, verbose)
    plan = placed_plan(descent.plan, kept, fixed.shape)
    if descent.ending != Ending.CONVERGED:
        reason = status_of(np.array(descent.ending), "gromov", "max_iter")
        warn(f"Gromov–Wasserstein may not have reached a local optimum. {reason}.")
    if message := verdict_warning(settings, rejection, shares):
        warn(message)

    # The linear term grows with the total mass, and the quadratic term with its square.
    potentials = _potentials(fixed, plan, kept, descent.last)
    terms = [convert(x, like) for x in fixed.terms(plan)]
    terms[1] = clip_min(terms[1], 0.0)  # A difference of sums may round to under 0.
    if any_tracked(*flatten(spaces)[0]):
        terms = [
            x + gradient_only(y, _FIRST_ORDER)
            for x, y in zip(terms, spaces.terms(plan), strict=True)
        ]
    scale = namespace(like).sum(weights[ROWS])
    linear, quadratic = scale * terms[0], scale**2 * terms[1]
    value = linear + quadratic
    if any_tracked(*weights):
        for w, x in zip(weights, potentials, strict=True):
            own = normalized(w * convert(np.isfinite(x), like))
            centred = convert(np.where(np.isfinite(x), x, 0), like)
            value = value + gradient_only(mass * namespace(like).sum(own * centred), _FIRST_ORDER)

    marginals = [plan.sum(axis=k)[None] for k in (1, 0)]
    targets = [normalized(w) for w in rejection.kept(*shares)]
    log = {
        "err": [float(np.abs(joined(marginals) - joined(targets)).sum())],
        "loss": descent.objectives,
        "niter": iterations,
        "converged": descent.ending == Ending.CONVERGED,
        "method": "gromov",
        "reg": float(descent.last.reg.item()),
        "outlier_cost": math.inf,
        "mass": mass,
        "potentials": tuple(convert(x[0], like) for x in potentials),
        "value_linear": linear,
        "value_quad": quadratic,
    }
    for side, (name, share) in enumerate(zip("ab", rejection.shares(shares), strict=True)):
        log[f"outliers_{name}"] = adopted(rejection.outliers[side][0], like)
        log[f"scores_{name}"] = convert(rejection.scores[side][0], like)
        log[f"rejected_{name}"] = share.item()
        log[f"doubt_{name}"] = rejection.doubts.total()[0, side].item()
    pairs = plan.tocoo()
    entries = pairs.row.astype(int), pairs.col.astype(int), pairs.data
    held = HeldPlan(like, fixed.shape[1], False, np.full((1, 1), mass), entries)
    rows, columns = (convert(mass * x[0], like) for x in marginals)
    return BetaOTResult._from_parts(
        value, log, np.full((1, 1), float(descent.ending)), (rows, columns), held
    )


def _potentials(spaces: Spaces, plan: csr_array, kept: Pair, last: Solution) -> list[Array]:
    """Those of the whole linearized costs, with the constants that the last step left out."""
    whole, solved = spaces.linearized(plan), spaces.linearized(plan, balanced=True)
    potentials = []
    for side, size in enumerate(spaces.shape):
        ends = [kept[side], np.full_like(kept[side], kept[1 - side][0])][:: 1 - 2 * side]
        constants = whole.costs_at(0 * ends[ROWS], *ends) - solved.costs_at(0 * ends[ROWS], *ends)
        potentials.append(np.full((1, size), -math.inf))
        potentials[side][0, kept[side]] = last.potentials[side][0] + constants - side * constants[0]
    return potentials
