"""The automatic rule on pairs of samples whose outliers are known.

Its verdicts are judged apart from the solver: exact transport runs between the points that it
keeps, and is compared with exact transport between the clean points.
"""

import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, load_sample_image, make_moons, make_swiss_roll
from sklearn.feature_extraction.image import extract_patches_2d

from ot_beta import solve

from .harness import command_line, fresh_seeds, table
from .peers import exact

METRICS = "sqeuclidean", "euclidean", "cityblock", "cosine"


class Case(NamedTuple):
    group: str
    clean: tuple[np.ndarray, np.ndarray]
    junk: np.ndarray | None = None
    """It is added to the second side."""


def other_kinds(generator: np.random.Generator, n: int = 500) -> Iterator[Case]:
    """None of these was looked at while the rule was made."""
    seed = int(generator.integers(2**31))
    roll, moons = (
        make_swiss_roll(2 * n, noise=0.3, random_state=seed)[0],
        make_moons(2 * n, noise=0.08, random_state=seed)[0],
    )
    photos = [
        load_sample_image(name).mean(axis=2) / 255 + 0.01 for name in ("china.jpg", "flower.jpg")
    ]
    patches = [
        extract_patches_2d(x, (6, 6), max_patches=2 * n, random_state=seed).reshape(-1, 36)
        for x in photos
    ]
    topics = generator.dirichlet(np.full(200, 0.05), 9)
    documents = np.array(
        [generator.multinomial(150, topics[k]) for k in generator.integers(8, size=2 * n)]
    )
    factors = generator.normal(size=(2 * n, 10)) @ generator.normal(size=(10, 60))
    factors += generator.normal(0, 0.5, factors.shape)
    digits = generator.permutation(load_digits().data)[: 3 * n]
    simplex = generator.dirichlet(np.full(15, 2), 2 * n)
    for rows in (roll, moons, patches[0], documents, factors, digits[: 2 * n], simplex):
        first, second = rows[:n], rows[n:]
        yield Case("Clean, one law", (first, second))
        yield Case("Clean, shifted and scaled", (first, 1.15 * second + 0.2 * rows.std(axis=0)))
        far = rows.mean(axis=0) + 15 * rows.std() * generator.normal(size=(n // 10, rows.shape[1]))
        yield Case("Gross outliers", (first, second), far)
    strays = {
        "documents": (documents, generator.multinomial(150, topics[8], n // 8)),
        "factors": (factors, generator.permuted(factors, axis=0)[: n // 8]),
        "digits": (digits, digits[2 * n :][: n // 8].reshape(-1, 8, 8).mT.reshape(-1, 64)),
        "patches": (patches[0], generator.permuted(patches[0], axis=0)[: n // 8]),
    }
    for rows, junk in strays.values():
        yield Case("Near outliers", (rows[:n], rows[n : 2 * n]), junk)


def judged(case: Case, metric: str) -> tuple[float, float, bool]:
    """The error, that of plain exact transport, and whether every clean point was kept."""
    X_a, X_b = case.clean
    M = cdist(X_a, X_b if case.junk is None else np.r_[X_b, case.junk], metric)
    with warnings.catch_warnings(action="ignore"):
        result = solve(M, method="refit_exact")
    truth, whole = (
        exact(M[:, : len(X_b)].copy()),
        not (result.outliers_a.any() or result.outliers_b[: len(X_b)].any()),
    )
    return abs(result.value / truth - 1), abs(exact(M) / truth - 1), whole


def held_out(options: Namespace) -> None:
    groups = defaultdict(list)
    for seed in fresh_seeds(options):
        for case in other_kinds(np.random.default_rng(seed)):
            for metric in METRICS:
                # No point is far in angle, and in the plane or in space angles say too little.
                if metric != "cosine" or (case.clean[0].shape[1] > 3 and "Gross" not in case.group):
                    groups[case.group].append(judged(case, metric))
    rows = []
    for group, found in groups.items():
        errors, plain, whole = np.array(found).T
        shares = (f"{np.mean(x):.0%}" for x in (errors <= 0.05, whole))
        rows.append(
            (group, len(found), *shares, f"{np.median(errors):.1%}", f"{np.median(plain):.0%}")
        )
    header = "Group", "Cases", "Within 5%", "No clean point lost", "Median error", "That of ot.emd2"
    table("Kinds of data that the rule was not tuned on, in four metrics", header, rows)


def small_samples(options: Namespace) -> None:
    generator, rows = np.random.default_rng(options.first_seed), []
    for d in (1, 2, 10):
        shares = []
        for n in (2, 3, 5, 10, 20):
            X, Y = generator.normal(size=(2, 1000, n, d))
            with warnings.catch_warnings(action="ignore"):
                result = solve(((X[:, :, None] - Y[:, None]) ** 2).sum(-1), reg=1e3)
            shares.append(f"{np.mean(result.rejected_a + result.rejected_b > 0):.1%}")
        rows.append((f"{d}-D", *shares))
    table(
        "Of 1,000 pairs of clean Gaussian samples, those that lose a point",
        ("Points a side", 2, 3, 5, 10, 20),
        rows,
    )


if __name__ == "__main__":
    command_line(__doc__, [held_out, small_samples])
