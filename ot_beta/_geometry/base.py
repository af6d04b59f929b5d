"""What a solver may ask of the costs, however they are held.

Inside the package every problem is one of a batch: costs have shape (B, m, n), vectors (B, m) or
(B, n), and each problem's own numbers (B, 1).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

from .._backend.dispatch import Array, namespace
from .._backend.moments import Wanted

Result = TypeVar("Result")
Vectors: TypeAlias = tuple[Array, ...]
Factors: TypeAlias = tuple[Vectors, Vectors]
"""Vectors for the rows and for the columns, by whose entries each pair's term is multiplied."""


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
    def moments(
        self, p: float, duals: Duals, wanted: Wanted, factors: Factors = ((), ())
    ) -> Vectors:
        """For each point, the `wanted` moments of ``s = max(0, u + v - costs) / eps``."""

    def run(self, stage: Callable[..., Result], *arguments: Any) -> Result:
        """Call ``stage(self, *arguments)``, compiled where that suits this geometry."""
        return stage(self, *arguments)


def merge(operation: str, x: Array, y: Array) -> Array:
    """Put together the reductions of two parts."""
    if operation == "sum":
        return x + y
    return namespace(x).maximum(x, y) if operation == "max" else namespace(x).minimum(x, y)
