"""One look at all the costs, from which the checks and the automatic settings work."""

import math
from typing import NamedTuple

from .._backend.dispatch import Array, namespace
from .._backend.ops import clip_max, full, least, total
from .base import COLUMNS, ROWS, FullGeometry, Neighbours


class Survey(NamedTuple):
    nearest: tuple[Array, Array]
    """Each point's least cost to a point of positive weight: inf if it has no weight itself."""
    lowest: Array
    """What is taken off the costs to make them non-negative: 0, or their negative minimum."""
    valid: Array
    """Whether the problem is free of NaN and -inf."""
    neighbours: tuple[Neighbours, ...] = ()


def survey_costs(geom: FullGeometry, a: Array, b: Array, count: int = 0) -> Survey:
    """With a `count`, the same pass finds so many neighbours of each point."""
    xp = namespace(a)
    lists = tuple(geom.neighbours(count, (ROWS, COLUMNS), (a, b))) if count else ()
    rows, columns = (x.costs[:, :, 0] for x in lists) if count else geom.nearest(a, b)
    valid = (least(rows) > -math.inf) & xp.isfinite(total(a) + total(b))
    return Survey((rows, columns), clip_max(least(rows), 0.0), valid, lists)


def even_survey(geom: FullGeometry) -> Survey:
    """The survey with every point present."""
    batch, m, n = geom.shape
    return geom.run(survey_costs, *(full((batch, size), 1, geom.like) for size in (m, n)))
