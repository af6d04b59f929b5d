"""One safeguarded Newton step on the dual objective, which may lower `eps` as it goes."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend.conversion import convert
from .._backend.dispatch import Array, namespace
from .._backend.loops import repeat_while
from .._backend.ops import clip_max, clip_min, ratio, total
from .._geometry.base import Duals, FixedGeometry, Vectors
from .hessian import hessian, least_damping, solve_newton
from .joint import Joint, joined, parted
from .plan_stats import PlanStats, plan_height
from .problem import Point, Problem, typical_slack
from .tuning import CG_PRECISION, MOST_CUTS, NEWTON_CG_STEPS, STEP_CUT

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
    point: Point
    origin: Point
    """The point from which the step went, at the new `eps`."""
    origin_dual: Array
    length: Array


def newton_step(
    local: FixedGeometry,
    problem: Problem,
    joint: Joint,
    point: Point,
    stats: PlanStats,
    aim: Aim,
    narrows: bool,
) -> Step:
    """Aim at the solution for `aim.eps`, and go as far towards it as raises the dual objective.

    Unless it `narrows`, that is the point's own `eps` for every problem.
    """
    xp, p, m = namespace(point.eps), problem.regularizer.p, point.u.shape[1]
    system = hessian(local, problem, point.duals, stats.slopes)
    missing, error = stats.missing, stats.summary.error
    origin, right, surplus = point, missing, stats.surplus
    paid, height = stats.summary.paid, stats.summary.height
    if narrows:
        # To keep each s as it is at a lower eps, the potentials must fall by a share of it.
        kept = aim.eps / point.eps
        loss = p * (kept - 1) * stats.masses
        fall = xp.where(stats.free, ratio(loss, 2 * stats.slopes), joint.zeros)
        right = kept * missing + loss - system.multiply(fall)
        drop = point.eps * fall
        origin = Point(*parted(joined(point[:2]) + drop, m), aim.eps, point.price)
        paid, height = paid + total(joint.weights * drop), plan_height(local, problem, origin.duals)
        surplus = None if surplus is None else kept * surplus

    # The damping bounds the steps of groups that have few links, and fades with the error.
    starved = clip_min(missing, 0.0) / joint.divisors[0] * missing
    braked = (starved + aim.damping * (xp.abs(missing) + error * joint.weights)) / joint.divisors[1]
    border = None
    if surplus is not None:
        held = total(xp.where(stats.free[:, :m], 0.0, right[:, :m]))
        border = surplus + held, aim.damping * error / typical_slack(problem)
    damping = braked + least_damping(stats.slopes)
    moves, price = solve_newton(
        system, stats.free, damping, right, border, CG_PRECISION, NEWTON_CG_STEPS
    )
    direction = point.eps * moves, None if price is None else point.eps * price

    # An empty point took no part in the step, and must not hold it back: its projection comes next.
    hidden = xp.where(stats.free & (stats.masses == 0), -math.inf, joint.zeros)
    moved, length = _line_search(local, problem, joint, origin, height, direction, hidden, aim)
    return Step(moved, origin, paid - aim.eps * height / (p + 1), length)


def _line_search(
    local: FixedGeometry,
    problem: Problem,
    joint: Joint,
    origin: Point,
    height: Array,
    direction: tuple[Array, Array | None],
    hidden: Array,
    aim: Aim,
) -> tuple[Point, Array]:
    """The farthest point on the way at which the dual objective has not fallen, and how far."""
    xp, m, start = namespace(height), origin.u.shape[1], joined(origin[:2])
    moves, price_move = direction
    unit = origin.eps / (problem.regularizer.p + 1)

    def rises(geom: FixedGeometry, length: Array) -> Array:
        """For one length of each problem, or for several along a first axis."""
        shift, price = length * moves, origin.price
        if price_move is not None:
            price = price + length * price_move
        if problem.partial is not None:
            rows, columns = parted(shift, m)
            shift = joined((xp.minimum(rows, price - origin.u), xp.minimum(columns, -origin.v)))
        gain = total(joint.weights * shift)
        if price_move is not None:
            gain = gain - problem.slack * (price - origin.price)
        potentials = xp.reshape(start + hidden + shift, (-1, start.shape[1]))
        eps = xp.reshape(xp.broadcast_to(origin.eps, gain.shape), (-1, 1))
        heights = plan_height(geom, problem, Duals(*parted(potentials, m), eps))
        return gain + aim.noise >= unit * (xp.reshape(heights, gain.shape) - height)

    length = _longest(rises, local, aim.longest)
    stays, price = length == 0, origin.price  # A direction that is not taken may hold a NaN.
    u, v = parted(xp.where(stays, start, start + length * moves), m)
    if price_move is not None:
        price = xp.where(stays, price, price + length * price_move)
    if problem.partial is not None:
        u, v = xp.minimum(u, price), clip_max(v, 0.0)
    return Point(u, v, origin.eps, price), length


def _longest(
    rises: Callable[[FixedGeometry, Array], Array], local: FixedGeometry, longest: Array
) -> Array:
    """The first of the lengths that `rises`, or 0."""
    xp = namespace(longest)
    if (repeated := local.repeated(len(_LENGTHS))) is not None:
        lengths = convert(_LENGTHS, longest)
        return xp.max(xp.where(rises(repeated, lengths), lengths, 0.0), axis=0) * longest

    def tried(state: Vectors) -> Vectors:
        length, searching = state
        falls = searching & ~rises(local, length)
        shorter = xp.where(length > STEP_CUT**MOST_CUTS, STEP_CUT * length, 0.0)
        length = xp.where(falls, shorter, length)
        return length, falls & (length > 0)

    return repeat_while(operator.itemgetter(1), tried, (longest, longest > 0))[0]
