"""The pairs that carry mass or are about to, for a solver that takes few and long steps."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._backend.conversion import convert, widened
from .._backend.dispatch import Array, is_mutable, rounding
from .._backend.ops import find
from .._backend.sizes import sizes_for
from .base import COLUMNS, ROWS, Duals, FixedGeometry, FullGeometry
from .screened import Screened, size_limit
from .sparse import SparseCost, join


def keeps_lists(geom: FullGeometry) -> bool:
    return is_mutable(geom.like) and math.prod(geom.shape[1:]) > sizes_for(geom.like).small_problem


class WorkingSet:
    """Gives a list of pairs where that is short, and else the whole geometry."""

    def __init__(self, geom: FullGeometry, slack: Array) -> None:
        """`slack` is the usual peak of `s`."""
        self.geom = geom
        self.lists = keeps_lists(geom)
        # Where each search is a long scan, a larger set is kept, from which the lists are cut.
        spares = self.lists and not geom.is_cheap_to_search
        self.spare = Screened(geom, slack, retry=0) if spares else None
        self.obstacles: SparseCost | None = None

    def beware(self, local: FixedGeometry, duals: Duals) -> None:
        """Have the next list include the pairs of `local` that carry mass at `duals`."""
        if (pairs := local.as_list()) is not None:
            self.obstacles = pairs.support(duals)

    def around(self, duals: Duals, margins: Sequence[Array] = (0.0, 0.0)) -> FixedGeometry:
        """Every pair that would carry mass with the potentials higher by `margins`."""
        if not self.lists:
            return self.geom
        obstacles, self.obstacles = self.obstacles, None
        u, v = duals.u + margins[ROWS], duals.v + margins[COLUMNS]
        if u.dtype != (like := self.geom.like).dtype and self.geom.is_stored:
            u, v = _rounded_up(u, like), _rounded_up(v, like)  # A scan in mixed precision is slow.
        source = self.geom if self.spare is None else self.spare.covering(Duals(u, v, duals.eps))
        if self.spare is not None and source.as_list() is None:
            return self.geom
        pairs = source.pairs_below(u, v, size_limit(self.geom))
        if pairs is None:
            return self.geom
        pairs = replace(pairs, costs=widened(pairs.costs))
        if obstacles is None:
            return pairs
        return join([pairs, obstacles.take(find(obstacles.lift(u, v) <= 0))])


def _rounded_up(x: Array, like: Array) -> Array:
    raised = x * (1 + np.sign(x) * 4 * rounding(like)) + np.finfo(like.dtype).smallest_subnormal
    return convert(raised, like)
