"""Euclidean and angular costs whose pairs are screened at low precision, on the host or a GPU.

A backend's tiles bound the costs from both sides, by a margin for their rounding. The few pairs
that the bounds do not rule out get exact costs from differences. Where the margin lets too many
through, as among ties or within far clusters, the exact tiles take over. So every answer is the
one that those would give.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._backend.conversion import convert
from .._backend.dispatch import Array, any_set, is_numpy, is_on_accelerator, namespace
from .._backend.kernels import paired_squares, screen_tiles, screens
from .._backend.ops import contiguous, find, full, gather
from .._backend.ordering import least_of_each, smallest
from .._backend.screen_tiles import Candidates
from .._backend.sizes import sizes_for
from .base import ROWS
from .clouds import PointCloud
from .full import FullGeometry, under_either
from .passes import Neighbours
from .sparse import SparseCost, join
from .tuning import CROWDED_MULTIPLE, CROWDED_SHARE, FEWEST_SCREENED, GROUPS


@dataclass(frozen=True, eq=False)
class ScreenedCloud(PointCloud):
    @property
    def is_cheap_to_search(self) -> bool:  # type: ignore[override]
        return is_on_accelerator(self.left)

    def compact(self) -> FullGeometry:
        return self if is_worth_screening(self) else super().compact()

    def subset(self, indices: Array, side: int) -> Self:
        smaller = super().subset(indices, side)
        if (tiles := vars(self).get("_tiles")) and (own := tiles.subset(indices, side)):
            kept = [gather(x, indices) if k == side else x for k, x in enumerate(self._coordinates)]
            vars(smaller).update(_tiles=own, _coordinates=kept)
        return smaller

    def costs_at(self, problems: Array, rows: Array, columns: Array) -> Array:
        if not screens(self.left, self.right, rows, columns):
            return super().costs_at(problems, rows, columns)
        x, y = self._coordinates
        squares = paired_squares(x, y, rows, columns)
        return squares if self.degree == 2 else namespace(squares).sqrt(squares)

    def select(
        self, u: Array, v: Array, limit: float = math.inf, either: bool = False
    ) -> SparseCost | None:
        if not self._is_screened(u, v):
            return super().select(u, v, limit, either)
        if either:
            return under_either(self, u, v, limit)
        parts, crowded = [], []
        for strip, places, columns, left in self._candidates(ROWS, u[0], v[0], 0):
            rows = gather(strip, places)
            pairs = SparseCost(rows, columns, self.costs_at(None, rows, columns), self.shape)
            parts.append(pairs.take(find(pairs.costs - gather(u[0], rows) < gather(v[0], columns))))
            crowded.append(left)
            if (limit := limit - len(parts[-1])) < 0:
                return None
        if len(left := np.concatenate(crowded)):
            left = convert(left, u, keep_dtype=True)
            rest = PointCloud.select(self.subset(left, ROWS), gather(u, left, 1), v, limit)
            if rest is None:
                return None
            parts.append(SparseCost(gather(left, rest.rows), rest.columns, rest.costs, self.shape))
        return join(parts)

    def smallest(
        self,
        count: int,
        sides: Sequence[int],
        u: Array | None = None,
        v: Array | None = None,
        with_indices: bool = True,
    ) -> list[Neighbours]:
        if not self._is_screened(u, v) or min(self.shape[2 - k] for k in sides) < GROUPS * count:
            return super().smallest(count, sides, u, v, with_indices)
        potentials = [
            full((1, size), 0, self.left) if x is None else x
            for x, size in zip((u, v), self.shape[1:], strict=True)
        ]
        return [self._smallest(count, side, potentials) for side in sides]

    def _smallest(self, count: int, side: int, potentials: Sequence[Array]) -> Neighbours:
        xp, own, other = namespace(self.left), potentials[side][0], potentials[1 - side][0]
        # If `count` groups of partners each have a pair under a bound, so have the least pairs.
        minima = self._tiles.group_minima(side, self._norms(1), other, count, GROUPS * count)
        bound = xp.concat([smallest(x, count)[:, -1] for x in minima])
        bound = xp.where(own > -math.inf, xp.nextafter(bound, bound + math.inf), -math.inf)
        costs, crowded = full((len(own), count), math.inf, own + other[:1]), []
        indices = xp.zeros_like(costs, dtype=xp.int64)
        for strip, places, partners, left in self._candidates(side, bound, other, count):
            ends = (gather(strip, places), partners)[:: 1 if side == ROWS else -1]
            reduced = self.costs_at(None, *ends) - gather(other, partners)
            indices[strip], costs[strip] = least_of_each(
                count, len(strip), places, partners, reduced
            )
            crowded.append(left)
        costs -= own[:, None]
        if len(left := np.concatenate(crowded)):
            left = convert(left, own, keep_dtype=True)
            u, v = (gather(x, left, 1) if k == side else x for k, x in enumerate(potentials))
            (rest,) = PointCloud.smallest(self.subset(left, side), count, (side,), u, v)
            indices[left], costs[left] = rest.indices[0], rest.costs[0]
        return Neighbours(indices[None], costs[None])

    def _candidates(self, side: int, own: Array, other: Array, count: int) -> Iterator[Candidates]:
        """For each strip of a side, the pairs whose cost may be under ``own + other``."""
        most = max(CROWDED_SHARE * len(other), CROWDED_MULTIPLE * (1 + count))
        return self._tiles.candidates(side, self._norms(-1), own, other, most)

    def _norms(self, sign: int) -> list[Array]:
        """The squared norms, with a margin by which a tile bounds the costs from that side."""
        # A pair's error is at most this share of the sum of its two norms.
        error = self._tiles.product_error + (self.left.shape[1] + 8) * 2**-22
        return [x * (1 + sign * error) for x in self._tiles.norms]

    def _is_screened(self, *potentials: Array | None) -> bool:
        """It is decided at each call, since any operand may be tracked, wrapped or NaN."""
        given = [x for x in potentials if x is not None]
        if min(self.shape[1:]) < FEWEST_SCREENED or not screens(self.left, self.right, *given):
            return False
        xp = namespace(self.left)
        return self._tiles is not None and not (
            given and any_set(xp.isnan(xp.concat(given, axis=1)))
        )

    @cached_property
    def _coordinates(self) -> list[Array]:
        sides = enumerate((self.left, self.right))
        return [contiguous(self.metric.coordinates(x, side)) for side, x in sides]

    @cached_property
    def _tiles(self) -> Any:
        x, y = self._coordinates
        return screen_tiles(x, y, takes_root=self.degree == 1)


def is_worth_screening(cloud: PointCloud) -> bool:
    """The host reads a stored matrix about as fast as it screens, and a GPU does not."""
    sizes = sizes_for(cloud.left)
    return math.prod(cloud.shape) > (
        sizes.single_tile if is_numpy(cloud.left) else sizes.small_problem
    )
