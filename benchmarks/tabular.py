"""Detection on ADBench's tables: each detector's AUROC, and our false alarms."""

import math
import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pyod.models.ecod import ECOD
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors
from sklearn.preprocessing import StandardScaler

from ot_beta import BetaOTWarning
from ot_beta.outlier import BetaOTDetector

from .harness import command_line, read_table, spread, table


def split(X: np.ndarray, y: np.ndarray, seed: int) -> tuple[np.ndarray, ...]:
    """Half of the normal rows (at most 1,500), and at most 3,000 of the other rows."""
    generator = np.random.default_rng(seed)
    normal = generator.permutation(np.flatnonzero(y == 0))
    clean = normal[: min(1500, len(normal) // 2)]
    rest = generator.permutation(np.setdiff1d(np.arange(len(y)), clean))[:3000]
    scale = StandardScaler().fit(X[clean]).transform
    return scale(X[clean]), scale(X[rest]), y[rest]


def with_clean_set(clean: np.ndarray, batch: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """Each detector's scores, higher for outliers."""
    distances = NearestNeighbors(n_neighbors=5).fit(clean).kneighbors(batch)[0]
    ours = (BetaOTDetector(batch=x, random_state=seed).fit(clean) for x in (True, False))
    return {
        "Ours": -next(ours).score_samples(batch),
        "batch=False": -next(ours).score_samples(batch),
        "1-NN": distances[:, 0],
        "5-NN": distances[:, 4],
        "LOF": -LocalOutlierFactor(novelty=True).fit(clean).score_samples(batch),
        "Isolation forest": -IsolationForest(random_state=seed).fit(clean).score_samples(batch),
        "ECOD": ECOD().fit(clean).decision_function(batch),
    }


def without_clean_set(batch: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    ours = BetaOTDetector(random_state=seed)
    ours.fit_predict(batch)
    distances = NearestNeighbors(n_neighbors=20).fit(batch).kneighbors()[0]
    return {
        "Ours": -ours.fit_scores_,
        "5-NN": distances[:, 4],
        "20-NN": distances[:, 19],
        "LOF": -LocalOutlierFactor().fit(batch).negative_outlier_factor_,
        "Isolation forest": -IsolationForest(random_state=seed).fit(batch).score_samples(batch),
        "ECOD": ECOD().fit(batch).decision_scores_,
    }


def splits(options: Namespace) -> Iterator[tuple[Any, ...]]:
    files = sorted((options.data / "adbench").glob("*.npz"), key=lambda f: f.name.lower())
    if not files:
        raise SystemExit(f"No .npz files in {options.data / 'adbench'}. Give --data.")
    for file in files:
        X, y = read_table(file)
        drawn = (split(X, y, seed) for seed in range(100, 200))
        # A draw can miss every outlier of a set that has very few.
        usable = (parts for parts in drawn if parts[2].any())
        for seed, parts in zip(range(options.seeds), usable, strict=False):
            yield file.stem.split("_", 1)[-1], seed, *parts


def aurocs(
    options: Namespace, scorer: Callable[..., dict[str, np.ndarray]]
) -> tuple[list[str], dict[str, Any]]:
    """The detectors' names, and for each set the AUROCs by seed and detector."""
    found = defaultdict(list)
    for name, seed, clean, batch, y in splits(options):
        with warnings.catch_warnings(action="ignore"):  # LOF warns of duplicates.
            scores = scorer(clean, batch, seed)
        found[name].append([roc_auc_score(y, x) for x in scores.values()])
    return list(scores), dict(sorted(found.items(), key=lambda item: item[0].lower()))


def mean_row(found: dict[str, Any]) -> tuple[str, ...]:
    return "Mean", *(spread(x, 3) for x in np.mean(list(found.values()), axis=0).T)


def ranking(options: Namespace) -> None:
    names, found = aurocs(options, with_clean_set)
    rows = []
    for name, values in found.items():
        means = np.mean(values, axis=0).round(3)
        cells = [f"**{x:.3f}**" if x == means.max() else f"{x:.3f}" for x in means]
        rows.append((name, *cells, f"{np.std(values, axis=0)[0]:.3f}"))
    rows.append((*mean_row(found), ""))
    table("AUROC with a clean set; the best in bold", ("Set", *names, "Our spread"), rows)


def unsupervised(options: Namespace) -> None:
    names, found = aurocs(options, lambda clean, batch, seed: without_clean_set(batch, seed))
    table("AUROC with no clean set (fit_predict)", ("", *names), [mean_row(found)])


def false_alarms(options: Namespace) -> None:
    found = defaultdict(lambda: defaultdict(list))
    for name, seed, clean, batch, y in splits(options):
        for jointly in (True, False):
            for rate in (0.01, 0.05):
                detector = BetaOTDetector(false_alarm_rate=rate, batch=jointly, random_state=seed)
                with warnings.catch_warnings(action="ignore", category=BetaOTWarning):
                    flagged = detector.fit(clean).predict(batch) == -1
                found[jointly, rate][name].append(100 * flagged[y == 0].mean())
    rows = []
    for (jointly, rate), sets in found.items():
        rates = np.array(list(sets.values()))
        extremes = f"{rates.mean(axis=1).min():.1f} to {rates.mean(axis=1).max():.1f}"
        rows.append((jointly, f"{rate:.0%}", spread(rates.mean(axis=0), 2), extremes))
    table("False alarms, in %", ("batch", "Asked for", "Mean over sets", "Range over sets"), rows)


def batch_sizes(options: Namespace) -> None:
    found = defaultdict(lambda: defaultdict(list))
    for _, seed, clean, batch, y in splits(options):
        detector = BetaOTDetector(random_state=seed).fit(clean)
        for size in (1, 10, 100, 1000):
            parts = np.array_split(batch[:1000], math.ceil(len(batch[:1000]) / size))
            flagged, odd = np.concatenate([*map(detector.predict, parts)]) == -1, y[:1000] == 1
            if odd.any():
                found[size][seed].append((flagged[odd].mean(), flagged[~odd].mean()))
    rows = [
        (size, *map(spread, 100 * np.transpose([np.mean(x, axis=0) for x in seeds.values()])))
        for size, seeds in found.items()
    ]
    header = "Points a batch, at most", "Outliers caught, %", "False alarms, %"
    table("The first 1,000 rows of each set in smaller batches, at a 5% rate", header, rows)


if __name__ == "__main__":
    command_line(__doc__, [ranking, unsupervised, false_alarms, batch_sizes])
