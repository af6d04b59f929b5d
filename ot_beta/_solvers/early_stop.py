"""The paper's Algorithm 1."""

from typing import Any

from .._backend.dispatch import Array, namespace
from .._backend.loops import repeat
from .._backend.ops import absent
from .._geometry.base import Duals, Geometry
from .problem import Problem, Target, iterate


def capped_newton_step(target: Target, mass: Array, slope: Array, peak: Array) -> Array:
    """Lines 4 and 5 of Algorithm 1: ``min((weights - mass) / slope, weights ** q - peak)``.

    No step is more than the cap, which is all that Proposition 1 needs.
    """
    xp = namespace(mass)
    missing, room = target.weights - mass, target.cap - peak
    newton = missing < slope * room  # Compared without dividing, since the slope can be 0.
    return xp.where(newton, missing / xp.where(newton, slope, 1.0), room)


def early_stop(
    geom: Geometry, problem: Problem, lowest: Array, eps: Array, counts: Array, longest: Any
) -> Duals:
    """Algorithm 1 on the costs less `lowest`: `counts` iterations each, and at most `longest`."""

    def step(index: Any, duals: Duals) -> Duals:
        return iterate(geom, problem, duals, capped_newton_step, index < counts)

    # Line 1: s = 1 - q * costs / reg.
    start = Duals(lowest + eps + absent(problem.a.weights), absent(problem.b.weights), eps)
    return repeat(step, start, longest)
