"""Whether the order of the clean rows shows that they are dependent, as windows of a series are.

A held-out row would find its neighbours in time, which a new row never has. So those are held out
with it, as the matrix profile leaves out trivial matches.
"""

from typing import Any

import numpy as np

from .._geometry.full import FullGeometry
from .._geometry.passes import Neighbours
from ._scores import NEIGHBOURS, nearest_columns

_NEAREST = 10  # A row's successor is near if it is among so many nearest rows.
_ABOVE_CHANCE = 3.0  # Rows are dependent at the lags where that happens this many times too often.
_FADING = 3  # Dependence that is too weak for that lasts some times longer.
_LONGEST = 0.05  # Nearness that lasts over this share of the rows is due to classes in blocks.


def dependent_lag(own: Neighbours, points: Any) -> int:
    """The longest lag at which rows are dependent, or 0. `points` is None if they are unknown."""
    size = len(own.indices)
    lags = np.abs(own.indices[:, :_NEAREST] - np.arange(size)[:, None])
    counts = np.bincount(lags.ravel(), minlength=size + 3)[1 : int(_LONGEST * size) + 3]
    # By chance, each lag comes twice for each rank.
    first_by_chance = int(np.argmax(counts < _ABOVE_CHANCE * 2 * _NEAREST))
    fades = counts[0] > 2 * counts[first_by_chance:].mean()
    is_dependent = first_by_chance and fades and not (points is not None and _is_sorted(points))
    return _FADING * first_by_chance if is_dependent else 0


def apart_in_time(within: FullGeometry, lag: int) -> Neighbours:
    """Each row's nearest among those that are more than `lag` rows away."""
    lists = nearest_columns(within, NEIGHBOURS + 2 * lag + 1)
    is_near = np.abs(lists.indices - np.arange(len(lists.costs))[:, None]) <= lag
    lists = lists._replace(costs=np.where(is_near, np.inf, lists.costs))
    return lists.at(np.argsort(lists.costs, axis=1, kind="stable")[:, :NEIGHBOURS])


def _is_sorted(points: Any) -> bool:
    """Rows that are sorted by a column have near successors too, and are independent."""
    steps = points[1:] - points[:-1]
    rises, falls = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
    return bool(np.any((np.minimum(rises, falls) == 0) & (rises + falls > 1)))
