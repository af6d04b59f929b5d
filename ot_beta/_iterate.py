"""The loop, and its two step rules: the paper's Algorithm 1 and its appendix's NASA."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from . import _progress as progress
from ._arrays import Array, namespace, repeat
from ._potential import COLUMNS, ROWS, Duals, Potential, power, total
from ._reader import Reader


class Target(NamedTuple):
    """One side's weights, and ``weights ** q``: the `s` at which a pair carries all of one."""

    weights: Array
    cap: Array


class Problem(NamedTuple):
    potential: Potential
    a: Target
    b: Target


Rule: TypeAlias = Callable[[Target, Array, Array, Array], Array]
"""How far to move each point's `s`, given its mass, slope and peak."""


def make_problem(potential: Potential, a: Array, b: Array) -> Problem:
    return Problem(potential, Target(a, power(a, potential.q)), Target(b, power(b, potential.q)))


def iterate(reader: Reader, problem: Problem, duals: Duals, rule: Rule, active: Array) -> Duals:
    """One iteration, rows and then columns, for the problems of the batch that are `active`."""
    potential, a, b = problem
    u, v, width = duals
    stride = namespace(u).where(active, width, 0.0)
    u = u + stride * rule(a, *reader.reduce(potential, Duals(u, v, width), ROWS))
    v = v + stride * rule(b, *reader.reduce(potential, Duals(u, v, width), COLUMNS))
    progress.advance()
    return Duals(u, v, width)


def capped_newton_step(target: Target, mass: Array, slope: Array, peak: Array) -> Array:
    """Lines 4 and 5 of Algorithm 1: ``min((weights - mass) / slope, weights ** q - peak)``.

    No step is more than the cap, which is all that Proposition 1 needs.
    """
    xp = namespace(mass)
    missing, room = target.weights - mass, target.cap - peak
    newton = missing < slope * room  # Compared without dividing, since the slope can be 0.
    return xp.where(newton, missing / xp.where(newton, slope, 1.0), room)


def early_stop(
    reader: Reader, problem: Problem, lowest: Array, width: Array, counts: Array, longest: Any
) -> Duals:
    """Algorithm 1 on the costs less `lowest`: `counts` iterations each, and at most `longest`."""

    def step(index: Any, duals: Duals) -> Duals:
        return iterate(reader, problem, duals, capped_newton_step, index < counts)

    # Line 1: s = 1 - q * costs / reg.
    start = Duals(lowest + width + absent(problem.a.weights), absent(problem.b.weights), width)
    return repeat(step, start, longest)


def projection_step(
    potential: Potential,
    overshoot: Any,
    trust: Any,
    target: Target,
    mass: Array,
    slope: Array,
    peak: Array,
) -> Array:
    """NASA's projection on a marginal, carried on by the share `overshoot` and scaled by `trust`.

    ``mass ** q`` is nearly linear in the potential, so one Newton step on it all but projects.
    """
    xp = namespace(mass)
    room = target.cap - peak
    reached = mass**potential.q
    steepness = potential.q * slope * reached
    solvable = steepness > 0
    newton = (target.cap - reached) * mass / xp.where(solvable, steepness, 1.0)
    # An empty point cannot tell how far it has to go, and a light one would crawl by its own cap.
    leap = overshoot * xp.minimum(total(target.weights * peak) / 2, 100 * target.cap)
    step = xp.where(solvable, xp.minimum(newton, room), xp.maximum(room, leap))
    # Far from its weight a point must overshoot less, or it would swing between flooded and empty.
    miss = xp.abs(target.cap - reached) / xp.where(solvable, xp.minimum(reached, target.cap), 1.0)
    return trust * step * (1 + overshoot / (1 + max(1.25, potential.p / 4) * miss))


def absent(weights: Array) -> Array:
    """0, or -inf for the points of no weight, which forbids their pairs."""
    return namespace(weights).where(weights > 0, weights * 0, -float("inf"))
