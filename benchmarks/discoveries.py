"""Cleaning against a trusted set at a false discovery rate of 0.1, beside two conformal peers."""

import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import StandardScaler

from ot_beta.outlier import BetaOTDetector
from ot_beta.outlier._discoveries import discovery_level
from ot_beta.outlier._scores import p_values

from .harness import command_line, fresh_seeds, read_table, table
from .images import draw

RATE = 0.1
SHARES = 0, 0.01, 0.02, 0.05, 0.1, 0.2


def ours(trusted: np.ndarray, batch: np.ndarray, seed: int) -> np.ndarray:
    return (
        BetaOTDetector(false_discovery_rate=RATE, random_state=seed).fit(trusted).predict(batch) < 0
    )


def discoveries(scores: np.ndarray, calibration: np.ndarray) -> np.ndarray:
    """The peers get the same procedure, with Storey's correction."""
    p = p_values(scores, calibration)
    return p <= discovery_level(p, RATE, len(calibration))


def neighbours(trusted: np.ndarray, batch: np.ndarray, seed: int) -> np.ndarray:
    """The mean distance to five neighbours. Each trusted row calibrates, left out in turn."""
    index = NearestNeighbors(n_neighbors=5).fit(trusted)
    return discoveries(*(index.kneighbors(x)[0].mean(axis=1) for x in (batch, None)))


def adadetect(trusted: np.ndarray, batch: np.ndarray, seed: int) -> np.ndarray:
    """Marandon et al. (2024): a forest tells half of the trusted rows from all the other rows."""
    training, calibration = np.array_split(trusted, 2)
    rows = np.r_[training, calibration, batch]
    forest = RandomForestClassifier(max_depth=10, random_state=seed, n_jobs=-1)
    scores = forest.fit(rows, np.arange(len(rows)) >= len(training)).predict_proba(rows)[:, 1]
    return discoveries(scores[len(trusted) :], scores[len(training) : len(trusted)])


METHODS = {"Ours": ours, "Conformal 5-NN": neighbours, "AdaDetect": adadetect}


def report(title: str, header: tuple[str, ...], cases: Iterator[tuple]) -> None:
    """In each case the junk comes last in the batch."""
    found = defaultdict(lambda: defaultdict(list))
    for key, trusted, batch, junk, seed in cases:
        is_junk = np.arange(len(batch)) >= len(batch) - junk
        for name, method in METHODS.items():
            with warnings.catch_warnings(action="ignore"):
                flagged = method(trusted, batch, seed)
            wrong = np.sum(flagged & ~is_junk) / max(flagged.sum(), 1)
            found[key][name].append((np.sum(flagged & is_junk) / max(junk, 1), wrong))
    rows = [
        (*key, *("{:.0%} at {:.3f}".format(*np.mean(x, axis=0)) for x in methods.values()))
        for key, methods in sorted(found.items(), key=lambda item: [len(str(item[0])), item[0]])
    ]
    table(f"{title}: junk found, at what false discovery rate", (*header, *METHODS), rows)


def images(options: Namespace) -> None:
    def cases() -> Iterator[tuple]:
        for size in 300, 1000:
            for share in SHARES:
                for seed in fresh_seeds(options):
                    trusted, _, batch = draw(
                        options.inliers, options.outliers, size, 2000, share, seed
                    )
                    yield (size, f"{share:.0%}"), trusted, batch, round(2000 * share), seed

    report("2,000 Fashion-MNIST images with MNIST among them", ("Trusted", "Junk"), cases())


def tables(options: Namespace) -> None:
    """Half of the normal rows, up to 1,000, are trusted. A set needs enough outliers."""

    def cases() -> Iterator[tuple]:
        for file in sorted((options.data / "adbench").glob("*.npz")):
            X, y = read_table(file)
            for seed in fresh_seeds(options):
                for share in SHARES:
                    generator = np.random.default_rng([seed, round(100 * share)])
                    good, bad = (generator.permutation(X[y == label]) for label in (0, 1))
                    size = min(1000, len(good) // 2)
                    if (junk := round(share * size)) <= len(bad):
                        scale = StandardScaler().fit(good[:size]).transform
                        batch = np.r_[good[size : 2 * size - junk], bad[:junk]]
                        yield (f"{share:.0%}",), scale(good[:size]), scale(batch), junk, seed

    report("ADBench's tables", ("Junk",), cases())


if __name__ == "__main__":
    command_line(__doc__, [images, tables])
