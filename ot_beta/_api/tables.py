"""Data frames, labelled arrays and other containers that people keep their points in."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np

from .._backend.dispatch import is_sparse_or_masked, library

Cells: TypeAlias = Callable[[str, nw.DataFrame[Any], Sequence[Any]], np.ndarray]


class Table(NamedTuple):
    """The numbers of a table, and the names of its columns if it has any."""

    numbers: np.ndarray
    names: list[Any] | None


def check_container(name: str, x: Any) -> None:
    """NumPy would unpack some containers for ever, since each item is another container."""
    if hasattr(x, "obsm") and not hasattr(x, "columns"):
        raise TypeError(
            f'{name} is an {type(x).__name__} object, not an array. Pass its .X or .obsm["X_pca"].'
        )
    is_array = hasattr(x, "__array__") and not isinstance(x, Mapping)
    if is_array or isinstance(x, Sequence) or library(x) or is_sparse_or_masked(x):
        return
    indexable = hasattr(x, "__getitem__") and hasattr(x, "__len__")
    if isinstance(x, Mapping) or (indexable and len(x) > 0 and type(x[0]) is type(x)):
        raise TypeError(f"{name} is a {type(x).__name__}, not an array. Pass the array in it.")


def read_table(name: str, x: Any, cells: Cells | None = None) -> Table | None:
    """None if `x` is no table. Narwhals reads those of pandas, polars and Arrow.

    `cells` turns a frame into an array. By default it takes only numbers.
    """
    cells = cells or frame_numbers
    if isinstance(x, Table):
        return x
    if library(x) or isinstance(x, list | tuple):
        return None
    if _is_labelled(x):
        has_names = x.ndim > 1 and x.dims[-1] in x.coords
        return Table(x.to_numpy(), x.coords[x.dims[-1]].values.tolist() if has_names else None)
    if hasattr(x, "__arrow_c_stream__") and hasattr(x, "schema") and not _is_frame(x):
        x = nw.from_arrow(x, backend="pyarrow").to_native()  # Such as a record batch.
    if nw.dependencies.is_pyarrow_table(x) and x.schema.pandas_metadata:
        index = x.schema.pandas_metadata.get("index_columns", [])
        x = x.drop_columns([key for key in x.column_names if key in index])
    if nw.dependencies.is_pandas_dataframe(x) and x.columns.has_duplicates:
        frame = nw.from_native(x.set_axis(range(x.shape[1]), axis=1))  # Narwhals needs them unique.
        return Table(cells(name, frame, list(x.columns)), list(x.columns))
    table = nw.from_native(x, pass_through=True, allow_series=True)
    if isinstance(table, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Call its collect() or compute() first.")
    if isinstance(table, nw.Series):
        if (points := _arrays_in(table)) is not None:
            return Table(points, None)
        return Table(cells(name, table.alias("values").to_frame(), [table.name])[:, 0], None)
    if isinstance(table, nw.DataFrame):
        if table.shape[1] == 1 and (points := _arrays_in(table[:, 0])) is not None:
            return Table(points, None)
        return Table(cells(name, table, table.columns), table.columns)
    return None


def _is_frame(x: Any) -> bool:
    return nw.from_native(x, pass_through=True) is not x


def _arrays_in(column: nw.Series[Any]) -> np.ndarray | None:
    """The points in a column of embeddings, which are arrays of numbers of one length."""
    if not len(column) or column.dtype not in (nw.Array, nw.List, nw.Object):
        return None
    try:
        points = np.stack(list(column.to_numpy()))
    except ValueError:
        return None
    return points if points.ndim == 2 and points.dtype.kind in "biuf" else None


def _is_labelled(x: Any) -> bool:
    """Whether it is an array of xarray. A data frame may have columns of these names."""
    return hasattr(type(x), "dims") and hasattr(type(x), "coords")


def frame_numbers(name: str, frame: nw.DataFrame[Any], names: Sequence[Any]) -> np.ndarray:
    """Missing values are NaN."""
    is_plain = [dtype.is_integer() or dtype.is_float() for dtype in frame.schema.dtypes()]
    if all(is_plain):
        numbers = frame.to_numpy() if is_plain else np.empty((len(frame), 0))
        if numbers.dtype != object:  # As that of an Arrow-backed frame with nulls is.
            return numbers
    columns = []
    for key, column, plain in zip(names, frame.iter_columns(), is_plain, strict=True):
        try:
            if not plain and column.dtype not in (nw.Boolean, nw.Decimal, nw.Object, nw.Unknown):
                raise TypeError
            values = (column.cast(nw.Float64) if column.dtype == nw.Boolean else column).to_numpy()
            if values.dtype == object:
                values = np.where(column.is_null().to_numpy(), np.nan, values)
                values = np.array([complex(x) if np.iscomplexobj(x) else float(x) for x in values])
            columns.append(values.astype(float, casting="same_kind"))
        except (TypeError, ValueError):
            raise TypeError(
                f"Column {key!r} of {name} is of type {column.dtype}, and not all real numbers. "
                f"Drop it, or encode it as scikit-learn's OneHotEncoder does."
            ) from None
    return np.stack(columns, axis=1)


def in_one_order(clouds: dict[str, Any], cells: Cells | None = None) -> dict[str, Any]:
    """The clouds, with each table as a `Table` whose columns are in the order of the first."""
    axes, first, ordered = None, None, {}
    for name, x in clouds.items():
        if _is_labelled(x):
            axes = axes or x.dims
            x = x.transpose(*axes) if set(x.dims) == set(axes) else x
        if (table := read_table(name, x, cells)) is not None:
            x = with_columns(name, table, first)
            first = first or x.names
        ordered[name] = x
    return ordered


def names_of(clouds: dict[str, Any]) -> list[Any] | None:
    """The names of the columns, for what `in_one_order` gave."""
    return next((x.names for x in clouds.values() if isinstance(x, Table) and x.names), None)


def with_columns(name: str, table: Table, wanted: list[Any] | None) -> Table:
    """`table` with its columns in the `wanted` order. Without names they go by position."""
    if wanted is None or table.names is None or table.names == wanted:
        return table
    places = {key: place for place, key in enumerate(table.names)}
    if places.keys() != set(wanted) or not len(places) == len(wanted) == len(table.names):
        missing = [key for key in wanted if key not in places]
        further = [key for key in places if key not in wanted]
        raise ValueError(
            f"The columns differ: {name} lacks {missing} and also has {further}. Select the same "
            f"ones, each once, or pass arrays to match them by position."
        )
    return Table(table.numbers[..., [places[key] for key in wanted]], wanted)
