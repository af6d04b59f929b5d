"""The β-potential, by its exponents."""

from typing import NamedTuple

from .._backend.dispatch import Array
from .._backend.memory import buffered
from .._backend.ops import power
from .._geometry.base import Duals, Geometry, Vectors


class BetaRegularizer(NamedTuple):
    """The exponents ``q = beta - 1`` and ``p = 1 / q``."""

    q: float
    p: float

    def terms(self, s: Array, costs: Array, *copies: Array) -> tuple[Array, Array, Array]:
        """Each pair's share of its row's or column's mass, slope (over p) and peak."""
        lower = power(s, self.p - 1)
        for count in copies:
            lower = lower * count
        return buffered("multiply", lower, s), lower, s

    def plan(self, s: Array, costs: Array) -> tuple[Array]:
        return (power(s, self.p),)

    def sums(
        self, geom: Geometry, duals: Duals, side: int, *copies: Vectors
    ) -> tuple[Array, Array, Array]:
        """Each point's mass, that mass's slope in `s`, and the peak of its `s`."""
        outputs = (("sum", side), ("sum", side), ("max", side))
        mass, slope, peak = geom.map_reduce(self.terms, outputs, duals, *copies)
        return mass, self.p * slope, peak


def beta_regularizer(beta: float) -> BetaRegularizer:
    q = beta - 1
    # 1 / (1.2 - 1) is not quite 5, and whole powers are many times faster.
    whole = round(1 / q)
    return BetaRegularizer(q, float(whole) if abs(whole * q - 1) < 1e-12 else 1 / q)
