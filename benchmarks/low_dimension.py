"""The default call on points in one to three dimensions, beside ``ot.dist`` plus ``ot.emd2``."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import numpy as np
import ot
from sklearn.datasets import load_sample_image

from ot_beta import beta_ot2, solve_sample

from .harness import command_line, megabytes, seconds, table, timed, traced
from .peers import NO_LIMIT, exact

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
LARGE = {"2-D, two laws": KINDS["2-D, two laws"], "Surfaces in 3-D": surfaces}


def _normal(generator: np.random.Generator, n: int, d: int) -> np.ndarray:
    return generator.normal(size=(2, n, d))


def _far_clusters(generator: np.random.Generator, n: int) -> np.ndarray:
    return _normal(generator, n, 2) + 1e3 * (np.arange(n) < [[0.3 * n], [0.4 * n]])[:, :, None]


def _sheet(generator: np.random.Generator, n: int, d: int) -> np.ndarray:
    u, v = generator.uniform(-1, 1, (2, 2, n))
    return np.stack([u, v, np.sin(2 * u) * v, u * u + v * v], axis=2) @ generator.normal(
        size=(4, d)
    )


CLIFFS: dict[str, Callable[[np.random.Generator, int], tuple[np.ndarray, np.ndarray, str]]] = {
    "Log-normal, 1-D": lambda g, n: (*np.exp(2 * _normal(g, n, 1)), "sqeuclidean"),
    "Cauchy, 2-D": lambda g, n: (*g.standard_cauchy((2, n, 2)), "sqeuclidean"),
    "Far clusters": lambda g, n: (*_far_clusters(g, n), "sqeuclidean"),
    "A jittered grid": lambda g, n: (*g.normal(g.integers(0, 5, (2, n, 2)), 1e-3), "sqeuclidean"),
    "Crossed lines": lambda g, n: (*(_normal(g, n, 1) * np.eye(2)[:, None]), "sqeuclidean"),
    "A sheet in 4-D": lambda g, n: (*_sheet(g, n, 4), "sqeuclidean"),
    "A sheet in 50-D": lambda g, n: (*_sheet(g, n, 50), "sqeuclidean"),
    "Unlike scales, Euclidean": lambda g, n: (*(_normal(g, n, 3) * [1e4, 1, 1e-4]), "euclidean"),
}


def theirs(X_a: np.ndarray, X_b: np.ndarray) -> float:
    return exact(ot.dist(X_a, X_b))


def polluted(X_a: np.ndarray, X_b: np.ndarray) -> Clouds:
    X_b = X_b.copy()
    X_b[::100] = np.random.default_rng(0).normal(40, 5, X_b[::100].shape)
    return X_a, X_b


def sizes(options: Namespace) -> None:
    rows = []
    for name, draw in KINDS.items():
        cells, errors = [], []
        for n in (250, 1000, 4000):
            clouds = draw(np.random.default_rng(options.first_seed), n)
            time, result = timed(partial(solve_sample, *clouds), patience=1)
            peer, truth = timed(partial(theirs, *clouds), patience=1)
            cells.append(f"{seconds(time)} ({time / peer:.2f})")
            errors.append(result.value / truth - 1)
        rows.append((name, *cells, f"{max(errors, key=abs):+.1%}"))
    header = "Points a side", "250", "1,000", "4,000", "Largest error"
    table("Our time, and in brackets its ratio to that of ot.dist plus ot.emd2", header, rows)


def large(options: Namespace) -> None:
    rows = []
    for name, draw in LARGE.items():
        generator = np.random.default_rng(options.first_seed)
        peer = timed(partial(theirs, *draw(generator, 10_000)), 1)[0]
        call = partial(solve_sample, *polluted(*draw(generator, 100_000)))
        (time, result), peak = timed(call, 1), traced(call)[0]  # Tracing slows it.
        rows.append(
            (
                name,
                seconds(time),
                megabytes(peak),
                result.status,
                f"{result.outliers_b.sum():,}",
                seconds(peer),
            )
        )
    header = "Data", "Time", "Memory", "Status", "Rejected", "ot.emd2 on 10,000"
    table("100,000 points a side, of which 1,000 on one side are outliers", header, rows)


def peers(options: Namespace) -> None:
    X_a, X_b = two_laws(2, np.random.default_rng(options.first_seed), 4000)
    calls = {
        "ot.dist and ot.emd2": partial(theirs, X_a, X_b),
        "POT's lazy simplex": lambda: ot.lp.emd2_lazy(
            X_a, X_b, numItermax=NO_LIMIT, return_matrix=False
        ),
        "solve_sample": lambda: solve_sample(X_a, X_b).value,
        'solve_sample, method="refit_exact"': lambda: solve_sample(X_a, X_b, reg=0).value,
        "ot.dist and beta_ot2": lambda: beta_ot2([], [], ot.dist(X_a, X_b)),
    }
    found = {name: timed(call, 1) for name, call in calls.items()}
    truth = found["ot.dist and ot.emd2"][1]
    rows = [
        (name, seconds(time), f"{value / truth - 1:+.2%}") for name, (time, value) in found.items()
    ]
    table("Two laws in 2-D, 4,000 points a side", ("Call", "Time", "Error"), rows)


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


def one_problem(title: str, *arguments: np.ndarray) -> None:
    with warnings.catch_warnings(action="ignore"):
        time, result = timed(partial(solve_sample, *arguments), 1)
    table(
        title,
        ("Time", "Iterations", "Status"),
        [(seconds(time), result.log["niter"], result.status)],
    )


def images(options: Namespace) -> None:
    photos = (load_sample_image(name)[:256, 200:456] for name in ("china.jpg", "flower.jpg"))
    a, b = (x.mean(axis=2).ravel() + 1 for x in photos)
    grid = np.indices((256, 256)).reshape(2, -1).T / 255
    one_problem(
        "Two photographs of 256 × 256, as weights on a grid", grid, grid, a / a.sum(), b / b.sum()
    )


def million(options: Namespace) -> None:
    one_problem(
        "A million points a side, on surfaces in 3-D",
        *surfaces(np.random.default_rng(options.first_seed), 10**6),
    )


if __name__ == "__main__":
    command_line(__doc__, [sizes, large, peers, warm, images, million])
