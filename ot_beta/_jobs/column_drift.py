"""The drift test column by column, on the splits of the joint test.

A column's statistic is the cost of transport between the two samples' ranks. The largest of the
standardized statistics gives p-values that allow for their number (Westfall and Young, 1993).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from .._backend.ops import spans

_BINS = 16  # Ranks are rounded to so many levels, which keeps a wide table quick.
_ENTRIES = 2**20  # The numbers to hold at once.
_TIE = 1e-4  # Standardized statistics this close differ by rounding alone.


def pvalues(joint: np.ndarray, pool: Any, is_first: np.ndarray) -> tuple[float, np.ndarray]:
    """The p-value of the whole test, and the adjusted one of each column of the `pool`.

    `is_first` says for each row and split whether the row is in the first sample, and `joint` has
    each split's cost. The observed split comes first.
    """
    observed, largest = np.full(pool.shape[1], -np.inf), np.full(len(joint), -np.inf)
    for columns, costs in _rank_costs(pool, is_first.astype(np.float32)):
        scores = _standardized(costs, 1e-5)
        observed[columns], largest = scores[:, 0], np.maximum(largest, scores.max(axis=0))
    either = _standardized(joint[None], 1e-9)[0]
    if np.isfinite(largest).all():
        either = np.maximum(either, _standardized(largest[None], 1e-5)[0])
    return float(_share_as_high(either, either[0])), _share_as_high(largest, observed)


def _standardized(costs: np.ndarray, rounding: float) -> np.ndarray:
    """Each row over all the splits alike, which keeps the level. One that never varies has -inf."""
    mean, deviation = (f(costs, axis=1, keepdims=True, dtype=float) for f in (np.mean, np.std))
    varies = deviation > rounding * np.abs(mean)
    return np.where(varies, (costs - mean) / np.where(varies, deviation, 1), -np.inf)


def _share_as_high(null: np.ndarray, observed: Any) -> np.ndarray:
    return (len(null) - np.searchsorted(np.sort(null), observed - _TIE)) / len(null)


def _rank_costs(pool: Any, is_first: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some columns at a time, and their cost for each split, up to a factor."""
    (size, splits), first_size = is_first.shape, is_first[:, 0].sum()
    if not isinstance(pool, np.ndarray):
        pool = csc_array(pool)
    used = np.flatnonzero((pool != 0).sum(axis=0))
    step = max(1, _ENTRIES // max(_BINS * splits, pool.size // max(len(used), 1)))
    for columns in (used[k] for k in spans(len(used), step)):
        members, zero_bins = _binned(csc_array(pool[:, columns]))
        # The zeros are never visited: their bin has what the others leave of the first sample.
        counts = (members @ is_first).reshape(len(columns), _BINS, splits)
        sizes = members.sum(axis=1).reshape(len(columns), _BINS, 1)
        everyone = np.arange(len(columns))
        counts[everyone, zero_bins] += first_size - counts.sum(axis=1)
        sizes[everyone, zero_bins] += size - sizes.sum(axis=1)
        # On a line, transport costs the area between the two distribution functions.
        surplus = counts.cumsum(axis=1) - sizes.cumsum(axis=1, dtype=float) * first_size / size
        yield columns, np.abs(surplus).sum(axis=1)


def _binned(table: csc_array) -> tuple[csr_array, np.ndarray]:
    """The rows with an entry in each column's each bin of mid-ranks, and the bin of its zeros."""
    table.eliminate_zeros()
    (size, width), counts = table.shape, np.diff(table.indptr)
    columns = np.repeat(np.arange(width), counts)
    order = np.argsort(table.data)
    order = order[np.argsort(columns[order].astype(np.min_scalar_type(width)), kind="stable")]
    values, zeros = table.data[order], size - counts
    starts = np.flatnonzero(
        (np.diff(values, prepend=np.nan) != 0) | (np.diff(columns, prepend=-1) > 0)
    )
    ties = np.diff(starts, append=len(values))
    ranks = (
        np.repeat(starts + ties / 2, ties) - table.indptr[columns] + zeros[columns] * (values > 0)
    )
    zero_ranks = np.bincount(columns, values < 0, width) + zeros / 2
    bins, zero_bins = (
        np.minimum(x * _BINS // size, _BINS - 1).astype(int) for x in (ranks, zero_ranks)
    )
    places = columns * _BINS + bins, table.indices[order]
    return csr_array((np.ones(len(values), np.float32), places), (width * _BINS, size)), zero_bins
