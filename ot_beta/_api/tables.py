"""Data frames, labelled arrays and other containers that people keep their points in."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._backend.dispatch import is_sparse_or_masked, library
from .._engine.errors import warn

_ENCODE = (
    "Encode it first, as scikit-learn's ColumnTransformer with OneHotEncoder does, or drop it."
)
_NOT_NUMBERS = "date", "time", "duration", "period", "categor", "enum", "str", "object"


def check_container(name: str, x: Any) -> None:
    """NumPy would unpack some containers for ever, since each item is another container."""
    if hasattr(x, "obsm"):
        raise TypeError(
            f'{name} is an {type(x).__name__} object, not an array. Pass its .X or .obsm["X_pca"].'
        )
    is_array = hasattr(x, "__array__") and not isinstance(x, Mapping)
    if is_array or isinstance(x, Sequence) or library(x) or is_sparse_or_masked(x):
        return
    indexable = hasattr(x, "__getitem__") and hasattr(x, "__len__")
    if isinstance(x, Mapping) or (indexable and len(x) > 0 and type(x[0]) is type(x)):
        raise TypeError(f"{name} is a {type(x).__name__}, not an array. Pass the array in it.")


def column_names(x: Any) -> list[Any] | None:
    """Those of a data frame, or the labels along the last axis of an xarray array."""
    if hasattr(x, "columns"):
        return list(x.columns)
    if hasattr(x, "coords") and len(getattr(x, "dims", ())) > 1 and x.dims[-1] in x.coords:
        return x.coords[x.dims[-1]].values.tolist()
    return None


def in_one_order(clouds: dict[str, Any]) -> dict[str, Any]:
    """The clouds with their labelled axes and columns in the order of the first.

    Data frames that differ are refused. Releases took labelled arrays, so those get a warning.
    """
    axes = next((x.dims for x in clouds.values() if hasattr(x, "dims")), ())
    clouds = {
        name: x.transpose(*axes) if axes and set(getattr(x, "dims", ())) == set(axes) else x
        for name, x in clouds.items()
    }
    named = {name: names for name, x in clouds.items() if (names := column_names(x)) is not None}
    if len(set(map(tuple, named.values()))) <= 1:
        return clouds
    listed = " but ".join(f"{name} has {names}" for name, names in named.items())
    if len({tuple(x.columns) for x in clouds.values() if hasattr(x, "columns")}) > 1:
        raise ValueError(f"The columns differ: {listed}. Select the same ones, in the same order.")
    first = next(iter(named.values()))
    return clouds | {name: with_columns(name, clouds[name], first) for name in named}


def with_columns(name: str, x: Any, wanted: list[Any]) -> Any:
    """A labelled array or data frame, with its columns in the `wanted` order if it has them all."""
    names = column_names(x)
    if names is None or names == wanted:
        return x
    matches = set(names) == set(wanted) and len(set(names)) == len(names) == len(wanted)
    warn(
        f"{name} has the columns {names}, and not {wanted}. They are matched by "
        f"{'name' if matches else 'position'}. Select the same ones, in the same order."
    )
    if not matches:
        return x
    return x[wanted] if hasattr(x, "columns") else x[..., [names.index(key) for key in wanted]]


def check_columns(name: str, x: Any) -> None:
    """Name a data frame's columns that are not plain numbers."""
    if hasattr(x, "columns") and hasattr(x, "dtypes"):
        columns = zip(x.columns, x.dtypes, strict=True)
    elif hasattr(x, "to_frame") and hasattr(x, "dtype"):
        return check_columns(name, x.to_frame())
    else:
        return None
    for key, dtype in columns:
        if not any(word in str(dtype).lower() for word in _NOT_NUMBERS):
            continue
        try:
            values = frame_values(x[[key]])
        except (TypeError, ValueError):
            raise TypeError(
                f"Column {key!r} of {name} holds text or other objects. {_ENCODE}"
            ) from None
        if str(dtype) != "object" or any(isinstance(item, str) for item in x[key][:1]):
            warn(
                f"Column {key!r} of {name} is of type {dtype}, and is read as numbers with a range "
                f"of {np.ptp(values):.3g}. {_ENCODE}"
            )
    return None


def frame_values(x: Any) -> np.ndarray:
    """The numbers of a data frame or series, with NaN for the missing ones."""
    values = np.asarray(x.to_numpy())
    if values.dtype == object and hasattr(x, "iloc"):
        return x.to_numpy(dtype=float, na_value=math.nan)
    return values.astype(float) if values.dtype.kind in "mMO" else values
