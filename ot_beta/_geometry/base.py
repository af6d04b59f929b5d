"""What a solver may ask of the costs, however they are held.

Inside the package every problem is one of a batch: costs have shape (B, m, n), vectors (B, m) or
(B, n), and each problem's own numbers (B, 1).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias, TypeVar

from .._backend.dispatch import Array, namespace

if TYPE_CHECKING:
    from .sparse import SparseCost

Result = TypeVar("Result")
Vectors: TypeAlias = tuple[Array, ...]
PairFn: TypeAlias = Callable[..., Vectors]
Outputs: TypeAlias = tuple[tuple[str, int], ...]
"""For each array that a pair_fn returns: "sum", "max" or "min", and the side to reduce it on."""


ROWS, COLUMNS = 0, 1
"""The two sides of a problem. A reduction on a side has one result for each of its points."""


class Duals(NamedTuple):
    """The plan ``max(0, (u[i] + v[j] - M[i, j]) / eps) ** p``, where ``eps = reg / q``.

    All three are in units of cost. A point that takes no part has the potential -inf.
    """

    u: Array
    v: Array
    eps: Array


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

    def run(self, stage: Callable[..., Result], *arguments: Any) -> Result:
        """Call ``stage(self, *arguments)``, compiled where that suits this geometry."""
        return stage(self, *arguments)

    @abstractmethod
    def support(self, duals: Duals) -> "FixedGeometry":
        """The least costly geometry that has every pair that carries mass at `duals`."""

    def history(self) -> "SparseCost | None":
        """A list of every pair that has carried mass in any call so far, if one was kept."""
        return None


class FixedGeometry(Geometry):
    """A geometry that no call changes, and so one that can hold a plan."""

    @abstractmethod
    def pairs_below(self, u: Array, v: Array, limit: float = math.inf) -> "SparseCost | None":
        """The pairs that cost less than ``u + v``, or None if there are over `limit`."""

    @abstractmethod
    def fill(self, pair_fn: PairFn, duals: Duals) -> Array:
        """The dense array of what ``pair_fn(s, costs)`` gives."""

    def as_list(self) -> "SparseCost | None":
        """The pairs, if they are held as a list."""
        return None


class FullGeometry(FixedGeometry):
    """The costs of all m × n pairs."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int, int]: ...

    @property
    @abstractmethod
    def like(self) -> Array:
        """An array with the library, device and precision of the costs."""

    @property
    def is_stored(self) -> bool:
        """Whether a cost is read, and not computed."""
        return False

    @abstractmethod
    def c_transform(self, potential: Array, side: int) -> Array:
        """For each point of `side`, the least of its costs less the other side's `potential`."""

    @abstractmethod
    def nearest(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Each point's least cost to a point of positive weight: inf if it has no weight itself."""

    @abstractmethod
    def pairs_within(self, rows: Array, columns: Array, limit: float) -> "SparseCost | None":
        """The pairs that cost less than their entry of `rows` or that of `columns`."""

    @abstractmethod
    def subset(self, indices: Array, side: int) -> Self:
        """The costs of some of one side's points."""

    @abstractmethod
    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        """The costs of a list of pairs."""

    @abstractmethod
    def matrix(self) -> Array:
        """All the costs."""

    def support(self, duals: Duals) -> "FullGeometry":
        return self


def merge(operation: str, x: Array, y: Array) -> Array:
    """Put together the reductions of two parts."""
    if operation == "sum":
        return x + y
    return namespace(x).maximum(x, y) if operation == "max" else namespace(x).minimum(x, y)
