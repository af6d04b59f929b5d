"""What a solver may ask of the costs, however they are held.

Inside the package every problem is one of a batch: costs have shape (B, m, n), vectors (B, m) or
(B, n), and each problem's own numbers (B, 1).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias, TypeVar

from .._backend.buffers import buffered
from .._backend.dispatch import Array, namespace
from .._backend.ops import as_counts, full, power
from .._backend.ordering import take_along

if TYPE_CHECKING:
    from .sparse import SparseCost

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


class Neighbours(NamedTuple):
    """For each point, some points of the other side and their costs, the least first.

    A point with a NaN among all its costs has -inf here. A list may be filled up with inf.
    """

    indices: Array
    costs: Array

    def at(self, places: Array) -> "Neighbours":
        return Neighbours(take_along(self.indices, places), take_along(self.costs, places))

    def filled_to(self, count: int) -> "Neighbours":
        xp, missing = namespace(self.costs), count - self.costs.shape[-1]
        if missing <= 0:
            return self
        indices = xp.concat([self.indices, *[self.indices[..., :1]] * missing], axis=-1)
        filling = full((*self.costs.shape[:-1], missing), math.inf, self.costs)
        return Neighbours(indices, xp.concat([self.costs, filling], axis=-1))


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

    @property
    def is_stored(self) -> bool:
        """Whether the costs are read from a matrix."""
        return False

    def repeated(self, count: int) -> "FixedGeometry | None":
        """The batch `count` times over, if reading that takes hardly longer than reading this."""
        return None

    def as_sparse(self) -> "SparseCost | None":
        """The pairs, if they are held in coordinate form."""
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

    @abstractmethod
    def c_transform(self, potential: Array, side: int) -> Array:
        """For each point of `side`, the least of its costs less the other side's `potential`."""

    @abstractmethod
    def nearest(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Each point's least cost to a point of positive weight: inf if it has no weight itself."""

    @abstractmethod
    def neighbours(
        self, count: int, sides: Sequence[int], weights: Vectors = ()
    ) -> list[Neighbours]:
        """The `count` least costs of each point of `sides`, among the points with `weights`."""

    def least_costs(self, count: int, columns: Array) -> Array:
        """The costs of each row's `neighbours` among the flagged `columns`."""
        weights = full(self.shape[:2], 1, self.like), as_counts(columns, self.like)
        return self.neighbours(count, (ROWS,), weights)[0].costs

    @abstractmethod
    def least_reduced(
        self, count: int, sides: Sequence[int], rows: Vectors, columns: Vectors
    ) -> list[Neighbours]:
        """`neighbours` by the costs less the potentials in `rows` and `columns`."""

    @abstractmethod
    def pairs_within(self, rows: Array, columns: Array, limit: float) -> "SparseCost | None":
        """The pairs that cost less than their entry of `rows` or that of `columns`."""

    @abstractmethod
    def subset(self, indices: Array, side: int) -> Self:
        """The costs of some of one side's points."""

    def drawn(self, indices: Array, side: int) -> "FullGeometry":
        """A `subset` with its own row of `indices` for each problem."""
        return self.subset(indices[0, :], side)

    @abstractmethod
    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        """The costs of a list of pairs."""

    @abstractmethod
    def matrix(
        self, pair_fn: PairFn | None = None, rows: Vectors = (), columns: Vectors = ()
    ) -> Array:
        """The dense array of what ``pair_fn(costs, *rows, *columns)`` gives, or of the costs."""

    def support(self, duals: Duals) -> "FullGeometry":
        return self

    @property
    def is_cheap_to_search(self) -> bool:
        """Whether finding the pairs afresh costs less than keeping spare ones."""
        return self.is_stored

    @property
    def prunes(self) -> bool:
        """Whether a search skips most pairs."""
        return False

    def within(self, side: int, indices: Array) -> "FullGeometry | None":
        """The costs from all of a side's points to those at `indices`, if the points are known."""
        return None

    def points_at(self, indices: Array, side: int) -> Array | None:
        """Some of a side's points, each column up to a shift and a scale, if they are known."""
        return None

    @property
    def degree(self) -> int:
        """The power of a distance that the costs `within` a side are."""
        return 2

    def duplicates(self, weights: Array, side: int) -> Array | None:
        """For each point, the first with the same costs and weight; None if that is not known."""
        return None

    def coordinates(self) -> tuple[Array, Array] | None:
        """Each side's points in few dimensions, if near points there have like costs."""
        return None

    def on_a_line(self) -> tuple[Array, Array] | None:
        """Each side's points, if the cost is a distance between numbers or its square."""
        return None

    def compact(self) -> "FullGeometry":
        """The same costs, in the form that is the fastest to read many times."""
        return self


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
