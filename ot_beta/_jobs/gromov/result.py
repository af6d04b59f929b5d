"""A matching in the caller's terms: their total, their library and their gradients."""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import lsqr

from ..._core import (
    ROWS,
    Array,
    Ending,
    HeldPlan,
    Pair,
    adopted,
    any_needs_gradient,
    clip_min,
    convert,
    detach,
    flatten,
    gradient_only,
    joined,
    namespace,
    normalized,
    parted,
    result_from,
)
from .descent import placed_plan
from .graphs import host_floats
from .robust import Matching
from .spaces import Spaces

if TYPE_CHECKING:
    from ..._core import BetaOTResult

_FIRST_ORDER = "Gromov–Wasserstein gives first derivatives only, with the plan held fixed."


def result_of(
    matching: Matching, spaces: Spaces, fixed: Spaces, weights: Pair, shares: Pair
) -> "BetaOTResult":
    """`fixed` and `shares` are `spaces` and the normalized `weights`, on the host."""
    descent, kept, rejection, iterations = matching
    like, mass = detach(weights[ROWS]), float(host_floats(weights[ROWS]).sum())
    plan = placed_plan(descent.plan, kept, fixed.shape)
    potentials = _potentials(fixed, plan, matching)
    linear, quadratic = _terms(spaces, fixed, plan, weights[ROWS])
    value = linear + quadratic
    if any_needs_gradient(*weights):
        value = value + _through_weights(fixed, plan, potentials, weights, mass)

    marginals = plan.sum(axis=1)[None], plan.sum(axis=0)[None]
    targets = [normalized(w) for w in rejection.kept(*shares)]
    log = {
        "err": [float(np.abs(joined(marginals) - joined(targets)).sum())],
        "loss": descent.objectives,
        "niter": iterations,
        "converged": descent.ending == Ending.CONVERGED,
        "method": "gromov",
        "reg": descent.last.reg,
        "outlier_cost": math.inf,
        "mass": mass,
        "potentials": tuple(convert(x, like) for x in potentials),
        "value_linear": linear,
        "value_quad": quadratic,
    }
    for side, (name, share) in enumerate(zip("ab", rejection.shares(shares), strict=True)):
        log[f"outliers_{name}"] = adopted(rejection.outliers[side][0], like)
        log[f"reasons_{name}"] = adopted(rejection.reasons[side][0].astype(np.int32), like)
        log[f"scores_{name}"] = convert(rejection.scores[side][0], like)
        log[f"rejected_{name}"] = share.item()
        log[f"doubt_{name}"] = (rejection.doubts.dropped + rejection.doubts.kept)[0, side].item()
    pairs = plan.tocoo()
    entries = pairs.row.astype(int), pairs.col.astype(int), pairs.data
    held = HeldPlan(like, fixed.shape[1], False, np.full((1, 1), mass), entries)
    rows, columns = (convert(mass * x[0], like) for x in marginals)
    ending = np.full((1, 1), float(descent.ending))
    return result_from(value, log, ending, (rows, columns), held)


def _terms(spaces: Spaces, fixed: Spaces, plan: csr_array, a: Array) -> Pair:
    """The linear term grows with the total mass, and the quadratic term with its square."""
    linear, quadratic = (convert(x, a) for x in fixed.terms(plan))
    quadratic = clip_min(quadratic, 0.0)  # A difference of sums may round to under 0.
    if any_needs_gradient(*flatten(spaces)[0]):
        moving = [gradient_only(x, _FIRST_ORDER) for x in spaces.terms(plan)]
        linear, quadratic = linear + moving[0], quadratic + moving[1]
    mass = namespace(a).sum(a)
    return mass * linear, mass**2 * quadratic


def _potentials(spaces: Spaces, plan: csr_array, matching: Matching) -> Pair:
    """Those of the whole linearized costs, with the constants that the last step left out."""
    whole, solved = spaces.linearized(plan), spaces.linearized(plan, balanced=True)

    def left_out(rows: Array, columns: Array) -> Array:
        pairs = np.broadcast_arrays(0, rows, columns)
        return np.nan_to_num(whole.costs_at(*pairs) - solved.costs_at(*pairs))

    (rows, columns), last = matching.kept, matching.descent.last
    u, v = (np.full(size, -math.inf) for size in spaces.shape)
    u[rows] = last.u + left_out(rows, columns[:1])
    v[columns] = last.v + left_out(rows[:1], columns) - left_out(rows[:1], columns[:1])
    return u, v


def _through_weights(
    spaces: Spaces, plan: csr_array, potentials: Pair, weights: Pair, mass: float
) -> Array:
    """Zero, with the derivative of the value in each point's share of its side.

    The potentials are the slopes of the two terms' sum. The value weighs the terms by `mass` and
    by its square, so the linear term's own slopes make up the difference.
    """
    slopes = mass**2 * joined(potentials)
    if spaces.alpha < 1 and not math.isclose(mass, 1):
        (m, n), (rows, columns) = spaces.shape, plan.nonzero()
        pairs = np.tile(np.arange(len(rows)), 2)
        ends = csr_array(
            (np.ones(len(pairs)), (pairs, np.r_[rows, m + columns])), (len(rows), m + n)
        )
        costs = (1 - spaces.alpha) * spaces.costs_across(rows, columns)
        slopes += (mass - mass**2) * lsqr(ends, costs, atol=1e-12, btol=1e-12)[0]
    moving = 0
    for w, x in zip(weights, parted(slopes, spaces.shape[ROWS]), strict=True):
        is_kept = np.isfinite(x)
        kept_shares = normalized(w * convert(is_kept, w))
        moving += namespace(w).sum(kept_shares * convert(np.where(is_kept, x, 0), w))
    return gradient_only(moving, _FIRST_ORDER)
