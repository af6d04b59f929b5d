"""The β-potential, its powers, and the potentials that stand for a plan.

Inside the package every problem is one of a batch: costs have shape (B, m, n), vectors (B, m) or
(B, n), and each problem's own numbers (B, 1).
"""

from typing import NamedTuple

from ._arrays import Array, namespace

ROWS, COLUMNS = 0, 1
"""The two sides of a problem. A reduction on a side has one result for each of its points."""


class Duals(NamedTuple):
    """The plan ``max(0, (u[i] + v[j] - M[i, j]) / width) ** p``, where ``width = reg / q``.

    All three are in units of cost. A point that takes no part has the potential -inf.
    """

    u: Array
    v: Array
    width: Array


class Potential(NamedTuple):
    """The exponents ``q = beta - 1`` and ``p = 1 / q``."""

    q: float
    p: float

    def terms(self, s: Array, costs: Array) -> tuple[Array, Array, Array]:
        """Each pair's share of its row's or column's mass, slope (over p) and peak."""
        lower = power(s, self.p - 1)
        return lower * s, lower, s

    def plan(self, s: Array, costs: Array) -> tuple[Array]:
        return (power(s, self.p),)


def beta_potential(beta: float) -> Potential:
    q = beta - 1
    # 1 / (1.2 - 1) is not quite 5, and whole powers are many times faster.
    whole = round(1 / q)
    return Potential(q, float(whole) if abs(whole * q - 1) < 1e-12 else 1 / q)


def power(x: Array, exponent: float) -> Array:
    """``x ** exponent`` for x >= 0. At 0 its value is 0 and its gradient finite, for any power."""
    if exponent >= 1 and exponent == int(exponent):
        if exponent == 1:
            return x
        square = power(x, exponent // 2) ** 2  # NumPy squares twice as fast as it multiplies.
        return square * x if exponent % 2 else square
    xp = namespace(x)
    empty = x == 0
    return xp.where(empty, 0.0, xp.where(empty, 1.0, x) ** exponent)


def total(x: Array) -> Array:
    """The sum over each problem's points."""
    return namespace(x).sum(x, axis=-1, keepdims=True)


def largest(x: Array) -> Array:
    return namespace(x).max(x, axis=-1, keepdims=True)


def weighted_total(weights: Array, x: Array) -> Array:
    """``total(weights * x)``, where `x` may be infinite wherever the weight is 0."""
    return total(weights * namespace(x).where(weights == 0, 0.0, x))
