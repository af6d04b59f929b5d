"""The standard error beside the true deviation, and `compare` beside other distances of samples."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import ot
from scipy.linalg import eigvals
from scipy.stats import norm
from sklearn.datasets import load_digits

from ot_beta import compare, solve_sample

from .harness import command_line, table, timed
from .images import labels, load, on_principal_axes
from .peers import exact

Generator = np.random.Generator
SIZE, DRAWS = 2000, 30
FLAWS = "Lacks the bags", "Shrunk to 0.85", "With noise", "A fitted Gaussian", "200 rows, repeated"


def error_kinds(n: int = 200) -> dict[str, Callable[[Generator], dict[str, Any]]]:
    """Each gives the arguments of one `solve_sample`."""
    digits, weights = load_digits().data, np.random.default_rng(0).lognormal(0, 0.7, n)

    def pair(X_a: np.ndarray, X_b: np.ndarray, **settings: Any) -> dict[str, Any]:
        return {"X_a": X_a, "X_b": X_b} | settings

    def shifted(g: Generator, d: int = 5, shift: float = 0.5, **settings: Any) -> dict[str, Any]:
        return pair(g.normal(size=(n, d)), g.normal(shift, size=(n, d)), **settings)

    def classes(g: Generator, **settings: Any) -> dict[str, Any]:
        shares = [0.5, 0.3, 0.2], [0.2, 0.3, 0.5]
        return pair(*(g.normal(4 * np.eye(3)[g.choice(3, n, p=p)]) for p in shares), **settings)

    def with_junk(g: Generator, **settings: Any) -> dict[str, Any]:
        return pair(
            g.normal(size=(n, 5)),
            np.r_[g.normal(0.5, size=(n, 5)), g.normal(0, 30, (10, 5))],
            **settings,
        )

    return {
        "A shift, 1-D": partial(shifted, d=1),
        "A shift, 5-D": shifted,
        "A shift, 50-D": partial(shifted, d=50),
        "One law, 10-D": partial(shifted, d=10, shift=0),
        "Unlike spreads": lambda g: pair(g.normal(size=(n, 3)), g.uniform(-3, 3, (n, 3))),
        "Unlike sizes": lambda g: pair(g.normal(size=(n // 4, 4)), g.normal(1, size=(2 * n, 4))),
        "Class shares": classes,
        "Counts, city block": lambda g: pair(
            *(g.poisson(x, (n, 4)) for x in (3, 4)), metric="cityblock"
        ),
        "Digits, cosine": lambda g: pair(
            g.choice(digits, n), g.choice(digits, n) ** 2, metric="cosine"
        ),
        "Weighted points": partial(shifted, a=weights / weights.sum()),
        "5% of junk": with_junk,
        "reg='auto'": partial(shifted, reg="auto"),
        "reg=20": partial(shifted, reg=20),
        "contamination=0.1": partial(with_junk, contamination=0.1),
        "unbalanced=3": partial(classes, unbalanced=3),
        "unbalanced=(1, inf)": partial(classes, unbalanced=(1, np.inf)),
    }


def errors(options: Namespace) -> None:
    rows = []
    for name, draw in error_kinds().items():
        generator = np.random.default_rng(options.first_seed)
        with warnings.catch_warnings(action="ignore"):
            results = [solve_sample(**draw(generator)) for _ in range(300)]
        values, found = np.transpose([(x.value, x.standard_error) for x in results])
        covered = np.mean(np.abs(values - values.mean()) < 1.96 * found)
        rows.append((name, f"{found.mean() / values.std():.2f}", f"{covered:.0%}"))
    header = "Data", "Over the true deviation", "95% intervals that cover the mean"
    table("The standard error, on 300 draws of 200 points a side", header, rows)


class Clothes:
    """Images on their first 64 principal axes, and flawed models of them."""

    def __init__(self, options: Namespace) -> None:
        self.is_bag = labels(options.inliers) == 8
        self.points, self.digits = on_principal_axes(load(options.inliers), load(options.outliers))

    def draw(self, g: Generator, junk: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """A reference with that share of junk, and the models. No two share a row."""
        order = g.permutation(len(self.points))
        rows, rest = np.split(self.points[order[: 7 * SIZE]], 7), order[7 * SIZE :]
        garbage = g.uniform(-3, 3, (2, SIZE, 64))
        reference = np.r_[garbage[0, : round(junk * SIZE)], rows[0][round(junk * SIZE) :]]
        flawed = (
            self.points[rest[~self.is_bag[rest]][:SIZE]],
            0.85 * rows[3],
            rows[4] + g.normal(0, 0.25, rows[4].shape),
            g.multivariate_normal(np.zeros(64), np.cov(self.points.T), SIZE),
            g.choice(rows[5][:200], SIZE),
        )
        models = {"Perfect": rows[1], "Also perfect": rows[2]} | dict(
            zip(FLAWS, flawed, strict=True)
        )
        return reference, models | {
            "10% of digits": np.r_[g.choice(self.digits, SIZE // 10, False), rows[6][SIZE // 10 :]]
        }


def frechet(X: np.ndarray, Y: np.ndarray) -> float:
    A, B = np.cov(X.T), np.cov(Y.T)
    roots = np.sqrt(np.abs(eigvals(A @ B))).sum()
    return np.sum((X.mean(axis=0) - Y.mean(axis=0)) ** 2) + np.trace(A + B) - 2 * roots


def kernel(X: np.ndarray, Y: np.ndarray) -> float:
    """The unbiased estimate of Bińkowski et al. (2018), with their cubic kernel."""
    xx, yy, xy = ((p @ q.T / X.shape[1] + 1) ** 3 for p, q in ((X, X), (Y, Y), (X, Y)))
    return sum((k.sum() - k.trace()) / (len(k) * (len(k) - 1)) for k in (xx, yy)) - 2 * xy.mean()


PEERS = {"Fréchet": frechet, "Kernel": kernel, "Exact transport": lambda X, Y: exact(ot.dist(X, Y))}


def models(options: Namespace) -> None:
    clothes = Clothes(options)
    for junk in (0, 0.05):
        ours, theirs, centred = [], [], []
        for seed in range(DRAWS):
            generator = np.random.default_rng([options.first_seed, seed])
            reference, given = clothes.draw(generator, junk)
            with warnings.catch_warnings(action="ignore"):
                result = compare(reference, given, random_state=generator)
            ours.append(result.pvalues[0, 1:] < 0.05)
            centred.extend(np.abs(result.values[:2]) < 2 * result.standard_errors[:2])
            if seed < DRAWS // 3:
                theirs.append([[f(reference, x) for x in given.values()] for f in PEERS.values()])
        # A peer has no test. It gets the best one: by the true deviation between perfect models.
        gaps = np.array(theirs)[:, :, 1:] - np.array(theirs)[:, :, :1]
        found = gaps > norm.ppf(0.95) * np.sqrt(np.mean(gaps[:, :, :1] ** 2, axis=0))
        shares = np.c_[np.mean(ours, axis=0), found.mean(axis=0).T]
        rows = [
            (name, *(f"{x:.0%}" for x in row))
            for name, row in zip(list(given)[1:], shares, strict=True)
        ]
        title = (
            f"Found worse than a perfect model, with {junk:.0%} of junk in the reference. A "
            f"perfect one is within two errors of 0 in {np.mean(centred):.0%}"
        )
        table(title, ("Model", "compare", *PEERS), rows)


def speed(options: Namespace) -> None:
    reference, given = Clothes(options).draw(np.random.default_rng(options.first_seed), 0.05)
    five = list(given.values())[1:6]
    with warnings.catch_warnings(action="ignore"):
        time = timed(partial(compare, reference, five), 3)[0]
        each = timed(lambda: [solve_sample(reference, x) for x in five], 3)[0]
    table(
        "Five candidates",
        ("Time", "In solves of the whole size for each"),
        [(f"{time:.1f} s", f"{time / each:.1f}")],
    )


if __name__ == "__main__":
    command_line(__doc__, [errors, models, speed])
