"""Proposition 1: how long Algorithm 1 may run before a far pair can carry mass.

After T iterations no cost of ``eps * (1 + T * rise)`` or more carries any.
"""

from .._backend.dispatch import Array, namespace
from .._backend.ops import clip_min, largest
from .._geometry.base import Duals
from .problem import Problem


def rise(problem: Problem) -> Array:
    """The most that an iteration adds to any `s`."""
    return largest(problem.a.cap) + largest(problem.b.cap)


def allowed_count(problem: Problem, eps: Array, cost: Array, rounding: float) -> Array:
    # The inequality is strict, and rounding must not turn a whole-number bound into a bit more.
    bound = (cost * (1 - 16 * rounding) / eps - 1) / rise(problem)
    return clip_min(namespace(bound).ceil(bound) - 1, 0.0)


def fitting_eps(problem: Problem, count: int, cost: Array) -> Array:
    """The eps at which `count` iterations fit under `cost`, with one to spare."""
    return cost / (1 + (count + 1) * rise(problem))


def safe_cost(problem: Problem, eps: Array, counts: Array) -> Array:
    return eps * (1 + counts * rise(problem))


def sealed(
    duals: Duals, outlier_cost: Array, problem: Problem, counts: Array, rounding: float
) -> Duals:
    """Take back any rounding that has piled up past the bound, which float32 does in long runs."""
    xp = namespace(duals.u)
    highest_v = duals.eps * counts * largest(problem.b.cap)
    highest_u = outlier_cost - highest_v - 4 * rounding * (xp.abs(outlier_cost) + highest_v)
    return Duals(xp.minimum(duals.u, highest_u), xp.minimum(duals.v, highest_v), duals.eps)
