"""The detector's lists of neighbours, which are NumPy arrays with a row for each point."""

import numpy as np

from .._api.cost_checks import least_costs
from .._backend.ops import ignore_fp_errors
from .._geometry.base import ROWS, FullGeometry, Neighbours


@ignore_fp_errors()
def nearest_columns(geom: FullGeometry, count: int) -> Neighbours:
    ((indices, costs),) = geom.neighbours(count, (ROWS,))
    if not (costs > -np.inf).all():
        least_costs(geom)  # Raises the error that names the pair.
    return Neighbours(indices[0], costs[0])


def among_others(within: FullGeometry, count: int) -> Neighbours:
    lists = nearest_columns(within, count + 1)
    return one_fewer(lists, lists.indices == np.arange(len(lists.costs))[:, None])


def lists_of(lists: Neighbours, rows: np.ndarray) -> Neighbours:
    return Neighbours(lists.indices[rows], lists.costs[rows])


def one_fewer(lists: Neighbours, dropped: np.ndarray) -> Neighbours:
    """Each list without the first neighbour that is `dropped`, or else without its last."""
    width = lists.costs.shape[1] - 1
    gap = np.where(dropped.any(axis=1), dropped.argmax(axis=1), width)
    return lists.at(np.arange(width) + (np.arange(width) >= gap[:, None]))
