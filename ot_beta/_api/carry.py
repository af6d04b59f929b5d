"""`push` and `pull`: carry values from one side of a plan to the other."""

import math
from typing import Any

from .._backend.conversion import convert, to_like
from .._backend.dispatch import Array, may_be_set, namespace
from .._backend.ordering import take_rows
from .._engine.gradients import has_tracked_plan, product_surrogate, tracked_scale
from .._engine.placement import Solved
from .held_plan import HeldPlan, is_empty
from .validate import as_numbers, common_array


def carry(
    held: HeldPlan, solved: Solved | None, values: Any, side: int, outliers: Array | None
) -> Array:
    """The sums at `side`, or the means if its `outliers` are given. `solved` gives the gradient."""
    *batch, m, n = held.shape
    held, size = held.merged_batch() if held.like.ndim > 2 else held, (m, n)[side]
    x, columns = _stacked(values, held.like, tuple(batch), (m, n)[1 - side], "ab"[1 - side])
    xp, is_tracked = namespace(x), solved is not None and has_tracked_plan(solved)
    both = xp.concat([x, xp.ones_like(x[:, :, :1])], axis=2)
    product, totals = held.apply(both, side), to_like(held.totals, x)
    if solved is not None and is_tracked:
        product = product + product_surrogate(solved, xp.where(xp.isnan(both), 0.0, both), side)
        totals = tracked_scale(solved)[0]
    sums, masses = product[:, :, :-1], product[:, :, -1:]
    if outliers is None:
        return xp.reshape(totals[:, :, None] * sums, (*batch, size, *columns))

    empty, is_gone = (
        is_empty(masses, x),
        xp.reshape(outliers, masses.shape) | (totals[:, :, None] == 0),
    )
    means = xp.where(empty, math.nan, sums / xp.where(empty, 1.0, masses))
    if may_be_set(empty & ~is_gone) and (partners := held.best_partners(side)) is not None:
        partners = to_like(partners, x)
        theirs = take_rows(x, xp.where(partners < 0, 0, partners))
        means = xp.where(empty & (partners[:, :, None] >= 0), theirs, means)
    return xp.reshape(xp.where(is_gone, math.nan, means), (*batch, size, *columns))


def _stacked(
    values: Any, like: Array, batch: tuple[int, ...], size: int, name: str
) -> tuple[Array, tuple[int, ...]]:
    """The values as a stack of matrices, and the shape that each point's own have."""
    common_array(values=values)
    x = convert(as_numbers("values", values), like)
    xp, shape = namespace(x), tuple(x.shape)
    own = (*batch, size) if shape[: len(batch) + 1] == (*batch, size) else (size,)
    if shape[: len(own)] != own or len(shape) > len(own) + 1:
        raise ValueError(
            f"values has shape {shape}, but must have a number or a row for each of the {size} "
            f"points of {name}. push takes values on a, and pull those on b."
        )
    columns = shape[len(own) :]
    x = xp.reshape(x, (math.prod(own[:-1]), size, math.prod(columns)))
    return xp.broadcast_to(x, (like.shape[0], *x.shape[1:])), columns
