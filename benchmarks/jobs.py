"""Whole jobs: a test for drift, a barycentre, a registration, and label transfer."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import ot
from scipy.spatial.transform import Rotation
from scipy.stats import chi2_contingency, ks_2samp
from scipy.stats.contingency import crosstab
from sklearn.datasets import load_digits

from ot_beta import drift_test, free_support_barycenter, solve_sample
from ot_beta.da import BetaTransport

from .harness import command_line, read_table, seconds, table, timed
from .images import draw as images_of
from .peers import exact

DRAWS = 200
RESAMPLES = 19  # The fewest at which a p-value can be 5%.


def plain_pvalue(X_a: np.ndarray, X_b: np.ndarray, generator: np.random.Generator) -> float:
    M, m = ot.dist(np.r_[X_a, X_b]), len(X_a)
    orders = [np.arange(len(M)), *(generator.permutation(len(M)) for _ in range(RESAMPLES))]
    costs = np.array([exact(M[np.ix_(x[:m], x[m:])]) for x in orders])
    return float(np.mean(costs >= costs[0]))


def drift(options: Namespace) -> None:
    generator = np.random.default_rng(options.first_seed)
    sources = {"Gaussian, 5-D": generator.normal(size=(20_000, 5))}
    for name in ("28_pendigits", "22_magic.gamma"):
        rows, labels = read_table(options.data / "adbench" / f"{name}.npz")
        sources[name.split("_")[1]] = rows[labels == 0] / rows[labels == 0].std(axis=0)
    results = []
    for name, rows in sources.items():
        rejects = np.zeros((DRAWS, 2, 2))
        for draw, drifts in np.ndindex(DRAWS, 2):
            X_a, X_b = np.split(generator.choice(rows, 400, replace=False), 2)
            X_b = X_b + 0.5 * drifts
            X_b[:10] += 30 * generator.normal(size=X_b[:10].shape) + 30
            ours = drift_test(
                X_a, X_b, n_resamples=RESAMPLES, random_state=generator, verbose=False
            )
            rejects[draw, :, drifts] = (
                ours.pvalue <= 0.05,
                plain_pvalue(X_a, X_b, generator) <= 0.05,
            )
        results.append((name, *(f"{x:.1%}" for x in rejects.mean(axis=0).ravel())))
    header = "Data", "Junk only", "Junk and drift", "ot.emd2, junk only", "ot.emd2, junk and drift"
    table(f"How often drift_test rejects at the 5% level, in {DRAWS} draws", header, results)


def ks_pvalue(X_a: np.ndarray, X_b: np.ndarray) -> float:
    """With Bonferroni's correction."""
    return float(ks_2samp(X_a, X_b).pvalue.min() * X_a.shape[1])


def chi_squared_pvalue(X_a: np.ndarray, X_b: np.ndarray) -> float:
    """With Bonferroni's correction, on each column's values, or on its deciles if it has many."""
    found = [1.0]
    for values in np.r_[X_a, X_b].T:
        if len(edges := np.unique(values)) > 20:
            edges = np.quantile(values, np.arange(1, 10) / 10)
        counts = crosstab(np.arange(len(values)) < len(X_a), np.digitize(values, edges)).count
        found.append(chi2_contingency(counts, correction=False).pvalue)
    return min(found) * X_a.shape[1]


def mmd_pvalue(X_a: np.ndarray, X_b: np.ndarray, generator: np.random.Generator) -> float:
    """Gretton et al. (2012), with a Gaussian kernel of the median width, by permutations."""
    squares, m, n = ot.dist(np.r_[X_a, X_b]), len(X_a), len(X_b)
    kernel, signs = np.exp(-squares / np.median(squares)), np.repeat([1 / m, -1 / n], [m, n])
    signs = np.array([signs, *(generator.permutation(signs) for _ in range(199))])
    found = np.vecdot(signs @ kernel, signs)
    return float(np.mean(found >= found[0]))


def column_changes(options: Namespace, n: int) -> Iterator[tuple[str, str, Callable[..., Any]]]:
    """The data, the change, and a function from a generator to two samples."""
    generator = np.random.default_rng(options.first_seed)
    mixing = generator.normal(size=(3, 20))
    gaussian = generator.normal(size=(20_000, 3)) @ mixing + generator.normal(size=(20_000, 20))
    sources = {"Gaussian, 20-D": gaussian}
    for name in ("28_pendigits", "22_magic.gamma"):
        rows, labels = read_table(options.data / "adbench" / f"{name}.npz")
        sources[name.split("_")[1]] = rows[labels == 0]
    changes = {
        "None": lambda g, x, one: x,
        "A column shifts by 0.3": lambda g, x, one: x + 0.3 * one,
        "A column spreads by 1.4": lambda g, x, one: x * (1 + 0.4 * one),
        "Half of them are shuffled": lambda g, x, one: np.where(
            np.arange(len(one)) % 2, x, g.permutation(x)
        ),
    }

    def changed(rows: np.ndarray, change: Callable[..., Any], g: np.random.Generator) -> Any:
        X_a, X_b = np.split(g.choice(rows, 2 * n, replace=False), 2)
        return X_a, change(g, X_b, g.permutation(rows.shape[1]) == 0)

    def levels(before: list[float], after: list[float], g: np.random.Generator) -> Any:
        return [np.c_[g.choice(len(p), n, p=p), g.normal(size=(n, 4))] for p in (before, after)]

    def flags(shift: float, g: np.random.Generator) -> Any:
        return [
            np.c_[g.normal(s, size=m), g.random((m, 200)) < 0.01] for s, m in ((0, n), (shift, 20))
        ]

    for (name, rows), (label, change) in product(sources.items(), changes.items()):
        yield name, label, partial(changed, (rows - rows.mean(axis=0)) / rows.std(axis=0), change)
    rare = [0.46, 0.07, 0.01, 0.46], [0.46, 0.01, 0.07, 0.46]
    yield "Four levels", "None", partial(levels, rare[0], rare[0])
    yield "Four levels", "Two rare ones trade places", partial(levels, *rare)
    yield "Ten levels", "Every other one gains", partial(levels, [0.1] * 10, [0.14, 0.06] * 5)
    yield "200 rare flags, 20 new rows", "None", partial(flags, 0)
    yield "200 rare flags, 20 new rows", "A column shifts by 1", partial(flags, 1)


def columns(options: Namespace) -> None:
    generator, draws, n, results = np.random.default_rng(options.first_seed), 100, 200, []
    for name, change, draw in column_changes(options, n):
        found = []
        for X_a, X_b in (draw(generator) for _ in range(draws)):
            with warnings.catch_warnings(action="ignore"):
                ours = drift_test(X_a, X_b, n_resamples=99, random_state=generator, verbose=False)
            peers = (
                ks_pvalue(X_a, X_b),
                chi_squared_pvalue(X_a, X_b),
                mmd_pvalue(X_a, X_b, generator),
            )
            found.append(np.array([ours.pvalue, ours.column_pvalues.min(), *peers]) <= 0.05)
        results.append((name, change, *(f"{x:.0%}" for x in np.mean(found, axis=0))))
    header = "Data", "Change", "drift_test", "Its columns alone", "KS", "Chi-squared", "MMD"
    table(f"Alarms at the 5% level, in {draws} draws of {n} rows a side", header, results)


def speed(options: Namespace) -> None:
    import torch

    generator, races = np.random.default_rng(options.first_seed), {}
    for n, d in ((200, 5), (1000, 1)):
        X_a, X_b = generator.normal(size=(2, n, d))
        races[f"drift_test, {n:,} rows in {d}-D, over as many calls of ot.emd2"] = (
            partial(drift_test, X_a, X_b, n_resamples=RESAMPLES, verbose=False),
            partial(plain_pvalue, X_a, X_b, generator),
        )

    def backward(x: np.ndarray, y: np.ndarray) -> None:
        solve_sample(torch.tensor(x, requires_grad=True), torch.tensor(y)).value.backward()

    clouds = generator.normal(size=(2, 1500, 16))
    races["A gradient on 1,500 rows drawn with replacement, over distinct rows"] = (
        partial(backward, *(generator.choice(x, len(x)) for x in clouds)),
        partial(backward, *clouds),
    )
    images = images_of(
        options.inliers, options.outliers, 256, 256, 0, options.first_seed, np.float32
    )
    x, y = map(torch.from_numpy, images[:2])
    races["A plan and sample_pairs, 256 images in Torch, over ot.dist and ot.emd"] = (
        lambda: solve_sample(x, y).sample_pairs(256),
        lambda: ot.emd([], [], ot.dist(x, y)),
    )
    rows = []
    for name, calls in races.items():
        # The calls take turns, since the machine's speed drifts.
        time, other = np.min([[timed(call, 5, 0.5)[0] for call in calls] for _ in range(6)], axis=0)
        rows.append((name, seconds(time), f"{time / other:.2f}"))
    table("Whole jobs", ("Job", "Time", "Ratio"), rows)


def outlines(generator: np.random.Generator, n: int) -> list[np.ndarray]:
    """A ring, a square, a cross and a disc, at the corners of a square."""
    turn, along = generator.uniform(0, 2 * np.pi, n), generator.uniform(-1, 1, n)
    ring = np.c_[np.cos(turn), np.sin(turn)]
    shapes = (
        ring,
        ring / np.abs(ring).max(1, keepdims=True),
        along[:, None] * np.sign(ring),
        ring * np.abs(along[:, None]) ** 0.5,
    )
    corners = 3 * np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    return [
        x + generator.normal(corner, 0.03, x.shape)
        for x, corner in zip(shapes, corners, strict=True)
    ]


def barycenter(options: Namespace) -> None:
    generator, n = np.random.default_rng(options.first_seed), 2000
    clean = outlines(generator, n)
    polluted = [np.r_[x, generator.uniform(-15, 15, (n // 9, 2))] for x in clean]
    start, rows, reference = generator.normal(size=(n, 2)), [], None
    pots = partial(ot.lp.free_support_barycenter, numThreads=1)
    for name, solver, clouds in (
        ("POT, clean clouds", pots, clean),
        ("Ours, clean clouds", free_support_barycenter, clean),
        ("Ours, 10% of clutter", free_support_barycenter, polluted),
    ):
        with warnings.catch_warnings(action="ignore"):
            time, X = timed(partial(solver, clouds, [ot.unif(len(x)) for x in clouds], start), 1)
        cost = np.mean([exact(ot.dist(X, x)) for x in clean])
        reference = reference or cost
        rows.append((name, seconds(time), f"{cost / reference - 1:+.2%}"))
    header = "Barycentre", "Time", "Cost to the clean clouds, against the first"
    table("Four outlines of 2,000 points", header, rows)


def registered(
    X: np.ndarray, Y: np.ndarray, couple: Callable[..., np.ndarray], steps: int = 15
) -> Rotation:
    rotation, shift = Rotation.identity(), np.zeros(3)
    for _ in range(steps):
        plan = couple(rotation.apply(X) + shift, Y)
        from_mean, to_mean = plan.sum(axis=1) @ X, plan.sum(axis=0) @ Y
        i, j = plan.nonzero()
        rotation = Rotation.align_vectors(Y[j] - to_mean, X[i] - from_mean, plan[i, j])[0]
        shift = to_mean - rotation.apply(from_mean)
    return rotation


def registration(options: Namespace) -> None:
    couplings = {
        "solve_sample": lambda x, y: solve_sample(x, y, tol=1e-2).plan,
        "ot.emd": lambda x, y: ot.emd([], [], ot.dist(x, y)),
    }
    errors: dict[str, list[str]] = {name: [] for name in couplings}
    seeds = range(options.first_seed, options.first_seed + 5)
    for generator in map(np.random.default_rng, seeds):
        t = np.tile(generator.uniform(0, 1, 500), (2, 1))
        curves = np.stack([2 * t * np.cos(7 * t), np.sin(7 * t), 3 * t - 1.5], axis=2)
        X, Y = (
            np.r_[x + generator.normal(0, 0.05, x.shape), generator.uniform(-10, 10, (100, 3))]
            for x in curves
        )
        axis = generator.normal(size=3)
        turn = Rotation.from_rotvec(np.radians(30) * axis / np.linalg.norm(axis))
        for name, couple in couplings.items():
            miss = registered(X, turn.apply(Y), couple) * turn.inv()
            errors[name].append(f"{np.degrees(miss.magnitude()):.1f}")
    rows = [(name, *degrees) for name, degrees in errors.items()]
    table(
        "A spiral turned by 30°, with a sixth of clutter: the error in degrees",
        ("Draw", *range(1, 6)),
        rows,
    )


def trimmed_icp(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each of the 60% of the points that have the nearest partners goes to its own."""
    M, plan = ot.dist(x, y), np.zeros((len(x), len(y)))
    rows = np.argsort(M.min(axis=1))[: round(0.6 * len(x))]
    plan[rows, M[rows].argmin(axis=1)] = 1 / len(rows)
    return plan


def overlap(options: Namespace) -> None:
    couplings = {
        "No settings": lambda x, y: solve_sample(x, y).plan,
        "contamination=0.4": lambda x, y: solve_sample(x, y, contamination=0.4).plan,
        "Trimmed ICP": trimmed_icp,
    }
    errors: dict[str, list[str]] = {name: [] for name in couplings}
    for generator in map(np.random.default_rng, range(options.first_seed, options.first_seed + 5)):
        t = generator.uniform([[0], [0.25]], [[0.75], [1]], (2, 400))
        curves = np.stack([2 * t * np.cos(7 * t), np.sin(7 * t), 3 * t - 1.5], axis=2)
        X, Y = generator.normal(curves, 0.03)
        axis = generator.normal(size=3)
        turn = Rotation.from_rotvec(np.radians(15) * axis / np.linalg.norm(axis))
        for name, couple in couplings.items():
            with warnings.catch_warnings(action="ignore"):
                miss = registered(X, turn.apply(Y), couple, steps=40) * turn.inv()
            errors[name].append(f"{np.degrees(miss.magnitude()):.1f}")
    rows = [(name, *degrees) for name, degrees in errors.items()]
    title = "Scans of a spiral that share two thirds, turned by 15°: the error in degrees"
    table(title, ("Draw", *range(1, 6)), rows)


def labels(options: Namespace) -> None:
    X, y = load_digits(return_X_y=True)
    generator, caught, lost = np.random.default_rng(options.first_seed), [], []
    for missing in range(10):
        source, target = np.array_split(generator.permutation(np.flatnonzero(y != missing)), 2)
        target = np.r_[
            target, generator.choice(np.flatnonzero(y == missing), len(target) // 9, False)
        ]
        transport = BetaTransport(trusted="a").fit(Xs=X[source], Xt=X[target])
        unlabelled = transport.transform_labels(y[source]).sum(axis=1) == 0
        caught.append(unlabelled[y[target] == missing].mean())
        lost.append(unlabelled[y[target] != missing].mean())
    rows = [
        (name, *(f"{100 * x:.0f}" for x in (*shares, np.median(shares))))
        for name, shares in (("Of that class", caught), ("Of the others", lost))
    ]
    table("Digits that get no label, in %", ("Missing class", *range(10), "Median"), rows)


if __name__ == "__main__":
    command_line(__doc__, [drift, columns, speed, barycenter, registration, overlap, labels])
