"""One look at all the costs, from which the checks and the automatic settings work."""

import math
from typing import NamedTuple

from .._backend.dispatch import Array, namespace
from .._backend.ops import clip_max, full, total
from .base import FullGeometry


class Survey(NamedTuple):
    nearest: tuple[Array, Array]
    """Each point's least cost to a point of positive weight: inf if it has no weight itself."""
    lowest: Array
    """What is taken off the costs to make them non-negative: 0, or their negative minimum."""
    valid: Array
    """Whether the problem is free of NaN and -inf."""


def survey(geom: FullGeometry, a: Array, b: Array) -> Survey:
    xp = namespace(a)
    rows, columns = geom.nearest(a, b)
    least = xp.min(rows, axis=1, keepdims=True)
    valid = (least > -math.inf) & xp.isfinite(total(a) + total(b))
    return Survey((rows, columns), clip_max(least, 0.0), valid)


def even_survey(geom: FullGeometry) -> Survey:
    """The survey with every point present."""
    batch, m, n = geom.shape
    return geom.run(survey, *(full((batch, size), 1, geom.like) for size in (m, n)))
