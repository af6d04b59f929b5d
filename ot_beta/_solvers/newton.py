"""Newton's method on the dual objective: its gradient, one safeguarded step, and the projections.

The objective is ``<a, u> + <b, v> - eps * sum(s ** (p + 1)) / (p + 1)``. Its gradient is the
marginal residual, since the plan is ``s ** p``.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._backend.conversion import convert
from .._backend.dispatch import Array, any_set, is_numpy, may_be_set, namespace, rounding
from .._backend.moments import Moment
from .._backend.ops import arange, clip_min, find, ratio, segment_max, total, totals
from .._backend.ordering import take_along
from .._backend.pytrees import map_arrays
from .._backend.transforms import repeat_while
from .._geometry.base import COLUMNS, ROWS, SIDES, Duals, Vectors
from .._geometry.dense import DenseCost
from .._geometry.full import FixedGeometry, FullGeometry, facing
from .._geometry.passes import Neighbours
from .hessian import hessian, least_damping, solve_newton
from .problem import (
    BetaRegularizer,
    Iterate,
    Joint,
    Marginal,
    Problem,
    concatenate_sides,
    split_sides,
    usual_peak,
)
from .soft import (
    STARVED,
    demand,
    divergences,
    moving_mass,
    response,
    saturated,
    soft_step,
    yielding,
)
from .tuning import BORDER_PRECISION, CG_PRECISION, MOST_CUTS, NEWTON_CG_STEPS, STEP_CUT


def projection_step(
    regularizer: BetaRegularizer, marginal: Marginal, mass: Array, slope: Array, peak: Array
) -> Array:
    """``mass ** q`` is nearly linear in the potential, so a Newton step on it all but projects.

    The paper's appendix calls alternating such projections NASA.
    """
    room = marginal.cap - peak
    newton = (marginal.cap / mass**regularizer.q - 1) * mass / (regularizer.q * slope)
    return namespace(mass).where(newton < room, newton, room)  # An empty point's step is NaN.


def project(
    geom: FullGeometry, local: FixedGeometry, problem: Problem, x: Iterate, side: int
) -> Iterate:
    """Give each point of `side` its weight, as far as its bound allows. `local` has the pairs."""
    regularizer, marginal = problem.regularizer, problem.marginals[side]
    xp, own = namespace(x.u), x[side]
    mass, slope, peak = regularizer.sums(local, x.duals, side, problem.copies)
    if problem.softness is None:
        empty = problem.under_bound((peak == 0) & (marginal.weights > 0), x, side)
        if may_be_set(empty) if local is geom else any_set(empty):
            # A point with no mass has no slope to tell how far it must rise.
            first_mass = least_reduced(geom, x[1 - side], side, empty, 1).costs[:, :, 0]
            first_mass = problem.bounded(first_mass, x.multiplier, side)
            own = xp.where(empty & (first_mass < math.inf), first_mass, own)
        step = projection_step(regularizer, marginal, mass, slope, peak)
    else:
        share = response(own, problem.softness[side])
        is_wanting = share > rounding(own) * problem.attenuation
        # A point that wants next to nothing may stay empty.
        starved = (mass < STARVED * share * marginal.weights) & is_wanting
        if may_be_set(starved) if local is geom else any_set(starved):
            best = least_reduced(geom, x[1 - side], side, starved, 2)
            x = _lifted(problem, x, side, starved, best)
            mass, peak = (xp.where(x[side] > own, 0.0, y) for y in (mass, peak))
        step = _soft_projection(problem, side, own := x[side], x.eps, (mass, slope, peak))
    if regularizer.p < 1:
        # Above beta = 2 the projection would overshoot and undo Newton's step, so only a point
        # with no mass moves. It starts low, since many of its pairs may gain mass at once.
        step = xp.where(peak > 0, 0.0, step / x[1 - side].shape[1] ** regularizer.q)
    if problem.copies[side]:
        step = xp.minimum(step, problem.pair_cap(side))
    return x.with_potential(problem.bounded(own + x.eps * step, x.multiplier, side), side)


def _lifted(problem: Problem, x: Iterate, side: int, starved: Array, best: Neighbours) -> Iterate:
    """Raise the `starved` points to their `best` partners, and on where those want far less.

    Such a partner falls by as much. Projections alone would move the two in many small steps.
    """
    assert problem.softness is not None
    xp, other, softness = namespace(x.u), x[1 - side], problem.softness
    first, second, partners = best.costs[:, :, 0], best.costs[:, :, 1], best.indices[:, :, 0]
    own_log = xp.log(problem.weights[side]) - softness[side] * first
    their_log = take_along(xp.log(problem.weights[1 - side]) - softness[1 - side] * other, partners)
    rise = xp.minimum((own_log - their_log) / sum(softness), second - first)
    rise = xp.where(their_log < own_log + math.log(STARVED) / 2, rise, 0.0)
    # No point is lowered to its partner, since its demand would rise without bound.
    starved = starved & (first < math.inf) & (first + rise > x[side])
    rise = xp.where(starved, rise, 0.0)
    places = xp.reshape(
        partners + other.shape[1] * arange(other.shape[0], partners)[:, None], (-1,)
    )
    falls = segment_max(xp.reshape(rise, (-1,)), places, math.prod(other.shape))
    x = x.with_potential(other - xp.reshape(falls, other.shape), 1 - side)
    return x.with_potential(xp.where(starved, first + rise, x[side]), side)


def _soft_projection(problem: Problem, side: int, own: Array, eps: Array, sums: Vectors) -> Array:
    """As `projection_step`, towards a demand that falls as the potential `own` rises."""
    assert problem.softness is not None
    xp, q, (mass, slope, peak) = namespace(own), problem.regularizer.q, sums
    cap, softness = problem.marginals[side].cap, q * problem.softness[side]
    towards = partial(soft_step, xp.log(cap) - softness * own, softness * eps)
    newton, room = towards(mass**q, q * mass**q * (slope / mass)), towards(peak, xp.ones_like(peak))
    return xp.where(cap > 0, xp.where(newton < room, newton, room), 0.0)


def trimmed(local: FixedGeometry, problem: Problem, x: Iterate) -> Iterate:
    """Lower the potentials until no point has more than its weight."""
    for side in SIDES:
        mass, _, peak = problem.regularizer.sums(local, x.duals, side, problem.copies)
        # Taking a share off the peak takes at least that share off every other s.
        excess = clip_min(1 - ratio(problem.marginals[side].cap, mass**problem.regularizer.q), 0.0)
        x = x.with_potential(x[side] - x.eps * peak * excess, side)
    return x


def least_reduced(
    geom: FullGeometry, other: Array, side: int, wanted: Array, count: int
) -> Neighbours:
    """The least costs less the `other` potential, at least for the `wanted` points."""
    u, v = facing(other, side)
    if not is_numpy(other) or other.shape[0] > 1:
        return geom.smallest(count, (side,), u, v, with_indices=count > 1)[0]
    (found,) = geom.subset(find(wanted), side).smallest(count, (side,), u, v, count > 1)
    return map_arrays(lambda x: x[:, np.cumsum(wanted) - 1], found)


class SoftSummary(NamedTuple):
    divergence: Array
    """The marginals' penalty, if they meet their demand."""
    worth: Array
    """The mass that moves, times both penalties. An error in the value shows in it one for one."""
    moving: Array
    """The mass that moves. The marginal error is a share of it."""
    excess: Array
    """To second order, what the marginals' residual adds to their penalty."""


class Summary(NamedTuple):
    """An iterate, in a few numbers for each problem."""

    eps: Array
    error: Array
    """The L1 norm of the dual objective's gradient."""
    mass: Array
    value: Array
    penalty: Array
    """The sum of ``plan * s``, which is the regularizer but for a factor."""
    peaks: Array
    """The sum of each row's highest `s`, times its mass, or its weight if it is at its bound."""
    linear_term: Array
    """``<a, u> + <b, v>``."""
    row_term: Array
    """``<a, u>``."""
    magnitude: Array
    """``<a, |u|> + <b, |v|>`` for a unit of mass, which sets the size of rounding errors."""
    residual_term: Array
    """``<residual, potentials>``."""
    pairs: Array | None
    """How many pairs carry mass, if they were counted."""
    soft: SoftSummary | None = None

    @property
    def moving(self) -> Any:
        return 1.0 if self.soft is None else self.soft.moving

    def dual(self, problem: Problem) -> Array:
        return self.linear_term - self.eps * self.penalty / (problem.regularizer.p + 1)


class PlanStats(NamedTuple):
    """What one pass over a plan tells about it. The vectors are `concatenate_sides`."""

    masses: Array
    slopes: Array
    """The derivative of each point's mass in its own `s`."""
    demand: Array
    """The mass that each point wants: its weight, unless its marginal is soft."""
    residual: Array
    """Each point's demand less its mass, or 0 if it is not free."""
    free: Array
    """The points that have weight, and that are not held at their bound."""
    mass_residual: Array | None
    """With a given mass, the gradient in its multiplier."""
    summary: Summary


_STATS = (
    *((moment, side) for moment in (Moment.MASS, Moment.SLOPE) for side in SIDES),
    *((moment, ROWS) for moment in (Moment.PEAK, Moment.VALUE, Moment.PENALTY)),
)


def plan_stats(
    geom: FixedGeometry, problem: Problem, joint: Joint, x: Iterate, count_pairs: bool = False
) -> PlanStats:
    xp, m, a = namespace(x.u), x.u.shape[1], problem.a.weights
    wanted = (*_STATS, (Moment.COUNT, ROWS)) if count_pairs else _STATS
    sums = geom.moments(problem.regularizer.p, x.duals, wanted, problem.copies)
    masses, slopes = (
        concatenate_sides(sums[:2]),
        problem.regularizer.p * concatenate_sides(sums[2:4]),
    )

    potentials = xp.where(joint.present, concatenate_sides(x[:2]), joint.zeros)
    wants = demand(joint.weights, potentials, joint.softness)
    residual, free, mass_residual = wants - masses, joint.present, None
    row_totals = sums[ROWS]  # A row at its bound also counts the weight that it leaves behind.
    if problem.bounds is not None:
        free = free & (concatenate_sides((x.u < x.multiplier, x.v < 0)) | (residual < 0))
        residual = xp.where(free, residual, joint.zeros)
        row_totals = xp.where(free[:, :m], row_totals, a)
    drops = sums[4]  # What the dual objective loses for a unit of mass, if a row falls by its peak.
    if problem.softness is not None:
        drops = -saturated(-drops, problem.softness[ROWS] * x.eps)
    weighted = joint.weights * saturated(potentials, joint.softness)
    error, linear, magnitude, residual_term = totals(
        xp.abs(residual), weighted, xp.abs(weighted), residual * potentials
    )
    mass, row_term, peaks, value, penalty, *pairs = totals(
        sums[ROWS], split_sides(weighted, m)[ROWS], row_totals * drops, *sums[5:]
    )
    soft = None
    if problem.mass is not None:
        unmoved = problem.unmoved()
        mass_residual = total(row_totals - sums[ROWS]) - unmoved
        error, linear = error + xp.abs(mass_residual), linear - unmoved * x.multiplier
    elif problem.softness is not None:
        moving = moving_mass(wants / 2)
        divergence = total(joint.weights * divergences(potentials, joint.softness))
        worth = moving * (1 / problem.softness[ROWS] + 1 / problem.softness[COLUMNS])
        excess = total(ratio(residual * ratio(residual, wants + masses), joint.softness))
        error, soft = error / moving, SoftSummary(divergence, worth, moving, excess)
        magnitude = total(wants * xp.abs(potentials)) / moving
    rest = linear, row_term, magnitude, residual_term, pairs[0] if count_pairs else None, soft
    summary = Summary(x.eps, error, mass, value, penalty, peaks, *rest)
    return PlanStats(masses, slopes, wants, residual, free, mass_residual, summary)


def plan_penalty(geom: FixedGeometry, problem: Problem, duals: Duals) -> Array:
    higher, wanted = problem.regularizer.p + 1, ((Moment.MASS, ROWS),)
    return total(geom.moments(higher, duals, wanted, problem.copies)[0])


_LENGTHS = STEP_CUT ** np.arange(MOST_CUTS + 1.0)[:, None, None]


class Aim(NamedTuple):
    """What each problem's step is to be."""

    eps: Array
    damping: Array
    longest: Array
    """1, or 0 for a problem that takes no step."""
    noise: Array
    """A fall of the dual objective by no more than this is put down to rounding."""


class Step(NamedTuple):
    iterate: Iterate
    origin: Iterate
    """Where the step began, at the new `eps`."""
    origin_dual: Array
    length: Array


def newton_step(
    local: FixedGeometry,
    problem: Problem,
    joint: Joint,
    x: Iterate,
    stats: PlanStats,
    aim: Aim,
    narrows: bool,
) -> Step:
    """Aim at the solution for `aim.eps`, and go as far towards it as raises the dual objective.

    Unless it `narrows`, that is the iterate's own `eps` for every problem.
    """
    xp, p, m = namespace(x.eps), problem.regularizer.p, x.u.shape[1]
    system = hessian(local, problem, x.duals, stats.slopes)
    residual, error = stats.residual, stats.summary.error
    origin, right, mass_residual = x, residual, stats.mass_residual
    linear, penalty, wants = stats.summary.linear_term, stats.summary.penalty, stats.demand
    yields = yielding(wants, aim.eps, joint.softness)
    if narrows:
        # To keep each s as it is at a lower eps, the potentials must fall by a share of it.
        kept = aim.eps / x.eps
        loss = p * (kept - 1) * stats.masses
        share = 0.5  # The softer side's demand would change the more, so it takes the less.
        if problem.softness is not None and joint.softness is not None:
            share = 1 - joint.softness / sum(problem.softness)
        fall = xp.where(stats.free, ratio(share * loss, stats.slopes + yields), joint.zeros)
        right = kept * residual + loss - system.multiply(fall)
        drop = x.eps * fall
        origin = Iterate(*split_sides(concatenate_sides(x[:2]) + drop, m), aim.eps, x.multiplier)
        linear = linear + total(wants * saturated(drop, joint.softness))
        if joint.softness is not None:
            right, wants = right - yields * fall, demand(wants, drop, joint.softness)
        penalty = plan_penalty(local, problem, origin.duals)
        mass_residual = None if mass_residual is None else kept * mass_residual

    # Levenberg-Marquardt damping bounds the steps of weakly connected parts of the support, and
    # fades with the error. A point that lacks most of its mass has little slope, and gets more.
    weights, caps = joint.divisors
    if joint.softness is not None:
        weights = xp.maximum(stats.demand, rounding(wants) * problem.attenuation * weights)
        caps = weights**problem.regularizer.q
    lacking = clip_min(residual, 0.0) / weights * residual
    damping = (lacking + aim.damping * (xp.abs(residual) + error * stats.demand)) / caps
    border = None
    if mass_residual is not None:
        held = total(xp.where(stats.free[:, :m], 0.0, right[:, :m]))
        border = mass_residual + held, aim.damping * error / usual_peak(problem)
    damping = damping + least_damping(stats.slopes) + yields
    # Nothing would bound the step of an empty point that wants next to nothing.
    free = stats.free if joint.softness is None else stats.free & (stats.masses > 0)
    precision = CG_PRECISION if border is None else BORDER_PRECISION
    moves, multiplier = solve_newton(
        system, free, damping, right, border, precision, NEWTON_CG_STEPS
    )
    # Above beta = 2 a pair's mass is concave in s, and its chord is the safer slope.
    unit = x.eps if p >= 1 else p * x.eps
    direction = unit * moves, None if multiplier is None else unit * multiplier

    # A point with no mass took no part in the step, and must not shorten it. It is projected next.
    left_out = xp.where(stats.free & (stats.masses == 0), -math.inf, joint.zeros)
    moved, length = _line_search(
        local, problem, joint._replace(weights=wants), origin, penalty, direction, left_out, aim
    )
    return Step(moved, origin, linear - aim.eps * penalty / (p + 1), length)


def _line_search(
    local: FixedGeometry,
    problem: Problem,
    joint: Joint,
    origin: Iterate,
    penalty: Array,
    direction: tuple[Array, Array | None],
    left_out: Array,
    aim: Aim,
) -> tuple[Iterate, Array]:
    """The farthest point on the way at which the dual objective has not fallen, and how far.

    The weights of `joint` are the demand at the `origin`.
    """
    xp, m, start = namespace(penalty), origin.u.shape[1], concatenate_sides(origin[:2])
    moves, multiplier_move = direction
    unit = origin.eps / (problem.regularizer.p + 1)

    def rises(geom: FixedGeometry, length: Array) -> Array:
        """For one length of each problem, or for several along a first axis."""
        shift, multiplier = length * moves, origin.multiplier
        if multiplier_move is not None:
            multiplier = multiplier + length * multiplier_move
        if problem.bounds is not None:
            rows, columns = split_sides(shift, m)
            shift = concatenate_sides(
                (xp.minimum(rows, multiplier - origin.u), xp.minimum(columns, -origin.v))
            )
        gain = total(joint.weights * saturated(shift, joint.softness))
        if multiplier_move is not None:
            gain = gain - problem.unmoved() * (multiplier - origin.multiplier)
        potentials = xp.reshape(start + left_out + shift, (-1, start.shape[1]))
        eps = xp.reshape(xp.broadcast_to(origin.eps, gain.shape), (-1, 1))
        penalties = plan_penalty(geom, problem, Duals(*split_sides(potentials, m), eps))
        return gain + aim.noise >= unit * (xp.reshape(penalties, gain.shape) - penalty)

    length = _longest(rises, local, aim.longest)
    # A direction that is not taken may hold a NaN.
    stays, multiplier = length == 0, origin.multiplier
    u, v = split_sides(xp.where(stays, start, start + length * moves), m)
    if multiplier_move is not None:
        multiplier = xp.where(stays, multiplier, multiplier + length * multiplier_move)
    return problem.feasible(Iterate(u, v, origin.eps, multiplier)), length


def _longest(
    rises: Callable[[FixedGeometry, Array], Array], local: FixedGeometry, longest: Array
) -> Array:
    """The first of the lengths that `rises`, or 0."""
    xp = namespace(longest)
    if isinstance(local, DenseCost) and (repeated := local.repeated(len(_LENGTHS))) is not None:
        lengths = convert(_LENGTHS, longest)
        return xp.max(xp.where(rises(repeated, lengths), lengths, 0.0), axis=0) * longest

    def tried(state: Vectors) -> Vectors:
        length, searching = state
        falls = searching & ~rises(local, length)
        shorter = xp.where(length > STEP_CUT**MOST_CUTS, STEP_CUT * length, 0.0)
        length = xp.where(falls, shorter, length)
        return length, falls & (length > 0)

    return repeat_while(operator.itemgetter(1), tried, (longest, longest > 0))[0]
