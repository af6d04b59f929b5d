"""Triton's kernels: the `moments` of a stored matrix, and the tiles of a screen on tensor cores."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl

from .dispatch import Array
from .screen_tiles import Candidates

# Nothing has tuned these sizes, since the kernels have not run on a GPU.
TILE = {"ROWS": 128, "WIDTH": 64}  # Of the pairs of points.
ALONG_MEMORY, ACROSS_MEMORY = (4, 512), (32, 64)  # A matrix's tiles: the points, and their pairs.
PROGRAMS = 1024  # So many fill a GPU.
PAIRED = 2048  # The coordinates of listed pairs that a program reads at once.
STRIP = 2**32  # The pairs whose bits are held at once.
LISTED = 2**22  # The pairs whose bits are unpacked at once.
UNROLLED = 16  # A higher power goes by logarithms, since unrolled it would take long to compile.
FEW_DIMENSIONS = tl.constexpr(4)  # Up to here, differences are as quick as a product.
_OPTIONS = {"num_warps": 8, "enable_fp_fusion": True}


def works_on(device: torch.device) -> bool:
    """TF32 needs an NVIDIA GPU from Ampere on, and Triton needs a C compiler where it runs."""
    if device.type != "cuda":
        return device.type == "cpu" and triton.knobs.runtime.interpret
    if torch.version.hip or torch.cuda.get_device_capability(device) < (8, 0):
        return False
    one = torch.ones((1, 1, 1), device=device)
    try:
        moments(one, one, one, one, 5.0, 0)
    except Exception:  # Each missing tool fails in a way of its own.
        return False
    return True


def _launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """The grid has one axis, since the others end at 65,535."""
    with torch.cuda.device_of(arguments[0]):
        kernel[(programs,)](*arguments, **constants, **_OPTIONS)


# A stored matrix. In a kernel a size is typed `tl.tensor`, since `int` would mean 32 bits.


@triton.jit
def _moments(
    costs: tl.tensor,
    own: tl.tensor,
    other: tl.tensor,
    scale: tl.tensor,
    out: tl.tensor,
    batch: tl.tensor,
    points: tl.tensor,
    length: tl.tensor,
    chunk: tl.tensor,
    problem_stride: tl.tensor,
    point_stride: tl.tensor,
    pair_stride: tl.tensor,
    EXPONENT: tl.constexpr,
    WHOLE: tl.constexpr,
    IS_ROWS: tl.constexpr,
    POINTS: tl.constexpr,
    PAIRS: tl.constexpr,
) -> None:
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(points, POINTS)
    problem, part = program // blocks % batch, program // blocks // batch
    i = program % blocks * POINTS + tl.arange(0, POINTS)
    mine = tl.load(own + problem * points + i, i < points, other=0.0)[:, None]
    factor = tl.load(scale + problem)
    mass = tl.zeros((POINTS, PAIRS), mine.dtype)
    slope, peak, penalty, value, count = mass, mass, mass, mass, mass
    for start in range(0, chunk, PAIRS):
        j = part * chunk + start + tl.arange(0, PAIRS)
        theirs = tl.load(other + problem * length + j, j < length, other=0.0)[None, :]
        place = problem * problem_stride + i[:, None] * point_stride + j[None, :] * pair_stride
        inside = (i < points)[:, None] & (j < length)[None, :]
        cost = tl.load(costs + place, inside, other=float("inf"))
        # Rounded as the array code rounds it, so that both find the same zeros.
        slack = (mine - cost) + theirs if IS_ROWS else (theirs - cost) + mine
        s = tl.where(slack < 0, 0.0, slack) * factor
        if WHOLE > 0:
            lower = s
            for _ in tl.static_range(WHOLE - 1):
                lower *= s
        else:
            lower = tl.where(s > 0, tl.exp2(EXPONENT * tl.log2(s)), s)
        plan = lower * s
        mass += plan
        slope += lower
        peak = tl.maximum(peak, s)
        penalty += plan * s
        value += plan * tl.where(s > 0, cost, 0.0)
        count += (s > 0).to(mine.dtype)
    size = tl.num_programs(0).to(tl.int64) // blocks * points
    first, masses = out + (part * batch + problem) * points + i, tl.sum(mass, 1)
    tl.store(first, masses, i < points)
    tl.store(first + size, tl.sum(slope, 1), i < points)
    # A maximum passes over a NaN, and a sum does not.
    tl.store(first + 2 * size, tl.where(masses == masses, tl.max(peak, 1), masses), i < points)
    tl.store(first + 3 * size, tl.sum(penalty, 1), i < points)
    tl.store(first + 4 * size, tl.sum(value, 1), i < points)
    tl.store(first + 5 * size, tl.sum(count, 1), i < points)


def moments(costs: Array, u: Array, scale: Array, v: Array, p: float, side: int) -> Array:
    """Every `Moment` of each point of `side`, in one read of the costs."""
    lines, own, other = (costs, u, v) if side == 0 else (costs.mT, v, u)
    batch, points, length = lines.shape
    height, width = ALONG_MEMORY if lines.stride(2) == 1 else ACROSS_MEMORY
    blocks = batch * triton.cdiv(points, height)
    # Long sums are split too, until there is work for every multiprocessor.
    parts = max(1, min(PROGRAMS // blocks, length // (8 * width)))
    out = costs.new_empty((6, parts, batch, points))
    _launch(
        _moments,
        parts * blocks,
        lines,
        *(x.contiguous() for x in (own, other, scale)),
        out,
        *lines.shape,
        triton.cdiv(length, parts * width) * width,
        *lines.stride(),
        EXPONENT=p - 1,
        WHOLE=int(p) - 1 if p == int(p) <= UNROLLED else 0,
        IS_ROWS=side == 0,
        POINTS=height,
        PAIRS=width,
    )
    if parts == 1:
        return out[:, 0]
    sums = out.sum(1)
    torch.amax(out[2], 0, out=sums[2])
    return sums


# Points.


@triton.jit
def _rough_costs(
    x: tl.tensor,
    y: tl.tensor,
    row_norms: tl.tensor,
    column_norms: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    m: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    K: tl.constexpr,
    PRECISION: tl.constexpr,
    ROOT: tl.constexpr,
    SIGN: tl.constexpr,
) -> tl.tensor:
    """Bounds on a tile of costs, from the side of `SIGN`. The norms include a margin that way."""
    squares = tl.zeros((i.shape[0], j.shape[0]), tl.float32)
    if D <= FEW_DIMENSIONS:
        for axis in tl.static_range(D):
            down = tl.load(x + i * D + axis, i < m, other=0.0)
            difference = down[:, None] - tl.load(y + j * D + axis, j < n, other=0.0)[None, :]
            squares += difference * difference
        squares *= 1 + SIGN * 2.0**-19
    else:
        for start in range(0, D, K):
            k = start + tl.arange(0, K)
            left = tl.load(x + i[:, None] * D + k[None, :], (i < m)[:, None], other=0.0)
            right = tl.load(y + j[None, :] * D + k[:, None], (j < n)[None, :], other=0.0)
            squares = tl.dot(left, right, squares, input_precision=PRECISION)
        norms = tl.load(row_norms + i, i < m, other=0.0)[:, None]
        squares = norms + tl.load(column_norms + j, j < n, other=0.0)[None, :] - 2 * squares
    if ROOT:
        squares = tl.sqrt(tl.maximum(squares, 0.0))
    return squares


@triton.jit
def _group_minima(
    x: tl.tensor,
    y: tl.tensor,
    row_norms: tl.tensor,
    column_norms: tl.tensor,
    v: tl.tensor,
    out: tl.tensor,
    m: tl.tensor,
    n: tl.tensor,
    splits: tl.tensor,
    D: tl.constexpr,
    K: tl.constexpr,
    PRECISION: tl.constexpr,
    ROOT: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """For each row and group of columns, a number that its least cost less `v` is not above."""
    split = tl.program_id(0) % splits
    i = (tl.program_id(0) // splits).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    best = tl.full((ROWS, WIDTH), float("inf"), tl.float32)
    for start in range(split * WIDTH, n, splits * WIDTH):
        j = start + tl.arange(0, WIDTH).to(tl.int64)
        high = _rough_costs(x, y, row_norms, column_norms, i, j, m, n, D, K, PRECISION, ROOT, 1)
        best = tl.minimum(best, high - tl.load(v + j, j < n, other=-float("inf"))[None, :])
    place = (i[:, None] * splits + split) * WIDTH + tl.arange(0, WIDTH)[None, :]
    tl.store(out + place, best, (i < m)[:, None])


@triton.jit
def _candidate_bits(
    x: tl.tensor,
    y: tl.tensor,
    row_norms: tl.tensor,
    column_norms: tl.tensor,
    u: tl.tensor,
    v: tl.tensor,
    out: tl.tensor,
    counts: tl.tensor,
    m: tl.tensor,
    n: tl.tensor,
    runs: tl.tensor,
    D: tl.constexpr,
    K: tl.constexpr,
    PRECISION: tl.constexpr,
    ROOT: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """One bit for each pair. A word holds the bits of 32 tiles, so no thread needs another's."""
    run = tl.program_id(0) % runs
    i = (tl.program_id(0) // runs).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    own = tl.load(u + i, i < m, other=-float("inf"))[:, None]
    words = tl.zeros((ROWS, WIDTH), tl.int32)
    found = words
    for bit in range(tl.minimum(32, tl.cdiv(n, WIDTH) - 32 * run)):
        j = (run * 32 + bit) * WIDTH + tl.arange(0, WIDTH).to(tl.int64)
        other = tl.load(v + j, j < n, other=-float("inf"))[None, :]
        low = _rough_costs(x, y, row_norms, column_norms, i, j, m, n, D, K, PRECISION, ROOT, -1)
        # Rounding keeps the order, so a pair that passes with its true cost passes here.
        passes = (low - own < other) | (low - other < own)
        words |= passes.to(tl.int32) << bit
        found += passes.to(tl.int32)
    place = (i[:, None] * runs + run) * WIDTH + tl.arange(0, WIDTH)[None, :]
    tl.store(out + place, words, (i < m)[:, None])
    tl.store(counts + i * runs + run, tl.sum(found, 1), i < m)


@triton.jit
def _paired_squares(
    x: tl.tensor,
    y: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    D: tl.constexpr,
    K: tl.constexpr,
    PAIRS: tl.constexpr,
) -> None:
    pair = tl.program_id(0).to(tl.int64) * PAIRS + tl.arange(0, PAIRS)
    i = tl.load(rows + pair, pair < count, other=0)[:, None]
    j = tl.load(columns + pair, pair < count, other=0)[:, None]
    squares = tl.zeros((PAIRS, K), tl.float32)
    for start in range(0, D, K):
        k = start + tl.arange(0, K)[None, :]
        left = tl.load(x + i * D + k, k < D, other=0.0)
        difference = left - tl.load(y + j * D + k, k < D, other=0.0)
        squares += difference * difference
    tl.store(out + pair, tl.sum(squares, 1), pair < count)


def paired_squares(x: Array, y: Array, rows: Array, columns: Array) -> Array:
    """The squared distances of a list of pairs, from their differences."""
    squares, step = x.new_empty(len(rows)), min(64, triton.next_power_of_2(x.shape[1]))
    if count := len(rows):
        sizes = {"D": x.shape[1], "K": step, "PAIRS": PAIRED // step}
        lists = rows.contiguous(), columns.contiguous(), squares
        _launch(_paired_squares, triton.cdiv(count, sizes["PAIRS"]), x, y, *lists, count, **sizes)
    return squares


def screen_tiles(x: Array, y: Array, takes_root: bool) -> "Tiles | None":
    norms = (x * x).sum(1), (y * y).sum(1)
    is_finite = (8 * (norms[0].amax() + norms[1].amax())).isfinite()
    return Tiles(x, y, norms, takes_root) if is_finite else None


class Tiles:
    """Bounds on the costs of two centred float32 clouds. `HostTiles` says what each method does."""

    def __init__(self, x: Array, y: Array, norms: tuple[Array, Array], takes_root: bool) -> None:
        d = x.shape[1]
        # A longer step would leave too little of the shared memory of an sm_86.
        step = min(32, max(16, triton.next_power_of_2(d)))
        self.norms, self.features = norms, [x, y]
        if d > FEW_DIMENSIONS.value:
            self.features = [torch.nn.functional.pad(z, (0, -d % step)) for z in (x, y)]
        if d <= 16:  # Neighbours are so near here that they need three products' precision.
            precision, self.product_error = "tf32x3", 2**-19
        else:
            precision, self.product_error = "tf32", 2**-10
            self.features = [_rounded_to_tf32(z) for z in self.features]
        width = self.features[0].shape[1]
        self.constants = {"D": width, "K": step, "PRECISION": precision, "ROOT": takes_root} | TILE
        self.bits = 1 << torch.arange(32, dtype=torch.int32, device=x.device)

    def subset(self, indices: Array, side: int) -> None:
        """A subset makes its own tiles."""

    def group_minima(
        self, side: int, norms: Sequence[Array], other: Array, count: int, groups: int
    ) -> Iterator[Array]:
        x, y = self.features[side], self.features[1 - side]
        blocks, width = triton.cdiv(len(x), TILE["ROWS"]), TILE["WIDTH"]
        splits = max(triton.cdiv(groups, width), min(PROGRAMS // blocks, len(y) // width, 16))
        minima = x.new_empty((len(x), splits * width))
        arrays = x, y, norms[side], norms[1 - side], other.contiguous(), minima
        _launch(_group_minima, blocks * splits, *arrays, len(x), len(y), splits, **self.constants)
        yield minima

    def candidates(
        self, side: int, norms: Sequence[Array], own: Array, other: Array, most: float
    ) -> Iterator[Candidates]:
        x, y = self.features[side], self.features[1 - side]
        runs, height = triton.cdiv(len(y), 32 * TILE["WIDTH"]), max(1, STRIP // len(y))
        own, other = own.contiguous(), other.contiguous()
        for top in range(0, len(x), height):
            m = min(height, len(x) - top)
            words = x.new_empty((m, runs * TILE["WIDTH"]), dtype=torch.int32)
            counts = words.new_empty((m, runs))
            _launch(
                _candidate_bits,
                triton.cdiv(m, TILE["ROWS"]) * runs,
                *(x[top:], y, norms[side][top:], norms[1 - side], own[top:], other),
                *(words, counts, m, len(y), runs),
                **self.constants,
            )
            yield from self._listed(top, words, counts.sum(1), most)

    def _listed(self, top: int, words: Array, counts: Array, most: float) -> Iterator[Candidates]:
        """The pairs whose bits are set, a bounded number at a time."""
        known, width = counts.cpu().numpy(), TILE["WIDTH"]
        if (is_crowded := known > most).any():
            words.masked_fill_((counts > most)[:, None], 0)
        chunks = np.where(is_crowded, 0, known).cumsum(dtype=np.int64) // LISTED
        for start, stop in pairwise(
            [0, *(np.flatnonzero(np.diff(chunks)) + 1).tolist(), len(known)]
        ):
            points, places = words[start:stop].nonzero().unbind(1)
            which, bit = (words[start:stop][points, places, None] & self.bits).nonzero().unbind(1)
            places = places[which]
            partners = (places // width * 32 + bit) * width + places % width
            crowded = top + start + np.flatnonzero(is_crowded[start:stop])
            strip = torch.arange(top + start, top + stop, device=words.device)
            yield Candidates(strip, points[which], partners, crowded)


def _rounded_to_tf32(x: Array) -> Array:
    """The hardware would cut the digits off, which loses twice as much."""
    return ((x.view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)
