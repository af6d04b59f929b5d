"""The drift test column by column, on the splits of the joint test.

Every statistic is the likelihood ratio G of a table of counts. For ordered values it is a sum over
cuts that crowd in the tails, like Anderson and Darling's. For levels, tied values and gaps, it is
that of their shares. Each is put on one scale, and the most extreme of all gives p-values that
allow for their number (Westfall and Young, 1993).
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln, ndtri_exp, xlogy

from .tables import Column

_CUTS = 24  # An ordered column is cut in so many places.
_LEAST_COUNT = 4  # A cut has at least so many values beyond it, and a level so many rows.
_MOST_LEVELS = 256  # The rarer ones count as one.
_PILOT_SPLITS = 400  # So many other splits show each statistic's law.
_JOINT_HANDICAP = 0.5  # In deviations. It leaves the joint test about a quarter of the level.
_TIE = 1e-9  # Scores this close differ by rounding alone.


class _Splits(NamedTuple):
    is_first: np.ndarray
    """For each row, 1 in the splits that put it in the first sample. The pilot's come last."""
    tested: int
    entropies: np.ndarray
    """``k log k`` for every count."""


def pvalues(
    joint: np.ndarray,
    columns: Iterable[Column],
    is_first: np.ndarray,
    generator: np.random.Generator,
) -> tuple[float, np.ndarray]:
    """The p-value of the whole test, and the adjusted one of each column.

    `is_first` says for each row and split whether the row is in the first sample, and `joint` has
    each split's cost. The observed split comes first.
    """
    pilot = generator.permuted(np.repeat(is_first[:, :1], _PILOT_SPLITS, axis=1), axis=0)
    counts, none = np.arange(len(is_first) + 1), np.full(len(joint), -np.inf)
    splits = _Splits(np.c_[is_first, pilot].astype(np.int32), len(joint), xlogy(counts, counts))
    observed, largest = [], none
    for column in columns:
        scores = np.max([none, *_scores(column, splits)], axis=0)
        observed.append(scores[0])
        largest = np.maximum(largest, scores)
    either = np.maximum(_standardized(joint) - _JOINT_HANDICAP, _standardized(largest))
    return float(_share_as_high(either, either[0])), _share_as_high(largest, np.array(observed))


def _scores(column: Column, splits: _Splits) -> Iterator[np.ndarray]:
    """For each split, normal scores of the gaps, the levels and the order, where there are any."""
    (rows, values, is_ordered), height = column, len(splits.is_first)
    first = int(splits.is_first[:, 0].sum())
    levels, codes, sizes = np.unique(np.r_[values, 0], return_inverse=True, return_counts=True)
    sizes[codes[-1]] += height - len(rows) - 1

    def counted(classes: np.ndarray) -> np.ndarray:
        """For each class of the `levels` and each split, its rows in the first sample."""
        entries = np.ones(len(rows), np.int32), (classes[codes[:-1]], rows)
        counts = csr_array(entries, (classes.max() + 1, height)) @ splits.is_first
        counts[classes[codes[-1]]] += first - counts.sum(axis=0)  # The zeros are never visited.
        return counts

    is_gap = np.isnan(levels)
    present, size, known = np.flatnonzero(~is_gap & (sizes > 0)), sizes[~is_gap].sum(), first
    if is_gap.any():
        known, gaps = counted(1 * is_gap)
        yield _exact_score(gaps, height - size, first, splits)
    elif len(present) == 2:
        rare = present[sizes[present].argmin()]
        yield _exact_score(
            counted(1 * (np.arange(len(levels)) == rare))[1], sizes[rare], first, splits
        )
        return

    common = present[np.argsort(-sizes[present], kind="stable")[:_MOST_LEVELS]]
    if len(present) > 1 and len(common := common[sizes[common] >= _LEAST_COUNT]):
        classes, end = np.full(len(levels), len(common)), len(common) + 1
        classes[common], classes[is_gap] = np.arange(len(common)), end
        totals = np.bincount(classes, sizes)[:end].astype(int)
        yield _fitted_score(_ratio(counted(classes)[:end], totals[:, None], splits), splits)

    if is_ordered and len(present) > 2:
        under, edge = (
            np.cumsum(sizes * ~is_gap),
            math.asin(math.sqrt(min(_LEAST_COUNT / size, 0.5))),
        )
        cuts = np.searchsorted(
            under, size * np.sin(np.linspace(edge, np.pi / 2 - edge, _CUTS)) ** 2
        )
        cuts = np.union1d(cuts, cuts[sizes[cuts] > 1] - 1)  # A run of ties is cut on both sides.
        cuts = cuts[(cuts >= 0) & (under[cuts] > 0) & (under[cuts] < size)]
        below = counted(np.searchsorted(cuts, np.arange(len(levels))))[: len(cuts)].cumsum(axis=0)
        counts, totals = (
            np.array([below, known - below]),
            np.array([under[cuts], size - under[cuts]]),
        )
        yield _fitted_score(_ratio(counts, totals[:, :, None], splits).sum(axis=0), splits)


def _ratio(counts: np.ndarray, totals: np.ndarray, splits: _Splits) -> np.ndarray:
    """G, from each class's `counts` in the first sample and its `totals`, along the first axis."""

    def log_likelihood(k: np.ndarray, n: np.ndarray) -> np.ndarray:
        return splits.entropies[k] + splits.entropies[n - k] - splits.entropies[n]

    pooled = log_likelihood(counts.sum(axis=0), totals.sum(axis=0))
    return 2 * np.maximum(log_likelihood(counts, totals).sum(axis=0) - pooled, 0)


def _exact_score(counts: np.ndarray, size: int, first: int, splits: _Splits) -> np.ndarray:
    """For a class of that `size`, from Fisher's mid-p. No smooth law fits a rare flag."""
    height = len(splits.is_first)
    k = np.arange(max(0, size + first - height), min(size, first) + 1)
    logs = -sum(gammaln(x + 1) for x in (k, size - k, first - k, height - size - first + k))
    logs -= np.logaddexp.reduce(logs)
    rising = np.sort(logs)
    tails = np.logaddexp.accumulate(rising)[np.searchsorted(rising, logs + _TIE) - 1]
    scores = -ndtri_exp(tails + np.log1p(-np.exp(logs - tails) / 2))
    return scores[counts[: splits.tested] - k[0]] if len(k) > 1 else np.full(splits.tested, -np.inf)


def _fitted_score(ratios: np.ndarray, splits: _Splits) -> np.ndarray:
    """Wilson and Hilferty's normal score, under the gamma law with the pilot's three moments."""
    tested, pilot = np.split(ratios, [splits.tested])
    if not (deviation := pilot.std()) > _TIE:
        return np.full(splits.tested, -np.inf)
    # A sum of squares is at least as skewed as a gamma law that starts at 0.
    mean = pilot.mean()
    skew = max(np.mean((pilot - mean) ** 3) / deviation**3, 2 * deviation / mean)
    return (np.cbrt(1 + (tested - mean) / deviation * skew / 2) - 1) * 6 / skew + skew / 6


def _standardized(x: np.ndarray) -> np.ndarray:
    """Over all the splits alike, which keeps the level. What never varies has -inf."""
    if not (np.isfinite(x).all() and x.std() > _TIE * abs(x.mean())):
        return np.full(len(x), -np.inf)
    return (x - x.mean()) / x.std()


def _share_as_high(null: np.ndarray, observed: Any) -> np.ndarray:
    return (len(null) - np.searchsorted(np.sort(null), observed - 1e3 * _TIE)) / len(null)
