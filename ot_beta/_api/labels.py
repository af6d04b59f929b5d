"""The labels of `BetaTransport`: classes, or a regression target."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._backend.conversion import to_host
from .._engine.errors import warn

_UNLABELLED = -1
_FEW = 20  # So few whole numbers are classes even if they all differ, as scikit-learn has it.


class Labels(NamedTuple):
    values: np.ndarray
    """As objects, with NaN for a missing label. Only a regression target may have columns."""
    is_categorical: bool


def read_labels(name: str, given: Any, count: int) -> Labels:
    values = np.array(to_host(given), object)
    values.flat[:] = [math.nan if is_missing(x) else x for x in values.ravel().tolist()]
    labels = Labels(values, _has_categorical_type(given))
    if values.shape in ((count,), (count, 1)):
        return labels._replace(values=values.ravel())
    if values.ndim == 2 and len(values) == count and is_continuous(labels):
        return labels
    raise ValueError(f"{name} must have a label for each of {count} points, not {values.shape}.")


def _has_categorical_type(given: Any) -> bool:
    """By the names that pandas, polars and Arrow give such types, in a column or a frame of one."""
    types = (getattr(given, key, "") for key in ("dtype", "dtypes", "type", "schema"))
    return any(word in str(x).lower() for x in types for word in ("categor", "enum", "dictionary"))


def is_missing(label: Any) -> bool:
    """NaN and NaT differ from themselves, and pandas' NA will not say."""
    return label is None or str(label) == "<NA>" or bool(label != label)


def is_continuous(*sides: Labels) -> bool:
    """Whether the labels of all `sides` together are a regression target."""
    values = [x for side in sides for x in side.values.flat]
    if any(side.is_categorical for side in sides) or not all(isinstance(x, Real) for x in values):
        return False
    known = [x for x in values if x == x and x != _UNLABELLED]
    # One labelled point for each class on each side is half distinct, and is still classes.
    are_mostly_distinct = len(known) > _FEW and 2 * len(set(known)) > len(known)
    return are_mostly_distinct or any(x % 1 > 0 for x in known)


def _classes(labels: np.ndarray) -> set[Any]:
    """Among text, -1 is "-1"."""
    return {x for x in labels.flat if x == x and x not in (_UNLABELLED, str(_UNLABELLED))}


def class_numbers(*sides: np.ndarray) -> list[np.ndarray]:
    """Each label's rank among the classes of all `sides`, or -1 if it is none."""
    classes = sorted(set().union(*map(_classes, sides)), key=lambda x: (isinstance(x, str), x))
    ranks = {label: rank for rank, label in enumerate(classes)}
    return [np.array([ranks.get(x, _UNLABELLED) for x in labels]) for labels in sides]


def unlike_pairs(ys: Any, yt: Any, shape: tuple[int, int]) -> np.ndarray | None:
    """The pairs of points whose classes are known and differ, or None if a side has no classes."""
    if ys is None or yt is None:
        return None
    sides = read_labels("ys", ys, shape[0]), read_labels("yt", yt, shape[1])
    ys, yt = (side.values for side in sides)
    if not (_classes(ys) and _classes(yt)):
        return None
    if is_continuous(*sides) or ys.ndim > 1 or yt.ndim > 1:
        warn(
            "ys and yt are continuous, so they are a regression target and do not constrain the "
            "plan. Leave yt out, or put both in bins to keep unlike values apart."
        )
        return None
    _check_minus_one(ys, yt)
    rows, columns = class_numbers(ys, yt)
    return (rows[:, None] != columns) & (rows[:, None] != _UNLABELLED) & (columns != _UNLABELLED)


def _check_minus_one(ys: np.ndarray, yt: np.ndarray) -> None:
    """POT reads -1 as no label, but it is also a common name for a class."""
    classes, advice = _classes(ys) | _classes(yt), "If it is a class, give it another number."
    if _UNLABELLED not in ys.tolist():
        return
    if classes == {1} and _UNLABELLED in yt.tolist():
        raise ValueError(
            f"ys and yt hold just -1 and +1, and -1 may be a class or no label. {advice} If it is "
            f"no label, write NaN."
        )
    if classes == {1} or any(isinstance(x, Real) and x < 0 for x in classes):
        warn(f"ys has the label -1, and -1 is read as unlabelled, as in POT. {advice}")
