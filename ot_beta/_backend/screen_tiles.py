"""The host's tiles for a screen: one float32 product gives ``cost - u - v`` for a whole tile.

The norms and the potentials are folded in as more coordinates. For a plain distance, the square of
``cost < u + v`` is bilinear too. Between clusters, a tangent of the cost rules out most columns for
a whole strip of rows. Triton's tiles, in `on_triton.py`, have the same methods.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .conversion import to_float64
from .dispatch import Array, rounding
from .ops import finite, gather, spans

_HEIGHT, _WIDTH = 256, 1024  # Such a tile stays in the cache.
_PAIRED = 2**15  # So do this many coordinates of listed pairs.
_EXACT_PAIR = 64  # A listed pair costs about as much as so many in a tile.
_CELLS = 96  # The points are grouped round at most so many centres.
_FEWEST_TESTED = 4096  # Fewer columns are multiplied as soon as they are ruled out.
_MOSTLY = 0.8  # Gathering the columns that are left saves nothing beyond this share of them.
_HUGE, _TINY = 2.0**100, 2.0**-100  # In units of the usual norm, float32 holds these with room.


class Candidates(NamedTuple):
    """The pairs that pass, for the points of a `strip`."""

    strip: Array
    points: Array
    """As places in the strip."""
    partners: Array
    crowded: np.ndarray
    """The points that have too many, of which none is listed."""


def host_tiles(x: np.ndarray, y: np.ndarray, takes_root: bool) -> "HostTiles | None":
    """None if float32 cannot hold the points."""
    some = np.concatenate([z[:: 1 + len(z) // 64] for z in (x, y)], dtype=float)
    centre = np.median(some, axis=0)
    spreads = np.abs(some - centre).max(axis=1)
    unit = 2.0 ** np.frexp(np.median(spreads) or spreads.max())[1]
    points = [((z - centre) / unit).astype(np.float32) for z in (x, y)]
    norms = [np.einsum("pd,pd->p", z, z, dtype=float) for z in points]
    is_held = all(z.max() < math.sqrt(_HUGE) for z in norms)
    if not (is_held and np.finfo(x.dtype).tiny < 2.0**-40 * unit**2 < math.inf):
        return None
    centres = np.concatenate([z[:: max(_HEIGHT, 2 * len(z) // _CELLS)] for z in points])
    keys = [_cell_keys(z, own, centres) for z, own in zip(points, norms, strict=True)]
    return HostTiles(points, norms, keys, unit if takes_root else unit**2, takes_root)


def _cell_keys(points: np.ndarray, norms: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The number of each point's nearest centre, plus a fraction that grows with its distance."""
    squares = np.vecdot(centres, centres) - 2 * points @ centres.T
    least = np.maximum(squares.min(axis=1) + norms, 0)
    return squares.argmin(axis=1) + least / (2 * least.max() or 1)


@dataclass(frozen=True, eq=False)
class HostTiles:
    points: Sequence[np.ndarray]
    """For each side, centred and scaled, so that their costs are in the `unit`."""
    norms: Sequence[np.ndarray]
    keys: Sequence[np.ndarray]
    unit: float
    takes_root: bool
    product_error = 0.0

    @property
    def rounding(self) -> float:
        """Folded in, a potential rounds as a norm does."""
        return (self.points[0].shape[1] + 8) * 2.0**-22

    def subset(self, indices: np.ndarray, side: int) -> "HostTiles":
        points, norms, keys = (
            [gather(x, indices) if k == side else x for k, x in enumerate(both)]
            for both in (self.points, self.norms, self.keys)
        )
        return replace(self, points=points, norms=norms, keys=keys)

    def group_minima(
        self, side: int, norms: Sequence[Array], other: Array, count: int, groups: int
    ) -> Iterator[np.ndarray]:
        """By strips, bounds from above on the least cost less `other` in each group of partners.

        The groups hold only some partners: the fewer, the more candidates pass later.
        """
        present = np.flatnonzero(other > -math.inf)
        some = present[:: max(1, int(math.sqrt(len(present) / (_EXACT_PAIR * count))))]
        some = some[: len(some) // groups * groups]
        own, values = self.points[side], other[some] / self.unit
        if not len(some):
            yield np.full((len(own), groups), math.inf)
            return
        shift = np.median(np.clip(values, -_HUGE, _HUGE))
        values = np.minimum(values - shift, _HUGE)
        values -= self.rounding * np.abs(values)
        folded = (
            norms[1 - side][some] + _TINY - (0 if self.takes_root else np.maximum(values, -_HUGE))
        )
        left = _with_columns(-2 * self.points[1 - side][some], folded, 1)
        right, depth = _with_columns(own, 1, norms[side]), groups * max(1, _HEIGHT // groups)
        values = values.astype(np.float32)[:, None]
        for strip in spans(len(own), _WIDTH):
            minima = np.full((groups, strip.stop - strip.start), math.inf, np.float32)
            for part in spans(len(some), depth):
                tile = left[part] @ right[strip].T
                if self.takes_root:
                    np.sqrt(tile, out=tile)
                    tile -= values[part]
                np.minimum(minima, tile.reshape(-1, *minima.shape).min(axis=0), out=minima)
            bounds = np.where(minima.T < _HUGE / 2, minima.T, math.inf).astype(float)
            yield (bounds - shift + 2.0**-20 * np.abs(bounds) + 2.0**-48 * abs(shift)) * self.unit

    def candidates(
        self, side: int, norms: Sequence[Array], own: Array, other: Array, most: float
    ) -> Iterator[Candidates]:
        """A strip whose points have over `most` on average is crowded as a whole."""
        left, right = self._folded(side, norms, own, other)
        everyone, may_pass = np.arange(len(right)), None
        if len(right) < _FEWEST_TESTED:
            strips = np.array_split(np.arange(len(left)), -(-len(left) // _HEIGHT))
        else:
            strips = _strips(self.keys[side])
            may_pass = _tangent_test(left, right, self.keys[1 - side].astype(int))
        buffer = np.empty(_HEIGHT * _WIDTH, np.float32)
        for strip in strips:
            rows, room, found = gather(left, strip), most * len(strip), [(strip[:0], strip[:0])]
            columns = everyone if may_pass is None else np.flatnonzero(may_pass(rows))
            is_all = len(columns) > _MOSTLY * len(right)
            columns = everyone if is_all else columns
            for part in spans(len(columns), len(buffer) // max(len(strip), _HEIGHT // 4)):
                block = right[part] if is_all else gather(right, columns[part])
                tile = buffer[: len(block) * len(strip)].reshape(len(block), len(strip))
                places = np.flatnonzero(np.matmul(block, rows.T, out=tile) < 0)
                if (room := room - len(places)) < 0:
                    del found[1:]
                    break
                across = places // len(strip)
                found.append((places - across * len(strip), columns[part][across]))
            points, partners = map(np.concatenate, zip(*found, strict=True))
            yield Candidates(strip, points, partners, strip if room < 0 else strip[:0])

    def _folded(
        self, side: int, norms: Sequence[Array], own: Array, other: Array
    ) -> list[np.ndarray]:
        """Features whose product is negative for every pair that costs under ``own + other``."""
        known, limit = other[np.isfinite(other)], math.sqrt(_HUGE) if self.takes_root else _HUGE
        shift, features = (
            float(np.median(known[:: 1 + len(known) // 64])) if len(known) else 0.0,
            [],
        )
        for k, given, sign in (side, own, 1), (1 - side, other, -1):
            # The exact test rounds too, in the precision of the potentials as they were given.
            raised = to_float64(given) + sign * shift + 4 * rounding(given) * finite(np.abs(given))
            potential = np.clip(raised / self.unit, -limit, limit)
            term = potential**2 if self.takes_root else potential
            folded = norms[k] - term - self.rounding * np.abs(term) - _TINY
            is_absent = given == -math.inf
            folded[is_absent], potential[is_absent] = 16 * _HUGE, 0
            more = [potential] * self.takes_root
            if sign > 0:
                features.append(
                    _with_columns(-2 * self.points[k], *(-2 * x for x in more), folded, 1)
                )
            else:
                features.append(_with_columns(self.points[k], *more, 1, folded))
        return features


def _strips(keys: np.ndarray) -> list[np.ndarray]:
    """The points in strips of one cell each. Cells of a few points share theirs."""
    order = np.argsort(keys)
    cells = np.split(order, np.flatnonzero(np.diff(keys[order].astype(int))) + 1)
    few = np.concatenate([order[:0], *(x for x in cells if len(x) < _HEIGHT // 8)])
    groups = [x for x in cells if len(x) >= _HEIGHT // 8] + [few] * bool(len(few))
    return [strip for x in groups for strip in np.array_split(x, -(-len(x) // _HEIGHT))]


def _tangent_test(
    left: np.ndarray, right: np.ndarray, cells: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """For some rows of the features `left`, which of the `right` may have a negative product.

    A product is ``a + b - 2 <x, y>``. For any centres p and q, the term ``2 <x - p, y - q>`` is at
    most ``|x - p|² + |y - q|²``. That splits a lower bound into a part for x and a part for y.
    """
    y, lengths = right[:, :-2], np.einsum("pd,pd->p", right[:, :-2], right[:, :-2], dtype=float)
    members = csr_array((np.ones(len(y), np.float32), (cells, np.arange(len(y)))))
    q = (members @ y) / np.maximum(members.sum(axis=1), 1)[:, None]
    offsets, margin = y - gather(q, cells), (left.shape[1] + 8) * 2.0**-20
    own = right[:, -1] - np.einsum("pd,pd->p", offsets, offsets, dtype=float) * (1 + margin)
    own -= margin * (lengths + np.abs(right[:, -1]) + np.vecdot(q, q)[cells])

    def may_pass(rows: np.ndarray) -> np.ndarray:
        x, a = rows[:, :-2] * np.float32(-0.5), rows[:, -2]
        p = x.mean(axis=0)
        a = (
            a
            - np.vecdot(x - p, x - p) * (1 + margin)
            - margin * (np.vecdot(x, x) + p @ p + np.abs(a))
        )
        by_cell = (a[:, None] - 2 * (x - p) @ q.T).min(axis=0)
        return ~(own - 2 * (y @ p) + by_cell[cells] >= 0)

    return may_pass


def _with_columns(points: np.ndarray, *columns: Any) -> np.ndarray:
    features = np.empty((len(points), points.shape[1] + len(columns)), np.float32)
    features[:, : points.shape[1]] = points
    for k, column in enumerate(columns, points.shape[1]):
        features[:, k] = column
    return features


def host_squares(x: np.ndarray, y: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The squared distances of a list of pairs, from their differences."""
    squares = np.empty(len(rows), x.dtype)
    for part in spans(len(rows), max(1, _PAIRED // x.shape[1])):
        differences = gather(x, rows[part])
        differences -= gather(y, columns[part])
        np.einsum("pd,pd->p", differences, differences, out=squares[part])
    return squares
