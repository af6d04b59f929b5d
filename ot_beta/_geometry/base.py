"""What a solver may ask of the costs, however they are held.

Inside the package every problem is one of a batch: costs have shape (B, m, n), vectors (B, m) or
(B, n), and each problem's own numbers (B, 1).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

from .._backend.buffers import buffered
from .._backend.dispatch import Array, namespace
from .._backend.ops import power

Result = TypeVar("Result")
Vectors: TypeAlias = tuple[Array, ...]
PairFn: TypeAlias = Callable[..., Vectors]
Outputs: TypeAlias = tuple[tuple[str, int], ...]
"""For each array that a pair_fn returns: "sum", "max" or "min", and the side to reduce it on."""


SIDES = ROWS, COLUMNS = 0, 1
"""The two sides of a problem. A reduction on a side has one result for each of its points."""


class Duals(NamedTuple):
    """The plan ``max(0, (u[i] + v[j] - M[i, j]) / eps) ** p``, where ``eps = reg / q``.

    All three are in units of cost. A point that takes no part has the potential -inf.
    """

    u: Array
    v: Array
    eps: Array

    @property
    def scale(self) -> Array:
        return namespace(self.eps).reciprocal(self.eps)


class Geometry(ABC):
    """Costs, by the questions that they answer. A subclass may skip pairs that cannot matter."""

    @abstractmethod
    def map_reduce(
        self,
        pair_fn: PairFn,
        outputs: Outputs,
        duals: Duals,
        rows: Vectors = (),
        columns: Vectors = (),
    ) -> Vectors:
        """Reduce what ``pair_fn(s, costs, *rows, *columns)`` gives, pair by pair.

        Here ``s = max(0, u + v - costs) / eps``. The function must give 0 where `s` is 0, since a
        geometry may skip those pairs.
        """

    def power_sums(self, p: float, duals: Duals, side: int) -> Vectors:
        """For each point of `side`: the sums of ``s ** p`` and ``s ** (p - 1)``, and the peak."""
        return self.map_reduce(partial(power_terms, p), power_outputs(side), duals)

    def run(self, stage: Callable[..., Result], *arguments: Any) -> Result:
        """Call ``stage(self, *arguments)``, compiled where that suits this geometry."""
        return stage(self, *arguments)


def power_terms(p: float, s: Array, costs: Array, *copies: Array) -> Vectors:
    """Each pair's part of `Geometry.power_sums`, if its points stand for so many `copies`."""
    lower = power(s, p - 1)
    for count in copies:
        lower = lower * count
    return buffered("multiply", lower, s), lower, s


def power_outputs(side: int) -> Outputs:
    return ("sum", side), ("sum", side), ("max", side)


def merge(operation: str, x: Array, y: Array) -> Array:
    """Put together the reductions of two parts."""
    if operation == "sum":
        return x + y
    return namespace(x).maximum(x, y) if operation == "max" else namespace(x).minimum(x, y)
