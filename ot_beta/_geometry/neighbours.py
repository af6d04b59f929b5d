"""Find each point's few least costs in tiles."""

import math
from collections.abc import Iterable, Sequence

from .._backend.dispatch import Array, is_on_accelerator, namespace
from .._backend.ops import arange, least
from .._backend.ordering import arg_smallest, take_along
from .base import ROWS, Neighbours
from .tuning import SMALLEST_GROUP


def tile_neighbours(costs: Array, count: int, side: int) -> Neighbours:
    """The least entries lie in the groups with the least minima, and minima are cheap to find."""
    xp = namespace(costs)
    lines = costs if side == ROWS else costs.mT
    batch, points, length = lines.shape
    depth = int(math.sqrt(length / count))
    if depth < SMALLEST_GROUP or is_on_accelerator(costs):
        minima, chosen = lines, arg_smallest(lines, count)
        best = Neighbours(chosen, take_along(lines, chosen))
    else:
        groups = length // depth
        whole, rest = depth * groups, length % depth
        if side == ROWS:
            minima = xp.min(xp.reshape(costs[:, :, :whole], (batch, points, depth, groups)), axis=2)
        else:
            stacked = xp.reshape(costs[:, :whole, :], (batch, depth, groups, points))
            minima = xp.min(stacked, axis=1).mT
        members = arg_smallest(minima, count)[..., None] + groups * arange(depth, costs)
        leftover = xp.broadcast_to(whole + arange(rest, costs), (batch, points, rest))
        places = xp.concat([xp.reshape(members, (batch, points, -1)), leftover], axis=2)
        candidates = Neighbours(places, take_along(lines, places))
        best = candidates.at(arg_smallest(candidates.costs, count))
        minima = xp.concat([minima, lines[:, :, whole:]], axis=2) if rest else minima
    return best._replace(costs=xp.where(xp.isnan(least(minima)), -math.inf, best.costs))


def merge_neighbours(
    tiles: Iterable[tuple[tuple[int, int], Sequence[Neighbours]]], count: int, sides: Sequence[int]
) -> list[Neighbours]:
    """The lists of each of `sides`, from each tile's corner and its own lists."""
    strips: list[dict[int, Neighbours]] = [{} for _ in sides]
    for corner, lists in tiles:
        for side, strip, (indices, costs) in zip(sides, strips, lists, strict=True):
            best = Neighbours(indices + corner[1 - side], costs)
            if corner[side] in strip:
                best = nearest_of(strip[corner[side]], best, count)
            strip[corner[side]] = best
    return [_joined(list(strip.values()), axis=1).filled_to(count) for strip in strips]


def nearest_of(first: Neighbours, second: Neighbours, count: int) -> Neighbours:
    both = _joined([first, second], axis=2)
    return both.at(arg_smallest(both.costs, count))


def _joined(parts: Sequence[Neighbours], axis: int) -> Neighbours:
    concat = namespace(parts[0].costs).concat
    return Neighbours(*(concat(x, axis=axis) for x in zip(*parts, strict=True)))
