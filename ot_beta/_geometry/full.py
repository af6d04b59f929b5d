"""What may be asked of the costs of all m × n pairs, whether they are stored or computed."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self, TypeAlias

from .._backend.dispatch import Array, namespace
from .._backend.ops import as_counts, full
from .._backend.ordering import take_along
from .base import ROWS, Duals, Geometry, PairFn, Vectors
from .sparse import SparseCost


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


class FullGeometry(Geometry):
    """A subclass may skip the pairs that cannot matter to an answer."""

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
    def pairs_under_either(self, rows: Array, columns: Array, limit: float) -> SparseCost | None:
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

    @abstractmethod
    def pairs_below(self, u: Array, v: Array, limit: float = math.inf) -> SparseCost | None:
        """The pairs that cost less than ``u + v``, or None if there are over `limit`."""

    @abstractmethod
    def fill(self, pair_fn: PairFn, duals: Duals) -> Array:
        """The dense array of what ``pair_fn(s, costs)`` gives."""

    @property
    def is_stored(self) -> bool:
        """Whether the costs are read from a matrix."""
        return False

    def repeated(self, count: int) -> "FullGeometry | None":
        """The batch `count` times over, if reading that takes hardly longer than reading this."""
        return None

    def as_sparse(self) -> None:
        """A `SparseCost` gives itself here."""
        return None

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

    def own_costs(self, side: int, indices: Array) -> "FullGeometry | None":
        """The costs from all of a side's points to those at `indices`, if the points are known."""
        return None

    def points_at(self, indices: Array, side: int) -> Array | None:
        """Some of a side's points, each column up to a shift and a scale, if they are known."""
        return None

    @property
    def degree(self) -> int:
        """The power of a distance that the `own_costs` are."""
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


FixedGeometry: TypeAlias = FullGeometry | SparseCost
"""No call changes such a geometry, so it can hold a plan. A working set is none."""
