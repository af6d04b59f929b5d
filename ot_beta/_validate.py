"""Turn the caller's costs, points and weights into arrays, or say why they cannot be."""

import math
from typing import Any

import numpy as np

from . import _arrays as arrays
from ._arrays import Array, namespace, seen
from ._metrics import PORTABLE_METRICS, SCIPY_METRICS, MetricLike
from ._potential import COLUMNS, ROWS, total
from ._settings import check_choice
from ._survey import Survey, even_survey
from ._tiles import Tiled

_TOTALS_TOLERANCE = 0.01


def common_array(**inputs: Any) -> Array | None:
    """The first input that is an array, once all of them are known to lie together."""
    for name, x in inputs.items():
        if arrays.is_sparse_or_masked(x):
            hint = " A forbidden pair is written inf." if name == "M" else ""
            raise TypeError(f"{name} must be a dense array, not a {type(x).__name__}.{hint}")
    owned = [(name, x) for name, x in inputs.items() if arrays.library(x) and not _is_blank(x)]
    for describe in (_home_library, _home_device):
        homes = [(name, home) for name, x in owned if (home := describe(x))]
        for name, home in homes[1:]:
            if home != homes[0][1]:
                raise TypeError(
                    f"{homes[0][0]} is {homes[0][1]} but {name} is {home}. "
                    f"Convert one, so that all arrays are of one library and on one device."
                )
    return next((x for _, x in owned if not arrays.is_distributed(x)), None)


def _home_library(x: Array) -> str:
    return f"a {'NumPy' if arrays.is_distributed(x) else arrays.library(x)} array"


def _home_device(x: Array) -> str | None:
    return (place := arrays.place(x)) and f"on the device {place}"


def _is_blank(x: Any) -> bool:
    if hasattr(x, "shape"):
        return tuple(x.shape) == (0,)
    return x is None or (isinstance(x, list | tuple) and len(x) == 0)


def as_numbers(name: str, x: Any, like: Array | None = None) -> Array:
    """`x` in floating point. A list or a data frame goes to the library of `like`."""
    try:
        if arrays.library(x) is not None:
            return arrays.as_floating(x)
        if hasattr(x, "to_numpy") and x.to_numpy().dtype == object:
            x = x.to_numpy(dtype=float, na_value=math.nan)
        x = arrays.as_floating(np.asarray(x))
    except (TypeError, ValueError) as cause:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {cause}.") from None
    if like is None or arrays.is_numpy(like):
        return x
    return arrays.convert(x, arrays.as_floating(like))


def check_costs(M: Any, like: Array | None) -> Array:
    if arrays.is_distributed(M):
        raise TypeError("M is a Dask array. Give the points to solve_sample, or use M.compute().")
    M = as_numbers("M", M, like)
    if M.ndim not in (2, 3) or 0 in M.shape:
        raise ValueError(
            f"M must have shape (m, n), or (B, m, n) for a batch, and not be empty. "
            f"Its shape is {tuple(M.shape)}."
        )
    return M


def check_points(like: Array | None, **clouds: Any) -> list[Array]:
    """The clouds as matrices of one library and precision, with a row for each point."""
    _check_column_names(clouds)
    points = {name: _check_cloud(name, x, like) for name, x in clouds.items()}
    if len({x.shape[1] for x in points.values()}) > 1:
        counts = " but ".join(f"{name} has {x.shape[1]}" for name, x in points.items())
        raise ValueError(f"The points must have the same number of columns: {counts}.")
    # Integers and lists follow the precision of the other cloud.
    floating = [
        x for name, x in points.items() if "float" in str(getattr(clouds[name], "dtype", ""))
    ]
    widest = max(floating or points.values(), key=lambda x: namespace(x).finfo(x.dtype).bits).dtype
    return [x if x.dtype == widest else namespace(x).astype(x, widest) for x in points.values()]


def _check_column_names(clouds: dict[str, Any]) -> None:
    named = {name: list(x.columns) for name, x in clouds.items() if hasattr(x, "columns")}
    if len({tuple(columns) for columns in named.values()}) > 1:
        listed = " but ".join(f"{name} has {columns}" for name, columns in named.items())
        raise ValueError(f"The columns differ: {listed}. Select the same ones, in the same order.")


def _check_cloud(name: str, x: Any, like: Array | None) -> Array:
    x = as_numbers(name, x, like)
    if arrays.is_distributed(x) and math.isnan(sum(x.shape)):
        x = x.copy().compute_chunk_sizes()
    if x.ndim not in (1, 2) or 0 in x.shape:
        raise ValueError(
            f"{name} must have shape (points, features) and not be empty. Its shape is "
            f"{tuple(x.shape)}. Flatten images with {name}.reshape(len({name}), -1)."
        )
    x = x[:, None] if x.ndim == 1 else x
    xp, values = namespace(x), arrays.detach(x)
    with arrays.quietly():
        suspect = seen(~xp.isfinite(xp.sum(values)))  # Faster than a look at each number.
    if suspect and seen(bad := ~xp.all(xp.isfinite(values), axis=1)):
        raise ValueError(
            f"{name} has NaN or infinity in row {_first(bad)}. Drop or fill in such points."
        )
    return x


def check_metric(metric: Any, like: Array) -> MetricLike:
    if callable(metric):
        return metric
    check_choice("metric", metric, PORTABLE_METRICS + SCIPY_METRICS)
    if metric in SCIPY_METRICS and not (arrays.is_numpy(like) or arrays.is_distributed(like)):
        raise ValueError(
            f"metric={metric!r} comes from SciPy and needs NumPy arrays. For {arrays.library(like)}"
            f" give a callable, or choose from {', '.join(map(repr, PORTABLE_METRICS))}."
        )
    return "hamming" if metric == "matching" else metric


def check_weights(
    a: Any, b: Any, shape: tuple[int, ...], like: Array, histograms: bool = False
) -> tuple[Array, Array]:
    """Both sides' weights as (B, m) and (B, n), for costs of `shape`.

    With `histograms`, the columns of a two-dimensional `b` make the batch.
    """
    batch, (m, n) = shape[:-2], shape[-2:]
    a, b = (None if _is_blank(x) else _as_vector(k, x, like) for k, x in (("a", a), ("b", b)))
    if not batch and b is not None and b.ndim == 2 and b.shape[0] == n and b.shape[1] > 0:
        if not histograms:
            raise ValueError(
                f"b has shape {tuple(b.shape)}. Only beta_ot2 takes a histogram in each column of "
                f"b; here give one of shape ({n},)."
            )
        b = check_side("b", b.T, (b.shape[1],), n)
    elif b is not None:
        b = check_side("b", b, batch, n)
    if a is not None:
        a = check_side("a", a, batch, m)

    xp = namespace(like)
    if a is not None and b is not None:
        _check_totals(*xp.broadcast_arrays(total(arrays.detach(a)), total(arrays.detach(b))))
    elif a is None:
        a = arrays.full((1, m), 1 / m, like) * (1 if b is None else total(b))
    if b is None:
        b = arrays.full((1, n), 1 / n, like) * total(a)
    size = max(a.shape[0], b.shape[0], *batch)
    return xp.broadcast_to(a, (size, m)), xp.broadcast_to(b, (size, n))


def _as_vector(name: str, x: Any, like: Array) -> Array:
    return arrays.convert(as_numbers(name, x), like)


def check_side(name: str, weights: Array, batch: tuple[int, ...], size: int) -> Array:
    xp = namespace(weights)
    if tuple(weights.shape) not in ((size,), (*batch, size)):
        raise ValueError(
            f"{name} has shape {tuple(weights.shape)}, but the costs call for {(*batch, size)}: "
            f"one weight for each point. Pass None for uniform weights."
        )
    values = arrays.detach(weights)
    if seen(bad := ~((values >= 0) & (values < math.inf))):
        position = np.unravel_index(_first(bad), tuple(weights.shape))
        raise ValueError(
            f"{_subscript(name, position)} is {float(values[tuple(map(int, position))])}. "
            f"Weights must be finite and not negative."
        )
    if seen(total(values) == 0):
        raise ValueError(f"{name} is all zero. Give some point weight, or pass None for uniform.")
    return xp.reshape(weights, (-1, size))


def _check_totals(a: Array, b: Array) -> None:
    xp = namespace(a)
    if seen(apart := xp.abs(a - b) > (_TOTALS_TOLERANCE + 1e-6) * xp.maximum(a, b)):
        k = _first(apart)
        raise ValueError(
            f"a sums to {float(a[k, 0]):g} but b sums to {float(b[k, 0]):g}{in_problem(apart)}. "
            f"The totals must agree within 1%: divide each by its sum."
        )


def check_start(name: str, start: Any, a: Array, b: Array) -> tuple[Array, Array] | None:
    """Potentials to start from, in the shapes of the weights."""
    if start is None:
        return None
    advice = f'{name} must be the pair (u, v) from log["potentials"] or result.potentials'
    if not hasattr(start, "__len__") or len(start) != 2:
        raise ValueError(f"{advice}.")
    common_array(**{"the problem": a, f"{name}[0]": start[0], f"{name}[1]": start[1]})
    xp, potentials = namespace(a), []
    for given, weights in zip(start, (a, b), strict=True):
        x = arrays.detach(_as_vector(name, given, weights))
        if tuple(x.shape) not in (tuple(weights.shape), tuple(weights.shape[1:])):
            raise ValueError(
                f"{advice}, with an entry for each of {weights.shape[1]} points, "
                f"not shape {tuple(x.shape)}."
            )
        if seen(~(x < math.inf)):
            raise ValueError(f"{advice}, without NaN or +inf.")
        potentials.append(xp.broadcast_to(x, weights.shape))
    return potentials[ROWS], potentials[COLUMNS]


def check_survey(source: Tiled, survey: Survey, from_points: bool) -> None:
    """Name the first cost that is NaN or -inf. Minima, unlike comparisons, do not hide a NaN."""
    if not seen(~survey.valid):
        return
    rows = survey.nearest[ROWS]
    problem, row = divmod(_first(~(rows > -math.inf)), rows.shape[1])
    costs = source.subset(arrays.arange(1, rows) + row, ROWS).matrix()[problem, 0, :]
    column = _first(~(costs > -math.inf))
    found = "NaN" if math.isnan(float(costs[column])) else "-inf"
    if from_points:
        raise ValueError(
            f"The metric gives {found} between point {row} of the first cloud and point {column} "
            f"of the second. Is one all zeros (cosine), constant (correlation) or too large to "
            f"square? Drop it, or use another metric."
        )
    position = (row, column) if rows.shape[0] == 1 else (problem, row, column)
    raise ValueError(
        f"{_subscript('M', position)} is {found}, at position {position}. Costs must be numbers; "
        f"write a forbidden pair as +inf."
    )


def least_costs(source: Tiled) -> tuple[Array, Array]:
    """Each point's least cost, once the metric is known to give no NaN."""
    found = even_survey(source)
    check_survey(source, found, from_points=True)
    return found.nearest


def check_reachable(survey: Survey, a: Array, b: Array) -> None:
    for name, nearest, weights in zip(("Row", "Column"), survey.nearest, (a, b), strict=True):
        if seen(cut_off := (nearest == math.inf) & (weights > 0)):
            raise ValueError(
                f"{name} {_first(cut_off) % weights.shape[1]} of M{in_problem(cut_off)} has only "
                f'forbidden (inf) pairs, and method="converged" must place every point. Give it '
                f'no weight, or use method="refit", which rejects it.'
            )


def in_problem(flags: Array) -> str:
    """Where in a batch the first set flag is, for a message."""
    return f" in problem {_first(flags) // flags.shape[1]}" if flags.shape[0] > 1 else ""


def first_flagged(values: Array, flags: Array) -> float:
    """The number of the first flagged problem, for a message."""
    return float(values[_first(flags), 0])


def _first(flags: Array) -> int:
    xp = namespace(flags)
    return int(xp.argmax(xp.astype(xp.reshape(flags, (-1,)), xp.int8)))


def _subscript(name: str, position: tuple[Any, ...]) -> str:
    return f"{name}[{', '.join(str(int(k)) for k in position)}]"
