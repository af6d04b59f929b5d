"""The kernel for `moments`, which makes one pass over host memory and no temporary."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numba
import numpy as np

IS_DISABLED = bool(vars(numba.config)["DISABLE_JIT"])
_ROWS_AT_ONCE = 4  # The columns' sums are written once for so many rows.


def moments(
    costs: np.ndarray, u: np.ndarray, scale: np.ndarray, v: np.ndarray, p: float, side: int
) -> np.ndarray:
    """The first three of `Moment`, for each point of `side`."""
    if costs.strides[1] < costs.strides[2]:  # The kernel reads along memory.
        return moments(costs.mT, v, scale, u, p, 1 - side)
    dtype, batch = np.result_type(costs, u, scale, v), len(costs)
    sums = np.zeros((3, batch, costs.shape[1 + side]), dtype)
    vectors = (np.ascontiguousarray(x, dtype).reshape(batch, -1) for x in (u, scale, v))
    kernel = _kernel(int(p) - 1 if p == int(p) else 0, dtype.itemsize, 2 - side)
    run = partial(kernel, np.ascontiguousarray(costs), *vectors, p - 1, sums)
    try:
        run()
    except OSError:  # The cache could not be written, but the kernel is compiled by now.
        run()
    return sums


@numba.njit(fastmath=False)
def _lift(u: float, cost: float, v: float) -> float:
    """It is never reordered, so it finds the zeros that the array code finds."""
    return (u - cost) + v


@cache
def _kernel(whole: int, itemsize: int, axis: int) -> Callable[..., None]:
    """A `whole` exponent is compiled in, as a few products. 0 stands for any other."""
    real: Any = np.float32 if itemsize == 4 else np.float64
    bits: Any = np.int32 if itemsize == 4 else np.int64

    # Sums vectorize only if they may be reordered. Neither flag assumes away inf or NaN.
    @numba.njit(nogil=True, fastmath={"reassoc", "contract"})
    def kernel(
        costs: np.ndarray,
        u: np.ndarray,
        scale: np.ndarray,
        v: np.ndarray,
        exponent: float,
        sums: np.ndarray,
    ) -> None:
        (batch, m, n), masses, slopes, peaks = costs.shape, sums[0], sums[1], sums[2]

        def terms(k: int, i: int, j: int) -> tuple[float, float, float]:
            slack = _lift(u[k, i], costs[k, i, j], v[k, j])
            s = real((real(0) if slack < 0 else slack) * scale[k, 0])
            if whole:
                lower = real(s**whole)
            elif s > 0:
                lower = real(s ** real(exponent))
            else:
                lower = s
            return lower * s, lower, s

        def add_rows(k: int, first: int, count: int) -> None:
            for j in range(n):
                mass, slope, peak = masses[k, j], slopes[k, j], peaks[k, j]
                for offset in range(count):
                    plan, lower, s = terms(k, first + offset, j)
                    mass, slope, peak = mass + plan, slope + lower, s if s > peak else peak
                masses[k, j], slopes[k, j], peaks[k, j] = mass, slope, peak

        for k in range(batch):
            if axis == 1:
                for i in range(m // _ROWS_AT_ONCE):
                    add_rows(k, i * _ROWS_AT_ONCE, _ROWS_AT_ONCE)
                for i in range(m - m % _ROWS_AT_ONCE, m):
                    add_rows(k, i, 1)
                continue
            for i in range(m):
                # A maximum of floats does not vectorize, but those from 0 up sort as their bits do.
                mass, slope, peak_bits = real(0), real(0), bits(0)
                for j in range(n):
                    plan, lower, s = terms(k, i, j)
                    mass, slope = mass + plan, slope + lower
                    peak_bits = max(peak_bits, real(s).view(bits))
                masses[k, i], slopes[k, i] = mass, slope
                peaks[k, i] = bits(peak_bits).view(real)

    with suppress(RuntimeError):  # Numba has found no folder that it may write to.
        kernel.enable_caching()
    return kernel
