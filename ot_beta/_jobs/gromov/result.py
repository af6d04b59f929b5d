"""A matching in the caller's terms: their total, their library and their gradients."""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import lsqr

from ..._backend.conversion import convert
from ..._backend.dispatch import Array, any_needs_gradient, namespace
from ..._backend.ops import clip_min, normalized
from ..._backend.pytrees import flatten
from ..._backend.transforms import gradient_only
from ..._engine import Inputs, Outcome, Solved, no_stakes
from ..._engine.settings import Settings
from ..._geometry.base import COLUMNS, ROWS
from ..._geometry.sparse import SparseCost
from ..._solvers.problem import Pair, beta_regularizer, concatenate_sides, make_problem, split_sides
from ..._solvers.solution import Solution, SparsePlan, empty_solution, marginal_error
from .descent import placed_plan
from .graphs import host_floats
from .robust import Matching
from .spaces import Spaces

if TYPE_CHECKING:
    from ..._api.result import BetaOTResult

_FIRST_ORDER = "Gromov–Wasserstein gives first derivatives only, with the plan held fixed."


def result_of(
    matching: Matching, spaces: Spaces, fixed: Spaces, weights: Pair, settings: Settings
) -> "BetaOTResult":
    """`fixed` is `spaces` on the host."""
    from ..._api.result import BetaOTResult  # It imports POT, which takes a while.

    a, b = weights
    given, on_host = Inputs((), a, b), Inputs((), host_floats(a), host_floats(b))
    plan = placed_plan(matching.descent.plan, matching.kept, fixed.shape)
    potentials = _potentials(fixed, plan, matching)
    linear, quadratic = _terms(spaces, fixed, plan, weights[ROWS])
    value = linear + quadratic
    if any_needs_gradient(*weights):
        value = value + _through_weights(fixed, plan, potentials, weights, float(on_host.a.sum()))
    outcome = Outcome(
        _solution(matching, plan, potentials, settings), matching.selection, no_stakes(on_host.a)
    )
    solved = Solved(given, on_host, settings._replace(method="gromov", contamination=None), outcome)  # type: ignore[arg-type]
    terms = {"loss": matching.descent.objectives, "value_linear": linear, "value_quad": quadratic}
    return BetaOTResult._of(solved, value, terms)


def _solution(
    matching: Matching, plan: csr_array, potentials: Pair, settings: Settings
) -> Solution:
    descent, pairs, zero = matching.descent, plan.tocoo(), np.zeros((1, 1))
    m, n = plan.shape
    entries = SparseCost(pairs.row.astype(int), pairs.col.astype(int), pairs.data, (1, m, n))
    marginals = plan.sum(axis=1)[None], plan.sum(axis=0)[None]
    a, b = map(normalized, matching.selection.weights)
    return empty_solution(make_problem(beta_regularizer(settings.beta), a, b), a, b)._replace(
        plan=SparsePlan(entries, pairs.data),
        marginals=marginals,
        potentials=(potentials[ROWS][None], potentials[COLUMNS][None]),
        reg=zero + descent.last.reg,
        iterations=zero + matching.iterations,
        ending=zero + descent.ending,
        errors=(marginal_error(marginals, (a, b)),),
    )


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
    """The surrogate of the value in each point's share of its side.

    The potentials are the slopes of the two terms' sum. The value weighs the terms by `mass` and
    by its square, so the linear term's own slopes make up the difference.
    """
    slopes = mass**2 * concatenate_sides(potentials)
    if spaces.alpha < 1 and not math.isclose(mass, 1):
        (m, n), (rows, columns) = spaces.shape, plan.nonzero()
        pairs = np.tile(np.arange(len(rows)), 2)
        ends = csr_array(
            (np.ones(len(pairs)), (pairs, np.r_[rows, m + columns])), (len(rows), m + n)
        )
        costs = (1 - spaces.alpha) * spaces.costs_across(rows, columns)
        slopes += (mass - mass**2) * lsqr(ends, costs, atol=1e-12, btol=1e-12)[0]
    moving = 0
    for w, x in zip(weights, split_sides(slopes, spaces.shape[ROWS]), strict=True):
        is_kept = np.isfinite(x)
        kept_shares = normalized(w * convert(is_kept, w))
        moving += namespace(w).sum(kept_shares * convert(np.where(is_kept, x, 0), w))
    return gradient_only(moving, _FIRST_ORDER)
