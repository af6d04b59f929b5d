"""Check the weights of both sides, and potentials to start from."""

import math
from typing import Any

import numpy as np

from .._backend.autodiff import detach
from .._backend.conversion import convert
from .._backend.dispatch import Array, any_concrete, namespace
from .._backend.ops import full, total
from .._geometry.base import COLUMNS, ROWS
from .errors import first_set, in_problem, subscript
from .validate import as_numbers, common_array, is_blank

_TOTALS_TOLERANCE = 0.01


def check_weights(
    a: Any, b: Any, shape: tuple[int, ...], like: Array, histograms: bool = False
) -> tuple[Array, Array]:
    """Both sides' weights as (B, m) and (B, n), for costs of `shape`.

    With `histograms`, the columns of a two-dimensional `b` make the batch.
    """
    batch, (m, n) = shape[:-2], shape[-2:]
    a, b = (None if is_blank(x) else _as_vector(k, x, like) for k, x in (("a", a), ("b", b)))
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
        _check_totals(*xp.broadcast_arrays(total(detach(a)), total(detach(b))))
    elif a is None:
        a = full((1, m), 1 / m, like) * (1 if b is None else total(b))
    if b is None:
        b = full((1, n), 1 / n, like) * total(a)
    size = max(a.shape[0], b.shape[0], *batch)
    return xp.broadcast_to(a, (size, m)), xp.broadcast_to(b, (size, n))


def _as_vector(name: str, x: Any, like: Array) -> Array:
    return convert(as_numbers(name, x), like)


def check_side(name: str, weights: Array, batch: tuple[int, ...], size: int) -> Array:
    xp = namespace(weights)
    if tuple(weights.shape) not in ((size,), (*batch, size)):
        raise ValueError(
            f"{name} has shape {tuple(weights.shape)}, but the costs call for {(*batch, size)}: "
            f"one weight for each point. Pass None for uniform weights."
        )
    values = detach(weights)
    if any_concrete(bad := ~((values >= 0) & (values < math.inf))):
        position = np.unravel_index(first_set(bad), tuple(weights.shape))
        raise ValueError(
            f"{subscript(name, position)} is {float(values[tuple(map(int, position))])}. "
            f"Weights must be finite and not negative."
        )
    if any_concrete(total(values) == 0):
        raise ValueError(f"{name} is all zero. Give some point weight, or pass None for uniform.")
    return xp.reshape(weights, (-1, size))


def _check_totals(a: Array, b: Array) -> None:
    xp = namespace(a)
    if any_concrete(apart := xp.abs(a - b) > (_TOTALS_TOLERANCE + 1e-6) * xp.maximum(a, b)):
        k = first_set(apart)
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
        x = detach(_as_vector(name, given, weights))
        if tuple(x.shape) not in (tuple(weights.shape), tuple(weights.shape[1:])):
            raise ValueError(
                f"{advice}, with an entry for each of {weights.shape[1]} points, "
                f"not shape {tuple(x.shape)}."
            )
        if any_concrete(~(x < math.inf)):
            raise ValueError(f"{advice}, without NaN or +inf.")
        potentials.append(xp.broadcast_to(x, weights.shape))
    return potentials[ROWS], potentials[COLUMNS]
