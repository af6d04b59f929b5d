"""The default call on points, mostly in few dimensions, beside ``ot.dist`` plus ``ot.emd2``."""

import math
import resource
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import ot
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.datasets import load_sample_image

from ot_beta import solve_sample
from tests.support.hard import CLIFFS

from .harness import command_line, megabytes, seconds, table, timed
from .peers import exact, uniform

Clouds = tuple[np.ndarray, np.ndarray]


def one_law(d: int, generator: np.random.Generator, n: int) -> Clouds:
    return generator.random((n, d)), generator.random((n, d))


def two_laws(d: int, generator: np.random.Generator, n: int) -> Clouds:
    return generator.normal(size=(n, d)), 3 * generator.random((n, d))


def colours(generator: np.random.Generator, n: int) -> Clouds:
    """Pixels of two photographs, at 32 levels a channel."""
    photos = (
        load_sample_image(name).reshape(-1, 3) // 8 / 31 for name in ("china.jpg", "flower.jpg")
    )
    first, second = (generator.choice(pixels, n) for pixels in photos)
    return first, second


def surfaces(generator: np.random.Generator, n: int) -> Clouds:
    """A sphere and an ellipsoid."""
    first, second = (
        x / np.linalg.norm(x, axis=1, keepdims=True) for x in generator.normal(size=(2, n, 3))
    )
    return first, second * [1.5, 1, 0.7] + 0.3


KINDS: dict[str, Callable[[np.random.Generator, int], Clouds]] = {
    **{f"{d}-D, one law": partial(one_law, d) for d in (1, 2, 3)},
    **{f"{d}-D, two laws": partial(two_laws, d) for d in (1, 2, 3)},
    "Colours": colours,
}


def theirs(X_a: np.ndarray, X_b: np.ndarray, metric: str = "sqeuclidean") -> float:
    return exact(ot.dist(X_a, X_b, metric))


def cliffs(options: Namespace) -> None:
    rows = []
    for name, draw in CLIFFS.items():
        X_a, X_b, metric = draw(np.random.default_rng(options.first_seed), 1500)
        time, result = timed(partial(solve_sample, X_a, X_b, metric=metric, verbose=False), 2)
        peer = timed(partial(theirs, X_a, X_b, metric), 2)[0]
        truth = exact(cdist(X_a[~result.outliers_a], X_b[~result.outliers_b], metric))
        speed = seconds(time), f"{time / peer:.2f}"
        rows.append((name, *speed, result.status, f"{result.value / truth - 1:+.1%}"))
    header = "Data", "Time", "Over ot.dist and ot.emd2", "Status", "Error on the kept points"
    table("Awkward shapes, 1,500 points a side", header, rows)


def growth(options: Namespace) -> None:
    rows, times = [], {}
    for n in (40_000, 100_000, 400_000, 1_000_000):
        clouds = surfaces(np.random.default_rng(options.first_seed), n)
        times[n], result = timed(partial(solve_sample, *clouds, verbose=False), 1)
        peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # Linux counts in KiB.
        ratio = f"{times[n] / times[n // 10]:.1f}" if n // 10 in times else "–"
        rows.append((f"{n:,}", seconds(times[n]), ratio, megabytes(peak), result.status))
    header = "Points a side", "Time", "Over a tenth as many", "Peak of the process", "Status"
    table("A sphere and an ellipsoid in 3-D", header, rows)


def assignment(solver: Callable[[np.ndarray], np.ndarray], *clouds: np.ndarray) -> float:
    M = ot.dist(*clouds)
    return M[np.arange(len(M)), solver(M)].mean()


def fastest_regot(clouds: Clouds, truth: float) -> float:
    """The least time of its entropic solvers, at the largest reg that is within 2% of `truth`."""
    import regot

    def value(solver: Callable[..., Any], reg: float) -> float:
        M = ot.dist(*clouds[::-1]).T  # It reads by columns.
        return (solver(M, *uniform(M), reg, tol=1e-3 / len(M) ** 0.5).plan * M).sum()

    for reg in truth * 0.1 * 0.7 ** np.arange(12):
        time, found = timed(partial(value, regot.sinkhorn_splr, reg), 2, 1)
        if abs(found / truth - 1) <= 0.02:
            others = regot.sinkhorn_bcd, regot.sinkhorn_ssns
            runs = [timed(partial(value, solver, reg), 2, 1) for solver in others]
            return min([time, *(t for t, x in runs if abs(x / truth - 1) <= 0.02)])
    return math.nan


def peers(options: Namespace) -> None:
    import lap

    calls = {
        "solve_sample": solve_sample,
        "ot.emd2": theirs,
        "SciPy's linear_sum_assignment": partial(assignment, lambda M: linear_sum_assignment(M)[1]),
        "lapx": partial(assignment, lambda M: lap.lapjv(M)[1]),
    }
    shapes, columns = [(2, 250), (2, 2000), (64, 250), (64, 2000)], []
    for d, n in shapes:
        clouds = (two_laws if d == 2 else one_law)(d, np.random.default_rng(options.first_seed), n)
        times = [timed(partial(call, *clouds), patience=1)[0] for call in calls.values()]
        columns.append([seconds(x) for x in (*times, fastest_regot(clouds, theirs(*clouds)))])
    header = "Call", *(f"{n:,} points, {d}-D" for d, n in shapes)
    rows = list(zip([*calls, "regot, to within 2%"], *columns, strict=True))
    table("Clean samples of equal size, with the time for the costs included", header, rows)


def warm(options: Namespace) -> None:
    rows = []
    for name in ("2-D, one law", "2-D, two laws", "3-D, two laws"):
        generator = np.random.default_rng(options.first_seed)
        X_a, X_b = KINDS[name](generator, 4000)
        before = solve_sample(X_a, X_b)
        moved = X_a + 0.01 * X_a.std() * generator.normal(size=X_a.shape) / X_a.shape[1] ** 0.5
        again = partial(solve_sample, moved, X_b)
        cold = timed(again, 3)[0]
        starts = (
            partial(again, potentials_init=before.potentials, reg=reg)
            for reg in (before.log["reg"], None)
        )
        rows.append((name, seconds(cold), *(f"{timed(call, 3)[0] / cold:.2f}" for call in starts)))
    header = "Data", "Cold", "Warm, with the last reg", "Warm, with no reg"
    table("4,000 points a side after a move of 1% of the spread: warm time over cold", header, rows)


if __name__ == "__main__":
    command_line(__doc__, [cliffs, peers, warm, growth])
