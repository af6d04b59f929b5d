"""Two raw tables as columns to test one by one, and as points for the joint test."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy.sparse import csc_array

from ..._api.inputs import point_inputs
from ..._api.labels import is_missing
from ..._api.tables import Table, frame_numbers, in_one_order, names_of
from ..._api.validate import check_points, common_array, shift_free
from ..._backend.conversion import convert, to_host
from ..._backend.dispatch import (
    Array,
    is_distributed,
    is_numpy,
    is_scipy_sparse,
    is_traced,
    library,
)
from ..._backend.ops import stacked_rows
from ..._backend.ordering import arg_smallest
from ..._backend.transforms import detach
from ..._engine import Inputs
from ..._geometry.base import ROWS

_MOST_DISTINCT = 0.9, 20  # Text is an id if over this share of over so many values differ.
_ONE_HOT = 32  # In the joint test, the levels beyond so many of the commonest count as one.
_DONORS = 2000, 15  # Of so many rows, the nearest few fill in a gap by their median.
_TEXT = nw.String, nw.Categorical, nw.Enum


class Column(NamedTuple):
    """The entries of one column that are not 0, over both samples. A gap is NaN."""

    rows: np.ndarray
    values: np.ndarray
    is_ordered: bool = True


class Samples(NamedTuple):
    """What the test reads. The rows of the first sample come first."""

    joint: Inputs
    """Every column, with the gaps filled in and the levels one-hot."""
    sources: np.ndarray
    """For each coordinate of `joint`, its column."""
    judged: Inputs | None
    """The numeric columns alone, by which outliers are found. A rare level is no outlier."""
    cells: Any
    """Both samples as one matrix, with a number for each level."""
    kinds: str
    """For each column, "n" for numbers, "b" for Booleans or "t" for text and categories."""
    names: list[Any] | None

    def columns(self, rows: np.ndarray) -> Iterator[Column]:
        table = csc_array(self.cells[rows])
        table.eliminate_zeros()
        for kind, (start, stop) in zip(self.kinds, pairwise(table.indptr), strict=True):
            yield Column(table.indices[start:stop], table.data[start:stop], kind != "t")


def read_samples(X_a: Any, X_b: Any, metric: Any) -> Samples:
    common_array(X_a=X_a, X_b=X_b, sparse=("X_a", "X_b"))
    given = in_one_order({"X_a": X_a, "X_b": X_b}, _raw_cells)
    names, read = (
        names_of(given),
        partial(point_inputs, a=None, b=None, metric=metric, is_bare=True),
    )
    if any(is_distributed(x) or is_traced(x) for x in given.values()):
        raise ValueError("drift_test takes two samples in memory: no Dask or traced array.")
    if is_scipy_sparse(X_a) or is_scipy_sparse(X_b):
        if any(getattr(x, "dtype", None) == np.float32 for x in (X_a, X_b)):
            X_a, X_b = (x.astype(np.float32) if is_scipy_sparse(x) else x for x in (X_a, X_b))
        inputs = read(X_a, X_b)
        width = inputs.data[ROWS].shape[1]
        return Samples(
            inputs, np.arange(width), inputs, stacked_rows(inputs.data), "n" * width, names
        )

    like, (first, second) = _matrices(given, metric)
    keys = names or range(first.shape[1])
    columns, kinds = zip(*map(_column, keys, first.T, second.T), strict=True)
    cells, is_number = np.transpose(columns), np.array(kinds) == "n"
    filled = _filled(cells, is_number)

    def inputs_of(points: np.ndarray) -> Inputs:
        return read(*(convert(x, like) for x in np.split(points, [len(first)])))

    judged = inputs_of(filled[:, is_number]) if is_number.any() else None
    if is_number.all():
        assert judged is not None
        return Samples(judged, np.arange(len(kinds)), judged, cells, "".join(kinds), names)
    # Two unlike levels are as far apart as two values of a usual numeric column.
    spreads = np.ptp(np.quantile(filled[:, is_number], [0.16, 0.84], axis=0), axis=0) / 2
    unit = np.median(spreads[spreads > 0]) if spreads.any() else 1.0
    blocks = [
        unit * _one_hot(x) if k == "t" else x[:, None] for x, k in zip(filled.T, kinds, strict=True)
    ]
    sources = np.repeat(np.arange(len(blocks)), [x.shape[1] for x in blocks])
    return Samples(inputs_of(np.hstack(blocks)), sources, judged, cells, "".join(kinds), names)


def _raw_cells(name: str, frame: nw.DataFrame[Any], names: Sequence[Any]) -> np.ndarray:
    """Numbers, or else objects: floats, Booleans and text, with NaN for a gap."""
    if all(x.is_numeric() for x in frame.schema.dtypes()):
        return frame_numbers(name, frame, names)
    cells = np.empty(frame.shape, object)
    for k, (key, column) in enumerate(zip(names, frame.iter_columns(), strict=True)):
        if column.dtype.is_temporal():
            raise TypeError(
                f"Column {key!r} of {name} holds dates or times, which differ between any two "
                f"periods. Drop it, or replace it by a number such as the hour."
            )
        if column.dtype in _TEXT:
            cells[:, k] = [math.nan if is_missing(x) else _as_text(x) for x in column.to_list()]
        elif column.dtype in (nw.Boolean, nw.Object):
            cells[:, k] = column.to_list()
        else:
            cells[:, k] = frame_numbers(name, frame[:, [k]], [key])[:, 0]
    return cells


def _as_text(level: Any) -> str:
    """The categories 1 and 1.0 are one level."""
    return repr(float(level)) if isinstance(level, Real) else str(level)


def _matrices(given: dict[str, Any], metric: Any) -> tuple[Array, list[np.ndarray]]:
    """An array of the caller's kind, and both samples on the host."""
    raw = [x.numbers if isinstance(x, Table) else x for x in given.values()]
    raw = [
        x if library(x) or np.asarray(x).dtype.kind not in "USO" else np.array(x, object)
        for x in raw
    ]
    if not any(is_numpy(x) and x.dtype.kind in "USO" for x in raw):
        clouds = shift_free(given, metric)
        points = check_points(common_array(**clouds), finite=False, **clouds)
        return detach(points[0]), [to_host(detach(x)) for x in points]
    # Zeros of these shapes get the errors that any points would.
    zeros: dict[str, Any] = {k: np.zeros(np.shape(x)) for k, x in zip(given, raw, strict=True)}
    shapes = check_points(None, **zeros)
    return shapes[0], [np.reshape(to_host(x), y.shape) for x, y in zip(raw, shapes, strict=True)]


def _column(key: Any, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, str]:
    """One column of both samples as numbers, and its kind."""
    if first.dtype.kind in "fiub" and second.dtype.kind in "fiub":
        return _without_rounding(first.astype(float), second.astype(float)), "n"
    sides = [[None if is_missing(x) else x for x in side.tolist()] for side in (first, second)]
    types = [{type(x) for x in side if x is not None} for side in sides]
    has_text = [any(issubclass(t, str) for t in x) for x in types]
    try:
        if not any(has_text):
            numbers = _without_rounding(*(np.array(x, float) for x in sides))
            return numbers, "b" if types[0] | types[1] <= {bool, np.bool_} else "n"
    except (TypeError, ValueError):
        raise TypeError(f"Column {key!r} holds neither real numbers nor text. Drop it.") from None
    if has_text != [bool(x) for x in types]:
        raise TypeError(
            f"Column {key!r} is text or categories in one sample, and numbers in the other. "
            f"Give it one type."
        )
    known = max(([x for x in side if x is not None] for side in sides), key=len)
    if len(known) > _MOST_DISTINCT[1] and len(set(known)) > _MOST_DISTINCT[0] * len(known):
        raise ValueError(
            f"Column {key!r} is text that is nearly all distinct, such as an id. Drop it."
        )
    levels = [None if x is None else _as_text(x) for x in sides[0] + sides[1]]
    # The commonest level is 0. Ties go by name, so that neither sample is favoured.
    counts = Counter(x for x in levels if x is not None)
    ranks = {x: k for k, x in enumerate(sorted(counts, key=lambda x: (-counts[x], x)))}
    return np.array([math.nan if x is None else ranks[x] for x in levels], float), "t"


def _without_rounding(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Both samples' values, with those that differ by rounding alone made equal."""
    sides = [first, second]
    for own, other in (0, 1), (1, 0):
        single = sides[other].astype(np.float32)
        if np.array_equal(sides[own].astype(np.float32), sides[own], equal_nan=True):
            sides[other] = np.where(np.isin(single, sides[own]), single, sides[other])
    values = np.concatenate(sides)
    distinct, places = np.unique(values[known := np.isfinite(values)], return_inverse=True)
    if len(distinct) > 1:
        # Values that float32 can hardly tell apart may still be all of a column's spread.
        spread, size = np.ptp(np.quantile(values[known], [0.1, 0.9])), np.abs(distinct[1:])
        noise = np.maximum(2**-46 * size, np.minimum(2**-21 * size, 1e-5 * spread))
        is_new = np.r_[True, np.diff(distinct) > noise]
        values[known] = distinct[is_new][is_new.cumsum() - 1][places]
    return values


def _filled(cells: np.ndarray, is_number: np.ndarray) -> np.ndarray:
    """`cells`, with each gap as in the most similar rows, so that it makes no row stand out."""
    if not (gaps := np.isnan(cells)).any():
        return cells
    filled, donors = cells.copy(), np.random.default_rng(0).permutation(len(cells))[: _DONORS[0]]
    known = 1.0 * ~gaps[:, is_number]
    points = np.nan_to_num(cells[:, is_number] - np.nan_to_num(_median(cells[:, is_number].T)))
    y, theirs = points[donors], known[donors]
    for rows in np.array_split(np.flatnonzero(gaps.any(axis=1)), 1 + len(cells) // _DONORS[0]):
        # The mean squared difference, over the columns that both rows have.
        x, shared = points[rows], known[rows] @ theirs.T
        squares = x**2 @ theirs.T + known[rows] @ (y**2).T - 2 * x @ y.T
        squares = np.where(shared > 0, squares / shared, squares.max(initial=0))
        for k in np.flatnonzero(gaps[rows].any(axis=0)):
            needs, has = gaps[rows, k], np.flatnonzero(~gaps[donors, k])
            nearest = has[arg_smallest(squares[np.ix_(needs, has)], _DONORS[1])]
            filled[rows[needs], k] = np.nan_to_num(_median(cells[donors[nearest], k]))
    return filled


def _median(rows: np.ndarray) -> np.ndarray:
    """One of each row's own middle values, or NaN for a row that has none."""
    rising = np.sort(np.c_[rows, np.full(len(rows), math.nan)], axis=1)
    return rising[np.arange(len(rows)), np.count_nonzero(~np.isnan(rows), axis=1) // 2]


def _one_hot(levels: np.ndarray) -> np.ndarray:
    levels = np.minimum(levels, _ONE_HOT)
    return 1.0 * (levels[:, None] == np.unique(levels))
