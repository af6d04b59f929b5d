"""Turn the caller's costs, points and weights into arrays, or say why they cannot be."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._backend.conversion import (
    as_floating,
    convert,
    has_float64,
    has_host_view,
    near_origin,
    outgrows_float32,
    to_host,
)
from .._backend.dispatch import (
    Array,
    any_set,
    is_distributed,
    is_numpy,
    is_scipy_sparse,
    is_sparse_or_masked,
    is_traced,
    library,
    may_be_set,
    namespace,
    needs_gradient,
    place,
)
from .._backend.ops import arange, as_counts, full, ignore_fp_errors, total
from .._backend.ordering import take_rows
from .._backend.transforms import detach
from .._engine.errors import first_flagged, first_set, in_problem, subscript
from .._engine.partial import totals_differ
from .._engine.settings import Settings
from .._geometry.base import COLUMNS, ROWS
from .._geometry.metrics import SHIFT_FREE
from .tables import Table, check_container, in_one_order, read_table

_FILL = "Drop or fill in such points"
_PAD = "Pad the smaller ones to one size, and give the padding the weight 0."
_FLATTEN = "Flatten images with X.reshape(len(X), -1)."


def common_array(*, sparse: Collection[str] = (), **inputs: Any) -> Array | None:
    """The first input that is an array, once all of them are known to lie together.

    Those named in `sparse` may be SciPy sparse matrices, which count as NumPy arrays.
    """
    inputs |= {name: np.empty(1) for name in sparse if is_scipy_sparse(inputs[name])}
    for name, x in inputs.items():
        check_container(name, x)
        _check_list(name, x)
        if is_sparse_or_masked(x):
            hint = " A forbidden pair is written inf." if name == "M" else ""
            raise TypeError(f"{name} must be a dense array, not a {type(x).__name__}.{hint}")
    owned = [(name, x) for name, x in inputs.items() if library(x) and not is_blank(x)]
    for describe in (_home_library, _home_device):
        homes = [(name, home) for name, x in owned if (home := describe(x))]
        for name, home in homes[1:]:
            if home != homes[0][1]:
                raise TypeError(
                    f"{homes[0][0]} is {homes[0][1]} but {name} is {home}. "
                    f"Convert one, so that all arrays are of one library and on one device."
                )
    return next((x for _, x in owned if not is_distributed(x)), None)


def _check_list(name: str, x: Any) -> None:
    if getattr(x, "is_nested", False):
        raise TypeError(f"{name} is a nested tensor, whose parts may differ in size. {_PAD}")
    if not isinstance(x, list | tuple) or isinstance(x, Table) or not x:
        return
    if len({np.shape(part) if library(part) else len(part) for part in x if has_length(part)}) > 1:
        raise TypeError(f"{name} must be a rectangular array, but its parts differ in size. {_PAD}")
    while isinstance(x[0], list | tuple) and x[0]:
        x = x[0]
    if any(map(needs_gradient, x)):
        raise TypeError(
            f"{name} is a list of arrays that need gradients. First stack them into one."
        )


def has_length(x: Any) -> bool:
    return isinstance(x, list | tuple) or getattr(x, "ndim", 0) > 0


def _home_library(x: Array) -> str:
    return f"a {'NumPy' if is_distributed(x) else library(x)} array"


def _home_device(x: Array) -> str | None:
    return (name := place(x)) and f"on the device {name}"


def is_blank(x: Any) -> bool:
    if hasattr(x, "shape"):
        return tuple(x.shape) == (0,)
    return x is None or (isinstance(x, list | tuple) and len(x) == 0)


def as_numbers(name: str, x: Any, like: Array | None = None) -> Array:
    """`x` in floating point. A list or a table goes to the library of `like`."""
    table = read_table(name, x)
    try:
        if library(x) is not None:
            return as_floating(x)
        x = as_floating(np.asarray(x) if table is None else table.numbers)
    except (TypeError, ValueError) as cause:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {cause}.") from None
    if like is None or is_numpy(like):
        return x
    return convert(x, as_floating(like), keep_dtype=outgrows_float32(x) and has_float64(like))


def check_costs(M: Any, like: Array | None) -> Array:
    if is_distributed(M):
        raise TypeError("M is a Dask array. Give the points to solve_sample, or use M.compute().")
    M = as_numbers("M", M, like)
    if M.ndim not in (2, 3) or 0 in M.shape:
        raise ValueError(
            f"M must have shape (m, n), or (B, m, n) for a batch, and not be empty. "
            f"Its shape is {tuple(M.shape)}."
        )
    return M


def read_clouds(clouds: dict[str, Any], metric: Any) -> list[Array]:
    """The checked clouds of a call that takes neither weights nor batches."""
    common = common_array(sparse=clouds, **clouds)
    return check_points(common, **shift_free(clouds, metric))


def shift_free(clouds: dict[str, Any], metric: Any) -> dict[str, Any]:
    """Where the `metric` allows, integers that no float here holds are moved near the origin."""
    if isinstance(metric, str) and metric in SHIFT_FREE:
        return dict(zip(clouds, near_origin(*clouds.values())[0], strict=True))
    return clouds


def check_points(
    like: Array | None, *, batches: bool = False, finite: bool = True, **clouds: Any
) -> list[Array]:
    """The clouds as matrices of one library and precision, with a row for each point.

    With `batches`, a cloud may be a stack of such matrices, and then all are made stacks. A caller
    that does not ask for `finite` points calls `present_points` once it has their weights.
    """
    clouds = in_one_order(clouds)
    points = {name: _check_cloud(name, x, like, batches) for name, x in clouds.items()}
    for name, x in points.items() if finite else ():
        _check_finite(name, x, f"{_FILL}.")
    shapes = " but ".join(f"{name} has shape {tuple(x.shape)}" for name, x in points.items())
    stacks = {x.shape[0] for x in points.values() if x.ndim == 3}
    if len({x.shape[-1] for x in points.values()}) > 1:
        counts = " but ".join(f"{name} has {x.shape[-1]}" for name, x in points.items())
        hint = f" {_FLATTEN}" if stacks else ""
        raise ValueError(f"The points must have the same number of columns: {counts}.{hint}")
    if len(stacks) > 1:
        raise ValueError(f"The batches must have the same number of clouds: {shapes}. {_FLATTEN}")
    if stacks and any(is_distributed(x) or is_scipy_sparse(x) for x in points.values()):
        raise TypeError(f"A batch of clouds cannot go with Dask or sparse arrays: {shapes}.")
    floating = [x for name, x in points.items() if _sets_precision(clouds[name], x)]
    if any(map(is_scipy_sparse, points.values())):
        widest = np.result_type(*(x.dtype for x in floating or points.values()))
        return [csr_array(x, dtype=widest) for x in points.values()]
    widest = max(floating or points.values(), key=lambda x: namespace(x).finfo(x.dtype).bits).dtype
    checked = [x if x.dtype == widest else namespace(x).astype(x, widest) for x in points.values()]
    return [
        namespace(x).broadcast_to(x, (*stacks, *x.shape[-2:])) if stacks else x for x in checked
    ]


def _sets_precision(given: Any, points: Array) -> bool:
    """Integers and lists follow the other cloud's precision, unless they would lose digits."""
    given = given.numbers if isinstance(given, Table) else given
    if "float" in str(getattr(given, "dtype", "")):
        return True
    return is_distributed(points) or outgrows_float32(
        points.data if is_scipy_sparse(points) else points
    )


def _check_cloud(name: str, x: Any, like: Array | None, batches: bool) -> Array:
    if is_scipy_sparse(x):
        return _check_sparse_cloud(name, x)
    x = as_numbers(name, x, like)
    if is_distributed(x) and math.isnan(sum(x.shape)):
        x = x.copy().compute_chunk_sizes()
    if not 1 <= x.ndim <= 2 + batches or 0 in x.shape:
        raise ValueError(
            f"{name} must have shape (points, features) and not be empty. Its shape is "
            f"{tuple(x.shape)}. {_FLATTEN}"
        )
    return x[:, None] if x.ndim == 1 else x


def present_points(name: str, x: Array, weights: Array | None) -> Array:
    """`x`, checked, with a row that has weight in place of each that has none, whatever it held."""
    if weights is not None and may_be_set(weights == 0):
        xp, present = namespace(weights), weights > 0
        first = xp.argmax(as_counts(present, weights), axis=1, keepdims=True)
        rows = xp.where(present, arange(weights.shape[1], weights), first)
        x = x[rows[0]] if is_distributed(x) or is_scipy_sparse(x) else take_rows(x, rows)
    _check_finite(name, x, f"{_FILL}, or give them the weight 0.")
    return x


def _check_finite(name: str, x: Array, advice: str) -> None:
    if is_scipy_sparse(x):
        if (bad := ~np.isfinite(x.data)).any():
            row = np.searchsorted(x.indptr, first_set(bad), side="right") - 1
            raise ValueError(f"{name} has NaN or infinity in row {row}. {advice}")
        return
    values = detach(x)
    values = to_host(values) if has_host_view(values) else values
    xp = namespace(values)
    with ignore_fp_errors():
        suspect = any_set(~xp.isfinite(xp.sum(values)))  # Faster than a look at each number.
    if suspect and any_set(bad := ~xp.all(xp.isfinite(values), axis=-1)):
        place = f"row {first_set(bad) % x.shape[-2]}{in_problem(bad) if x.ndim == 3 else ''}"
        raise ValueError(f"{name} has NaN or infinity in {place}. {advice}")


def _check_sparse_cloud(name: str, x: Any) -> csr_array:
    if x.ndim != 2 or 0 in x.shape:
        raise ValueError(
            f"{name} must have shape (points, features) and not be empty, not {x.shape}."
        )
    x = csr_array(x)
    x = csr_array((as_numbers(name, x.data), x.indices, x.indptr), x.shape)
    return x if x.has_canonical_format else x.tocoo().tocsr()


def check_weights(
    a: Any,
    b: Any,
    shape: tuple[int, ...],
    like: Array,
    histograms: bool = False,
    settings: Settings | None = None,
) -> tuple[Array, Array]:
    """Both sides' weights as (B, m) and (B, n), for costs of `shape`.

    With `histograms`, the columns of a two-dimensional `b` make the batch. The `settings` say
    whether the totals may differ. Without them there is no batch.
    """
    batch, (m, n) = shape[:-2], shape[-2:]
    a, b = (None if is_blank(x) else _as_vector(k, x, like) for k, x in (("a", a), ("b", b)))
    stacks = [x for x in (a, b) if x is not None and x.ndim == 2]
    is_by_columns = len(stacks) == 1 and stacks[0] is b and b.shape[0] == n and b.shape[1] > 0
    if not batch and is_by_columns:
        if not histograms:
            raise ValueError(
                f"b has shape {tuple(b.shape)}. Only beta_ot2 takes a histogram in each column of "
                f"b; here give one of shape ({n},)."
            )
        b = check_side("b", b.T, (b.shape[1],), n)
        stacks = []
    # Stacks of weights make a batch that shares its costs.
    batch = batch or (tuple(stacks[0].shape[:1]) if stacks and settings else ())
    may_be_zero = settings is not None and settings.takes_unequal_totals
    if b is not None and not (is_by_columns and not stacks):
        b = check_side("b", b, batch, n, may_be_zero)
    if a is not None:
        a = check_side("a", a, batch, m, may_be_zero)

    xp = namespace(like)
    if a is not None and b is not None and not (settings and settings.takes_unequal_totals):
        a = _checked_totals(a, b, settings)
    is_soft = settings is not None and settings.unbalanced is not None
    if a is None:
        a = full((1, m), 1 / m, like) * (1 if b is None or is_soft else total(b))
    if b is None:
        b = full((1, n), 1 / n, like) * (1 if is_soft else total(a))
    size = max(a.shape[0], b.shape[0], *batch)
    a, b = (x if x.shape[0] == size else xp.broadcast_to(x, (size, x.shape[1])) for x in (a, b))
    return a, b


def _as_vector(name: str, x: Any, like: Array) -> Array:
    return convert(as_numbers(name, x), like)


def check_side(
    name: str, weights: Array, batch: tuple[int, ...], size: int, may_be_zero: bool = False
) -> Array:
    xp = namespace(weights)
    if tuple(weights.shape) not in ((size,), (*batch, size)):
        raise ValueError(
            f"{name} has shape {tuple(weights.shape)}, but the costs call for {(*batch, size)}: "
            f"one weight for each point. Pass None for uniform weights."
        )
    values = detach(weights)
    if any_set(bad := ~((values >= 0) & (values < math.inf))):
        position = np.unravel_index(first_set(bad), tuple(weights.shape))
        raise ValueError(
            f"{subscript(name, position)} is {float(values[tuple(map(int, position))])}. "
            f"Weights must be finite and not negative."
        )
    if not may_be_zero and any_set(total(values) == 0):
        raise ValueError(f"{name} is all zero. Give some point weight, or pass None for uniform.")
    return xp.reshape(xp.where(bad, math.nan, weights) if is_traced(bad) else weights, (-1, size))


def _checked_totals(a: Array, b: Array, settings: Settings | None) -> Array:
    """`a`, which becomes NaN if traced values are wrong, since no error can then be raised."""
    xp, apart = namespace(a), totals_differ(detach(a), detach(b))
    if any_set(apart):
        first, second = (
            first_flagged(xp.broadcast_to(total(detach(x)), apart.shape), apart) for x in (a, b)
        )
        # Only a keyword that the call takes is named.
        way_out = "" if settings is None else ', or use method="partial" with outlier_cost'
        way_out += ", or unbalanced" * bool(settings and settings.takes_unbalanced)
        raise ValueError(
            f"a sums to {first:g} but b sums to {second:g}{in_problem(apart)}. The totals must "
            f"agree within 1%: divide each by its sum{way_out}."
        )
    return xp.where(apart, math.nan, a) if is_traced(apart) else a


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
        x = detach(_as_vector(name, given, weights))
        if tuple(x.shape) not in (tuple(weights.shape), tuple(weights.shape[1:])):
            raise ValueError(
                f"{advice}, with an entry for each of {weights.shape[1]} points, "
                f"not shape {tuple(x.shape)}."
            )
        if any_set(~(x < math.inf)):
            raise ValueError(f"{advice}, without NaN or +inf.")
        potentials.append(xp.broadcast_to(x, weights.shape))
    return potentials[ROWS], potentials[COLUMNS]
