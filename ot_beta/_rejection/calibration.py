"""How far clean points lie from one another."""

from typing import Any

import numpy as np

from .._backend.dispatch import Array
from .._backend.ops import random_generator
from .._backend.ordering import sort


def halves(count: int, overlap: bool, random_state: Any) -> tuple[Array, Array]:
    generator = random_generator(random_state)
    first = generator.permutation(count)
    second = generator.permutation(count) if overlap else first
    return np.sort(first[: count // 2]), np.sort(second[count // 2 :])


def percentile_of(costs: Array, percentile: float) -> float:
    """Interpolated as NumPy's is, but with no NaN from infinite costs."""
    m, ordered = costs.shape[1], sort(costs)
    rank, share = divmod((m - 1) * percentile / 100, 1)
    low, high = (float(ordered[0, min(int(rank) + k, m - 1)]) for k in (0, 1))
    return low + share * (high - low) if share and high > low else low
