"""Each row's least costs, found in one pass over the tiles. On the host, for the detector."""

from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from .._api.cost_checks import least_costs
from .._backend.ops import ignore_fp_errors
from .._geometry.base import ROWS
from .._geometry.tiled import Tiled


class Neighbours(NamedTuple):
    """For each row, some columns and their costs, the least first."""

    indices: np.ndarray
    costs: np.ndarray

    def of(self, rows: np.ndarray) -> "Neighbours":
        return Neighbours(self.indices[rows], self.costs[rows])

    def at(self, places: np.ndarray) -> "Neighbours":
        return Neighbours(*(np.take_along_axis(x, places, axis=1) for x in self))

    def without(self, dropped: np.ndarray) -> "Neighbours":
        """One neighbour fewer in each row: the first that is `dropped`, or else the last."""
        width = self.costs.shape[1] - 1
        gap = np.where(dropped.any(axis=1), dropped.argmax(axis=1), width)
        return self.at(np.arange(width) + (np.arange(width) >= gap[:, None]))


@ignore_fp_errors()
def nearest_columns(geom: Tiled, count: int) -> Neighbours:
    """If there are fewer than `count` columns, the list is filled up with infinite costs."""
    strips = []
    tiles = geom.map_tiles(partial(_tile_neighbours, count))
    for _, strip in groupby(tiles, key=lambda tile: tile[0][ROWS]):
        parts = [(found.indices + left, found.costs) for (_, left), found in strip]
        found = Neighbours(*(np.concatenate(x, axis=1) for x in zip(*parts, strict=True)))
        strips.append(found.at(np.argsort(found.costs, axis=1, kind="stable")[:, :count]))
    indices, costs = map(np.concatenate, zip(*strips, strict=True))
    if not (costs > -np.inf).all():
        least_costs(geom)  # Raises the error that names the pair.
    padding = (0, 0), (0, count - costs.shape[1])
    return Neighbours(np.pad(indices, padding), np.pad(costs, padding, constant_values=np.inf))


def _tile_neighbours(count: int, tile: np.ndarray) -> Neighbours:
    costs = tile[0]
    places = np.argpartition(costs, min(count, costs.shape[1]) - 1, axis=1)[:, :count].copy()
    found = np.take_along_axis(costs, places, axis=1)
    # A NaN would sort last and be lost, so it is made to sort first.
    return Neighbours(places, np.where(np.isnan(costs.min(axis=1, keepdims=True)), -np.inf, found))
