"""Operations that the array API lacks, or that its wrappers make slow."""

import math
import sys
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array, vstack

from .buffers import buffer
from .conversion import convert, to_host
from .dispatch import (
    Array,
    any_needs_gradient,
    device,
    is_distributed,
    is_jax_tracer,
    is_on_accelerator,
    is_scipy_sparse,
    is_traced,
    library,
    namespace,
    needs_gradient,
    rounding,
)
from .lazy import jax_tools, torch_tools
from .sizes import FUSED_RUN, sizes_for
from .threads import goes_to_torch


def ignore_fp_errors() -> np.errstate:
    """Infinities mark forbidden pairs and absent points, and are no cause for a warning."""
    return np.errstate(over="ignore", invalid="ignore", divide="ignore")


_SHORT_VECTOR = 2048  # Below this, the overhead of `clip` outweighs its speed.


def full(shape: tuple[int, ...], value: float, like: Array) -> Array:
    return namespace(like).full(shape, value, dtype=like.dtype, device=device(like))


def arange(count: int, like: Array) -> Array:
    return namespace(like).arange(count, device=device(like))


def clip_min(x: Array, floor: float) -> Array:
    if library(x) == "Torch":
        return x.clamp_min(floor)
    if type(x) is np.ndarray and x.size > _SHORT_VECTOR and x.dtype.kind == "f":
        return x.clip(floor, math.inf, out=buffer(x))  # Three times as fast as a maximum.
    return namespace(x).maximum(x, floor)


def positive_part(x: Array) -> Array:
    """It may overwrite `x`, so that a tile's temporaries stay in the cache."""
    if type(x) is np.ndarray and x.size > _SHORT_VECTOR:
        return x.clip(0.0, math.inf, out=x)
    return clip_min(x, 0.0)


def clip_max(x: Array, ceiling: float) -> Array:
    if library(x) == "Torch":
        return x.clamp_max(ceiling)
    if type(x) is np.ndarray and x.size > _SHORT_VECTOR and x.dtype.kind == "f":
        return x.clip(-math.inf, ceiling, out=buffer(x))
    return namespace(x).minimum(x, ceiling)


def finite(x: Array) -> Array:
    """`x` with the largest number in place of inf, so that a product with 0 is 0."""
    return clip_max(x, float(namespace(x).finfo(x.dtype).max))


def without_underflow(x: Array) -> Array:
    """Zero the entries of `x`, all at most 1, whose products a CPU would slowly underflow.

    It may overwrite `x`.
    """
    if is_on_accelerator(x):
        return x
    x -= rounding(x) ** 2
    return positive_part(x)


def root(x: Array) -> Array:
    """The square root, with the gradient 0 at 0."""
    xp = namespace(x)
    if not needs_gradient(x):
        return np.sqrt(x, out=buffer(x)) if type(x) is np.ndarray else xp.sqrt(x)
    return xp.where(x == 0, 0.0, xp.sqrt(xp.where(x == 0, 1.0, x)))


def gather(x: Array, indices: Array, axis: int = 0) -> Array:
    owner = library(x)
    if owner == "Torch":
        return x.index_select(axis, indices)
    if owner == "NumPy" and not x.flags.c_contiguous:
        return x[(slice(None),) * axis + (indices,)]  # `take` would first copy all of `x`.
    if owner == "NumPy":
        return x.take(indices, axis=axis, mode="clip")  # Checking bounds doubles the time.
    return namespace(x).take(x, indices, axis=axis)


def find(flags: Array) -> Array:
    """The flat positions of the set flags."""
    xp = namespace(flags)
    return flags.ravel().nonzero()[0] if xp is np else xp.nonzero(xp.reshape(flags, (-1,)))[0]


def split_rows(x: Array, height: int) -> Sequence[Array]:
    """Views of a stack of matrices, `height` rows at a time."""
    rows = x.shape[1]
    if library(x) == "Torch":
        return x.split(height, dim=1)  # The gradient of each plain slice is as large as `x`.
    return [x[:, start : min(start + height, rows), :] for start in range(0, rows, height)]


def reduce_each(terms: Sequence[Array], how: Sequence[tuple[str, int]]) -> tuple[Array, ...]:
    """For stacks of matrices of one shape, each one's "sum", "max" or "min" along its axis."""
    if is_jax_tracer(terms[0]) and min(terms[0].shape[1:]) > FUSED_RUN:
        return jax_tools().fused_reductions(tuple(terms), tuple(how))
    xp = namespace(terms[0])
    pairs = zip(terms, how, strict=True)
    return tuple(getattr(xp, name)(x, axis=axis) for x, (name, axis) in pairs)


def segment_sum(values: Array, segments: Array, count: int) -> Array:
    owner = library(values)
    if owner == "NumPy":
        return np.bincount(segments, values, count).astype(values.dtype, copy=False)
    if owner == "Torch":
        return values.new_zeros(count).scatter_add(0, segments, values)
    if owner == "JAX":
        return full((count,), 0, values).at[segments].add(values)
    return convert(segment_sum(to_host(values), to_host(segments), count), values)


def segment_max(values: Array, segments: Array, count: int) -> Array:
    """The largest of each segment's non-negative `values`, and 0 for an empty one."""
    if library(values) == "Torch":
        return values.new_zeros(count).scatter_reduce(0, segments, values, "amax")
    peaks = full((count,), 0, values)
    if library(values) == "JAX":
        return peaks.at[segments].max(values)
    if library(values) != "NumPy":
        return convert(segment_max(to_host(values), to_host(segments), count), values)
    np.maximum.at(peaks, segments, values)
    return peaks


def scatter(values: Array, positions: Array, count: int) -> Array:
    """A vector of zeros with `values` added at `positions`, in their own precision."""
    if library(values) != "NumPy":
        return segment_sum(values, positions, count)
    vector = np.zeros(count, values.dtype)
    np.add.at(vector, positions, values)
    return vector


def power(x: Array, exponent: float) -> Array:
    """``x ** exponent`` for x >= 0. At 0 its value is 0 and its gradient finite, for any power."""
    if exponent >= 1 and exponent == int(exponent):
        if exponent == 1:
            return x
        if library(x) == "Torch" and is_on_accelerator(x):
            return x**exponent
        half = power(x, exponent // 2)
        if type(x) is not np.ndarray:
            return half * half * x if exponent % 2 else half * half
        # NumPy squares twice as fast as it multiplies.
        square = np.square(half, out=buffer(x) if half is x else half)
        return np.multiply(square, x, out=square) if exponent % 2 else square
    if exponent > 0 and library(x) == "Torch" and not needs_gradient(x):
        return x**exponent
    xp = namespace(x)
    empty = x == 0
    return xp.where(empty, 0.0, xp.where(empty, 1.0, x) ** exponent)


def total(x: Array) -> Array:
    """The sum over each problem's points."""
    if type(x) is np.ndarray:
        return np.add.reduce(x, -1, keepdims=True)  # Small problems make thousands of calls.
    return namespace(x).sum(x, axis=-1, keepdims=True)


def largest(x: Array) -> Array:
    return namespace(x).max(x, axis=-1, keepdims=True)


def totals(*vectors: Array) -> list[Array]:
    """The `total` of each of several vectors of one shape, in one reduction on an accelerator."""
    if not is_on_accelerator(vectors[0]):
        return [total(x) for x in vectors]
    sums = total(namespace(vectors[0]).stack(vectors))
    return [sums[k, ...] for k in range(len(vectors))]


def weighted_total(weights: Array, x: Array) -> Array:
    """``total(weights * x)``, where `x` may be infinite wherever the weight is 0."""
    return total(weights * namespace(x).where(weights == 0, 0.0, x))


def normalized(weights: Array) -> Array:
    return weights / namespace(weights).sum(weights, axis=1, keepdims=True)


def spans(size: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def absent(weights: Array) -> Array:
    """0, or -inf for the points of no weight, which forbids their pairs."""
    return namespace(weights).where(weights > 0, weights * 0, -float("inf"))


def least(x: Array) -> Array:
    return namespace(x).min(x, axis=-1, keepdims=True)


def ratio(x: Array, y: Array) -> Array:
    """``x / y``, or 0 where `y` is not positive."""
    xp, positive = namespace(y), y > 0
    # Without a gradient, Torch divides by 0 silently and harmlessly.
    if library(y) != "Torch" or any_needs_gradient(x, y):
        y = xp.where(positive, y, 1.0)
    return xp.where(positive, x / y, 0.0)


def quotient(x: Array, y: Array) -> Array:
    """``x / y``, or 0 where `y` is 0. It takes Torch fewer launches than `ratio`."""
    if library(x) == "Torch":
        return (x / y).nan_to_num(0.0, 0.0, 0.0)
    return namespace(x).where(y == 0, 0.0, x / y)


def add_product(x: Array, y: Array, z: Array, sign: int = 1) -> Array:
    """``x + sign * y * z``, in one launch on Torch."""
    if library(x) == "Torch":
        return x.addcmul(y, z, value=sign)
    return x + y * z if sign > 0 else x - y * z


def sparse_product(
    values: Array, rows: Array, columns: Array, height: int
) -> Callable[[Array], Array]:
    """A function that multiplies a vector by the matrix that has these entries."""
    if library(values) == "Torch" and not is_traced(values):
        return torch_tools().sparse_product(values, rows, columns, height)
    return lambda x: segment_sum(values * gather(x, columns), rows, height)


def as_counts(flags: Array, like: Array) -> Array:
    return namespace(like).astype(flags, like.dtype)


def matmul(x: Array, y: Array) -> Array:
    """At full precision, which a GPU's default and Torch's autocast would lower."""
    if library(x) == "JAX":
        return namespace(x).matmul(x, y, precision="highest")
    if library(x) == "Torch":
        return torch_tools().matmul(x, y)
    if x.ndim == y.ndim == 2 and (tile := buffer(x, (x.shape[0], y.shape[1]))) is not None:
        return np.matmul(x, y, out=tile)
    return torch_tools().on_arrays(matmul, x, y) if goes_to_torch(x, y) else x @ y


def dot_along(x: np.ndarray, y: np.ndarray, axis: int) -> np.ndarray:
    """The sums of ``x * y`` along an `axis` of two stacks of matrices."""
    if x.strides[axis] == x.itemsize:
        return np.vecdot(x, y) if axis == 2 else np.vecdot(x.mT, y.mT)
    return np.einsum("kij,kij->kj" if axis == 1 else "kij,kij->ki", x, y)  # `vecdot` is slow here.


def solve_linear(matrix: Array, right_side: Array) -> Array:
    """For a stack of symmetric, diagonally dominant matrices and one of vectors."""
    if goes_to_torch(matrix, right_side):
        return torch_tools().on_arrays(solve_linear, matrix, right_side)
    if library(matrix) == "Torch":  # The checked form would wait for the device.
        return sys.modules["torch"].linalg.solve_ex(matrix, right_side[..., None]).result[..., 0]
    return namespace(matrix).linalg.solve(matrix, right_side[..., None])[..., 0]


def rows_of(X: Array, indices: Array) -> Array:
    if is_distributed(X) or is_scipy_sparse(X):
        return X[indices]
    return gather(X, convert(indices, X, keep_dtype=True))


def stacked_rows(parts: Sequence[Array]) -> Array:
    return vstack(parts, "csr") if is_scipy_sparse(parts[0]) else namespace(parts[0]).concat(parts)


def contiguous(x: Array) -> Array:
    """For NumPy or Torch, `x` with its rows one after another in memory."""
    return x.contiguous() if library(x) == "Torch" else np.ascontiguousarray(x)


def sparse_matmul(entries: Array, rows: Array, columns: Array, x: Array, height: int) -> Array:
    """The matrix of these `entries` times the matrix `x`. An entry of 0 ignores a NaN in `x`."""
    owner, xp = library(x), namespace(x)
    if owner not in ("Torch", "JAX"):
        entries, rows, columns = map(to_host, (entries, rows, columns))
        matrix = csr_array((entries, (rows, columns)), (height, x.shape[0]))
        matrix.eliminate_zeros()
        return convert(matrix @ to_host(x), x)
    product = full((height, x.shape[1]), 0, x)
    for k in spans(entries.shape[0], max(1, sizes_for(x).single_tile // x.shape[1])):
        terms = entries[k, None] * xp.where(entries[k, None] > 0, gather(x, columns[k]), 0.0)
        is_torch = owner == "Torch"
        product = (
            product.index_add(0, rows[k], terms) if is_torch else product.at[rows[k]].add(terms)
        )
    return product
