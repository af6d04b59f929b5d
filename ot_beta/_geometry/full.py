"""The costs of all m × n pairs, stored or computed, and the walk over their tiles."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Protocol, Self, TypeAlias

from .._backend import progress
from .._backend.buffers import TileBuffers
from .._backend.dispatch import (
    Array,
    any_needs_gradient,
    is_mutable,
    is_numpy,
    may_be_set,
    namespace,
)
from .._backend.kernels import has_kernel
from .._backend.moments import Wanted, step_moments
from .._backend.ops import absent, find
from .._backend.sizes import sizes_for
from .._backend.threads import threaded_map
from .._backend.transforms import checkpoint
from .base import COLUMNS, ROWS, SIDES, Duals, Factors, Geometry, Vectors
from .passes import Corner, Fill, Moments, Neighbours, Pass, Reduction, Select, Shape, Smallest
from .sparse import SparseCost, join
from .tuning import FEWEST_THREADED, LARGE_TILE_FACTOR, SCAN_TILE_FACTOR, SMALLEST_BUFFERED


class Points(Protocol):
    """What is known of the points that some costs come from."""

    @property
    def degree(self) -> int:
        """The power of a distance that the `own_costs` are."""

    def own_costs(self, side: int, indices: Array) -> "FullGeometry":
        """The costs from all of a side's points to those at `indices`."""

    def points_at(self, indices: Array, side: int) -> Array | None:
        """Some of a side's points, each column up to a shift and a scale, if they are dense."""


class FullGeometry(Geometry):
    """A subclass says what the costs are. It may also walk them otherwise, or skip some pairs."""

    is_stored = False
    """Whether the costs are read from a matrix."""
    is_cheap_to_search = False
    """Whether finding the pairs afresh costs less than keeping a margin of them."""

    # The costs.

    @property
    @abstractmethod
    def shape(self) -> Shape: ...

    @property
    @abstractmethod
    def like(self) -> Array:
        """An array with the library, device and precision of the costs."""

    @abstractmethod
    def cells(self, entries: int) -> Sequence[tuple[slice, slice, Any]]:
        """Row by row, the cells of about so many `entries`, each with the operands of its tile."""

    @abstractmethod
    def evaluate(self, operands: Any) -> Array:
        """A tile."""

    @abstractmethod
    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        """The costs of a list of pairs."""

    @abstractmethod
    def subset(self, indices: Array, side: int) -> Self:
        """The costs of some of one side's points."""

    def drawn(self, indices: Array, side: int) -> "FullGeometry":
        """A `subset` with its own row of `indices` for each problem."""
        return self.subset(indices[0, :], side)

    def compact(self) -> "FullGeometry":
        """The same costs, in the form that is the fastest to read many times."""
        return self

    @property
    def has_parameters(self) -> bool:
        """Whether the costs depend on arrays that are not its own, and that need gradients."""
        return False

    # The four passes.

    def moments(
        self, p: float, duals: Duals, wanted: Wanted, factors: Factors = ((), ())
    ) -> Vectors:
        # A kernel needs no cache. Threads take turns at each operation, so small tiles stall them.
        if self.is_stored and wanted == step_moments(wanted[0][1]) and has_kernel(self.like):
            factor = LARGE_TILE_FACTOR
        else:
            factor = SCAN_TILE_FACTOR if self._is_threaded(SCAN_TILE_FACTOR) else 1
        rows, columns = (duals.u, duals.scale, *factors[ROWS]), (duals.v, *factors[COLUMNS])
        by_side = [iter(x) for x in self.walk(Moments(p, wanted), rows, columns, factor)]
        return tuple([next(by_side[side]) for _, side in wanted])

    def smallest(
        self,
        count: int,
        sides: Sequence[int],
        u: Array | None = None,
        v: Array | None = None,
        with_indices: bool = True,
    ) -> list[Neighbours]:
        """For each point of `sides`, the `count` least of its costs less `u` and `v`."""
        factor = LARGE_TILE_FACTOR if with_indices or count > 1 else SCAN_TILE_FACTOR
        rows, columns = (() if x is None else (x,) for x in (u, v))
        found = self.walk(Smallest(count, sides, with_indices), rows, columns, factor)
        return [Neighbours(*found[side]) for side in sides]

    def select(
        self, u: Array, v: Array, limit: float = math.inf, either: bool = False
    ) -> SparseCost | None:
        """The pairs that cost less than ``u + v``, or than `either`; None if over `limit` do."""
        return self.walk(Select(limit, either), (u,), (v,), SCAN_TILE_FACTOR)

    def fill(self, duals: Duals | None = None, exponent: float = 1) -> Array:
        """The dense array of the costs, or of ``s ** exponent`` at `duals`."""
        rows, columns = ((), ()) if duals is None else ((duals.u, duals.scale), (duals.v,))
        in_place = is_mutable(self.like) and not self._is_tracked(rows, columns)
        return self.walk(Fill(exponent, in_place), rows, columns, 1)[ROWS][0]

    def c_transform(self, potential: Array, side: int) -> Array:
        """For each point of `side`, the least of its costs less the other side's `potential`."""
        u, v = facing(potential, side)
        return self.smallest(1, (side,), u, v, with_indices=False)[0].costs[:, :, 0]

    # The walk.

    def walk(self, task: Pass, rows: Vectors, columns: Vectors, factor: int) -> Any:
        """Do a pass with these vectors, in tiles of `factor` times the usual size."""

        def apply(operands: Any, down: Vectors, across: Vectors) -> Any:
            return task.read(self.evaluate(operands), down, across)

        def read(cell: tuple[slice, slice, Any]) -> tuple[Corner, Any]:
            r, c, operands = cell
            down = tuple([cut(x, r)[:, :, None] for x in rows])
            across = tuple([cut(x, c)[:, None, :] for x in columns])
            return (r.start, c.start), call(operands, down, across)

        call: Callable[..., Any] = apply
        if is_numpy(self.like):
            if task.shares_buffers and math.prod(self.shape) > SMALLEST_BUFFERED:
                call = partial(self._buffers.call, apply)
        elif isinstance(task, Reduction) and self._is_tracked(rows, columns):
            call = partial(checkpoint, apply, has_parameters=self.has_parameters)
        cells = self.cells(factor * sizes_for(self.like).tile)
        if len(cells) == 1 and isinstance(task, Reduction):
            return read(cells[0])[1]
        each = threaded_map if self._is_threaded(max(factor, SCAN_TILE_FACTOR)) else map
        return task.combine(each(read, progress.over_tiles(cells, len(cells))), self.shape)

    def wants_threads(self) -> bool:
        """Whether a tile keeps only one core busy."""
        return False

    def _is_threaded(self, factor: int) -> bool:
        tiles = math.prod(self.shape) / (factor * sizes_for(self.like).tile)
        return tiles > FEWEST_THREADED - 1 and self.wants_threads()

    def _is_tracked(self, rows: Vectors, columns: Vectors) -> bool:
        return self.has_parameters or any_needs_gradient(self.like, *rows, *columns)

    @cached_property
    def _buffers(self) -> TileBuffers:
        """They outlive a pass, since a solver makes many."""
        return TileBuffers()

    # What is known of the points.

    @property
    def points(self) -> Points | None:
        return None

    @property
    def prunes(self) -> bool:
        """Whether a search skips most pairs."""
        return False

    def duplicates(self, weights: Array, side: int) -> Array | None:
        """For each point, the first with the same costs and weight; None if that is not known."""
        return None

    def on_a_line(self) -> tuple[Array, Array] | None:
        """Each side's points, if the cost is a distance between numbers or its square."""
        return None


FixedGeometry: TypeAlias = FullGeometry | SparseCost
"""No call changes such a geometry, so it can hold a plan. A working set is none."""


def cut(vector: Array, part: slice) -> Array:
    return vector if vector.shape[1] == 1 else vector[:, part]


def facing(potential: Array, side: int) -> tuple[Array | None, Array | None]:
    """The `u` and `v` by which the points of `side` see just the other side's `potential`."""
    return (None, potential) if side == ROWS else (potential, None)


def absences(*weights: Array) -> list[Array | None]:
    """Potentials that forbid the points of no weight, or None for a side that has none."""
    return [absent(w) if may_be_set(w == 0) else None for w in weights]


def nearest_costs(geom: FullGeometry, a: Array, b: Array) -> tuple[Array, Array]:
    """Each point's least cost to a point of positive weight: inf if it has no weight itself."""
    u, v = absences(a, b)
    rows, columns = geom.smallest(1, SIDES, u, v, with_indices=False)
    return rows.costs[:, :, 0], columns.costs[:, :, 0]


def neighbours_among(geom: FullGeometry, count: int, a: Array, b: Array) -> list[Neighbours]:
    """Each point's `count` nearest partners, among the points of positive weight."""
    u, v = absences(a, b)
    return geom.smallest(count, SIDES, u, v)


def under_either(geom: FullGeometry, u: Array, v: Array, limit: float) -> SparseCost | None:
    """``select(either=True)`` for a geometry that has a quick way only for a sum."""
    zeros_like = namespace(u).zeros_like
    by_row, by_column = geom.select(u, zeros_like(v), limit), geom.select(zeros_like(u), v, limit)
    if by_row is None or by_column is None:
        return None
    return join([by_row, by_column.take(find(by_column.costs >= by_column.spread(u, ROWS)))])
