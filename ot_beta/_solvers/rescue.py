"""The simplex as a start for Newton's method, where that is slow. On the host.

Newton's method is slow where mass must pass along long, weak chains of pairs, as in heavy tails.
From the exact potentials it is not. So a slow run is rescued: the simplex finds them from the
pairs that the run favours, and the run starts again from there.
"""

import math
import operator
from contextlib import suppress

import numpy as np

from .._backend.dispatch import Array, is_numpy
from .._backend.ops import normalized, total
from .._backend.pytrees import map_arrays
from .._geometry.base import ROWS
from .._geometry.dense import DenseCost
from .._geometry.full import FullGeometry
from .._geometry.working_set import stays_sparse
from .control import StoppingCriteria
from .converged import converge
from .pot_simplex import has_sparse_simplex
from .problem import Iterate, Problem, usual_peak
from .simplex import (
    InfeasibleError,
    MatrixTooLargeError,
    dense_vertex,
    monotone_vertex,
    sparse_simplex,
)
from .soft import demand
from .soft_start import is_higher_bound, levelled
from .solution import DualPlan, Ending, Solution, stacked_solutions
from .start import cold_start, eps_for_partners, first_start, warm_start
from .tuning import (
    BATCH_SLOW_ITERATIONS,
    DENSE_SIMPLEX,
    GAP_SHARE,
    LARGEST_RESCUE,
    NEGLIGIBLE,
    RESCUE_BUDGET,
    RESCUE_ENOUGH,
    RESCUE_SHARE,
    SLOW_ITERATIONS,
    TIED_RESTART,
    WARM_PARTNERS,
    WIDENING,
    WIDENING_PATIENCE,
    WIDENINGS,
)


def converge_or_rescue(
    geom: FullGeometry,
    problem: Problem,
    start: Iterate | None,
    criteria: StoppingCriteria,
    widest: Array,
    is_hard: bool,
) -> tuple[Solution, bool]:
    """The solution, and whether it needed a rescue. If so, a finer level `is_hard`.

    With no `start`, the simplex gives one at once.
    """
    if start is None and problem.softness is not None:  # The simplex would need its marginals.
        start, is_hard = first_start(geom, problem, criteria.eps, widest), False
    errors: tuple[Array, ...] = ()
    last = start
    if start is not None and (patience := _patience(geom, problem, criteria, is_hard)) > 0:
        solution = converge(geom, problem, start, criteria._replace(most_slow=patience))
        errors, last = solution.errors, _iterate_of(solution)
        criteria = criteria._replace(max_iterations=criteria.max_iterations - len(errors))
        if _is_over(solution).all() or criteria.max_iterations <= 0 or patience == math.inf:
            return solution, False
    finish = converge if problem.softness is None else _converge_widening
    solution = finish(geom, problem, _from_simplex(geom, problem, last, criteria, widest), criteria)
    return _after(errors, solution), start is not None


def _converge_widening(
    geom: FullGeometry, problem: Problem, x: Iterate, criteria: StoppingCriteria
) -> Solution:
    """For soft marginals, whose demands the simplex cannot correct.

    A step moves a potential by about `eps`. So a run that has far to go takes a wider one, and
    lowers it again only as the marginals are met.
    """
    errors: tuple[Array, ...] = ()
    for patience in (*[WIDENING_PATIENCE] * WIDENINGS, math.inf):
        solution = converge(geom, problem, x, criteria._replace(most_slow=patience))
        left = criteria.max_iterations - len(solution.errors)
        if _is_over(solution).all() or left <= 0 or patience == math.inf:
            break
        errors, (u, v, eps, _) = errors + solution.errors, _iterate_of(solution)
        wider = WIDENING * eps
        x = warm_start(geom, problem, (u - eps, v), wider, wider, criteria.scales.lowest)
        criteria = criteria._replace(max_iterations=left, lowers_early=False)
    return _after(errors, solution)


def _after(errors: tuple[Array, ...], solution: Solution) -> Solution:
    """The `solution`, with the iterations of the runs before it."""
    errors += solution.errors
    return solution._replace(errors=errors, iterations=0 * solution.iterations + len(errors))


def converge_batch(
    geom: FullGeometry, problem: Problem, start: Iterate, criteria: StoppingCriteria, widest: Array
) -> Solution:
    """Small problems step together. The slow ones are then rescued, and go on alone."""
    first = converge(geom, problem, start, criteria._replace(most_slow=BATCH_SLOW_ITERATIONS))
    criteria = criteria._replace(max_iterations=criteria.max_iterations - len(first.errors))
    if _is_over(first).all() or criteria.max_iterations <= 0:
        return first
    solutions, given = [], (DenseCost(geom.fill()), problem, criteria, widest, first)
    for k in range(geom.shape[0]):
        costs, own, goal, wide, solution = map_arrays(operator.itemgetter(slice(k, k + 1)), given)
        if not _is_over(solution):
            again = converge(
                costs, own, _from_simplex(costs, own, _iterate_of(solution), goal, wide), goal
            )
            solution = again._replace(iterations=solution.iterations + again.iterations)
        solutions.append(solution)
    return stacked_solutions(solutions, lambda: geom)


def _iterate_of(solution: Solution) -> Iterate:
    assert isinstance(solution.plan, DualPlan)
    return Iterate(*solution.plan.duals, solution.multiplier)


def _is_over(solution: Solution) -> Array:
    return (solution.ending == Ending.CONVERGED) | (solution.ending == Ending.NOT_A_NUMBER)


def _patience(
    geom: FullGeometry, problem: Problem, criteria: StoppingCriteria, is_hard: bool
) -> float:
    """How many slow iterations to take before a rescue, whose cost grows faster than theirs."""
    if not (_suits_dense_simplex(geom) or _suits_sparse_simplex(geom, problem)):
        return math.inf
    patience = RESCUE_SHARE * min(geom.shape[1:])
    # Soft marginals take the simplex as their first start too, but only once they have demands.
    if criteria.most_pairs == math.inf and not (problem.softness and stays_sparse(geom)):
        return patience + SLOW_ITERATIONS[1]
    return patience + (-1 if is_hard else 1) * SLOW_ITERATIONS[0]


def is_sortable(geom: FullGeometry, problem: Problem) -> bool:
    return geom.on_a_line() is not None and problem.bounds is None


def _suits_dense_simplex(geom: FullGeometry) -> bool:
    return math.prod(geom.shape) <= LARGEST_RESCUE and is_numpy(geom.like)


def _suits_sparse_simplex(geom: FullGeometry, problem: Problem) -> bool:
    is_large = math.prod(geom.shape) > DENSE_SIMPLEX
    return is_large and not is_sortable(geom, problem) and has_sparse_simplex()


def _from_simplex(
    geom: FullGeometry,
    problem: Problem,
    last: Iterate | None,
    criteria: StoppingCriteria,
    widest: Array,
) -> Iterate:
    """A start from the exact potentials. The `last` iterate saves the simplex most of its work."""
    wanted, vertex, solved = criteria.eps, None, problem
    if problem.softness is not None and last is not None:
        last = levelled(geom, problem, last)
        a, b = map(demand, problem.weights, last[:2], problem.softness)
        if not (np.isfinite(a.sum() + b.sum()) and a.any() and b.any()):
            return last
        solved = problem.with_weights(normalized(a), normalized(b))
    near = last and (last.u - last.eps, last.v)
    if near is not None and _suits_sparse_simplex(geom, problem):
        (a,), (b,) = solved.weights
        # Among ties the rounds go on long after the plan is optimal, so the matrix is faster.
        budget = RESCUE_BUDGET * len(a) * len(b) if _suits_dense_simplex(geom) else math.inf
        enough = RESCUE_ENOUGH * (len(a) + len(b))
        vertex = sparse_simplex(geom, a, b, near, problem.bounds, enough, budget)
    if is_sortable(geom, problem):
        vertex = monotone_vertex(geom, solved)
    if vertex is None and _suits_dense_simplex(geom):
        with suppress(InfeasibleError, MatrixTooLargeError):
            vertex = dense_vertex(geom, solved)
    if problem.softness is not None and last is not None:
        # The simplex leaves the level of each component of its plan open, and a demand does not.
        own = problem.or_unreachable(geom.c_transform(last.v, ROWS), ROWS), last.v
        if vertex is None:
            return last
        # It has no potential for a point that demands nothing.
        u, v = (
            np.where(x > -math.inf, x, y[0]) for x, y in zip((vertex.u, vertex.v), own, strict=True)
        )
        vertex = vertex._replace(u=u, v=v)
        if not is_higher_bound(problem, (u[None], v[None]), own):
            return last
    if vertex is None:
        return cold_start(geom, problem, 0 * problem.a.weights, np.maximum(wanted, widest))
    costs = geom.costs_at(0 * vertex.rows, vertex.rows, vertex.columns) - criteria.scales.lowest
    eps_of_value = total(vertex.masses * costs) / usual_peak(problem)
    if (near is None or problem.softness) and criteria.most_pairs == math.inf and not wanted.any():
        # Among ties the count of partners says nothing, so eps is that which the value allows.
        wanted = np.minimum(GAP_SHARE * eps_of_value, widest)
    if eps_of_value > NEGLIGIBLE * widest:
        # A wider support would wipe out the small flows between close histograms.
        widest = np.minimum(widest, eps_of_value)
    top = vertex.v.max()  # The largest v is made 0, as the bounds of partial transport ask.
    x = problem.shifted(Iterate(vertex.u[None] + top, vertex.v[None] - top, widest, 0 * widest))
    if not wanted.any():
        wanted = eps_for_partners(geom, problem, x.v, WARM_PARTNERS)
        scale = np.minimum(eps_of_value, criteria.scales.contrast / usual_peak(problem))
        # Among ties, a count of partners measures only the simplex's rounding.
        wanted = np.minimum(TIED_RESTART * scale if wanted < NEGLIGIBLE * scale else wanted, widest)
    return warm_start(geom, problem, x[:2], wanted, widest, criteria.scales.lowest)
