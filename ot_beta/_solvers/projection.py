"""The projection on one marginal, which the paper's appendix calls NASA."""

import math

from .._backend.dispatch import Array, any_concrete, any_or_traced, is_numpy, namespace
from .._backend.ops import clip_min, find, ratio, scatter
from .._geometry.base import ROWS, SIDES, FixedGeometry, FullGeometry
from .problem import Point, Problem, Target
from .regularizer import BetaRegularizer


def projection_step(
    regularizer: BetaRegularizer, target: Target, mass: Array, slope: Array, peak: Array
) -> Array:
    """``mass ** q`` is nearly linear in the potential, so a Newton step on it all but projects."""
    room = target.cap - peak
    newton = (target.cap / mass**regularizer.q - 1) * mass / (regularizer.q * slope)
    return namespace(mass).where(newton < room, newton, room)  # An empty point's step is NaN.


def project(
    geom: FullGeometry, local: FixedGeometry, problem: Problem, point: Point, side: int
) -> Point:
    """Give each point of `side` its weight, as far as its ceiling allows. `local` has the pairs."""
    regularizer, target = problem.regularizer, problem.targets[side]
    xp, own = namespace(point.u), point[side]
    mass, slope, peak = regularizer.sums(local, point.duals, side, *problem.copies)
    step = projection_step(regularizer, target, mass, slope, peak)
    if problem.copies[side]:
        step = xp.minimum(step, problem.stride(side))
    empty = (peak == 0) & (target.weights > 0)
    if problem.partial is not None:
        ceiling = point.price if side == ROWS else xp.zeros_like(point.price)
        empty = empty & (own < ceiling)
    if any_or_traced(empty) if local is geom else any_concrete(empty):
        # An empty point has no slope to tell how far it must rise.
        touch = _touching(geom, point[1 - side], side, empty)
        if problem.partial is None:  # Else a point with no allowed pair goes to its ceiling.
            empty = empty & (touch < math.inf)
        own = xp.where(empty, touch, own)
    moved = own + point.eps * step
    if problem.partial is not None:
        moved = xp.minimum(moved, ceiling)
    return point._replace(u=moved) if side == ROWS else point._replace(v=moved)


def trimmed(local: FixedGeometry, problem: Problem, point: Point) -> Point:
    """Lower the potentials until no point has more than its weight."""
    for side in SIDES:
        mass, _, peak = problem.regularizer.sums(local, point.duals, side, *problem.copies)
        # Taking a share off the peak takes at least that share off every other s.
        excess = clip_min(1 - ratio(problem.targets[side].cap, mass**problem.regularizer.q), 0.0)
        lowered = point[side] - point.eps * peak * excess
        point = point._replace(u=lowered) if side == ROWS else point._replace(v=lowered)
    return point


def _touching(geom: FullGeometry, other: Array, side: int, wanted: Array) -> Array:
    """The c-transform, at least for the `wanted` points."""
    if not is_numpy(other) or other.shape[0] > 1:
        return geom.c_transform(other, side)
    indices = find(wanted)
    touch = geom.subset(indices, side).c_transform(other, side)
    return scatter(touch[0], indices, wanted.shape[1])[None]
