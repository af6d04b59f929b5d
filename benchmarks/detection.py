"""Detection of 5% of outliers among images: the paper's experiments, and the default detector."""

import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import ot
from sklearn.covariance import EllipticEnvelope
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors
from sklearn.svm import OneClassSVM

from ot_beta import beta_ot2, calibrate_outlier_cost, iteration_budget
from ot_beta.outlier import BetaOTDetector

from .harness import command_line, read_table, seconds, spread, table, timed
from .images import draw
from .peers import chi_square_outliers, robot_outliers

SIZE = 10_000
PERCENTILES = 95, 97.5, 99
BETAS = 1.2, 1.3, 1.4, 1.5

Flaggers: TypeAlias = Iterator[tuple[str, Callable[[], np.ndarray]]]


def images(options: Namespace, n: int, seed: int) -> tuple[np.ndarray, ...]:
    return draw(options.inliers, options.outliers, n, n, 0.05, seed)[::2]


def is_outlier(n: int) -> np.ndarray:
    return np.arange(n) >= n - round(0.05 * n)


def rates(flagged: np.ndarray) -> tuple[float, float]:
    """The percentages of outliers caught and of inliers kept."""
    truth = is_outlier(len(flagged))
    return 100 * flagged[truth].mean(), 100 * (~flagged[~truth]).mean()


def zero_mass(clean: np.ndarray, points: np.ndarray, seed: int, **settings: Any) -> np.ndarray:
    detector = BetaOTDetector(rule="zero_mass", random_state=seed, **settings)
    return detector.fit(clean).predict(points) == -1


def paper_cost(
    clean: np.ndarray, percentile: float, seed: int, metric: str = "sqeuclidean"
) -> float:
    return calibrate_outlier_cost(clean, percentile, overlap=True, metric=metric, random_state=seed)


def report(title: str, options: Namespace, n: int, detectors: Callable[..., Flaggers]) -> None:
    """`detectors` gives a name and a function for each, which returns the flags."""
    found = defaultdict(list)
    for seed in range(options.seeds):
        for name, flag in detectors(*images(options, n, seed), seed):
            time, flagged = timed(flag, 1)
            found[name].append((*rates(flagged), time))
    rows = [
        (name, *map(spread, np.transpose(x)[:2]), seconds(np.mean(x, axis=0)[2]))
        for name, x in found.items()
    ]
    header = "Detector", "Outliers caught, %", "Inliers kept, %", "Time"
    table(f"{title}, {options.seeds} seed{'s' * (options.seeds > 1)}", header, rows)


def paper(options: Namespace) -> None:
    def detectors(clean: np.ndarray, batch: np.ndarray, seed: int) -> Flaggers:
        for x in PERCENTILES:
            flag = partial(zero_mass, clean, batch, seed, percentile=x, reg=2)
            yield f"zero_mass, {x}", flag
            yield f"Nearest neighbour, {x}", partial(flag, batch=False)

    report("The paper's rule", options, SIZE, detectors)


def robot(options: Namespace) -> None:
    def detectors(clean: np.ndarray, batch: np.ndarray, seed: int) -> Flaggers:
        M = ot.dist(clean, batch)
        for x in PERCENTILES:
            cost = paper_cost(clean, x, seed)
            yield f"ROBOT, {x}", partial(robot_outliers, M, cost)
            yield f"ROBOT, {x}, at 2/3 of the cost", partial(robot_outliers, M, cost * 2 / 3)

    report("ROBOT", options, SIZE, detectors)


def scikit_learn(options: Namespace) -> None:
    def detectors(clean: np.ndarray, batch: np.ndarray, seed: int) -> Flaggers:
        for peer in (
            OneClassSVM(cache_size=1000),
            LocalOutlierFactor(novelty=True),
            IsolationForest(random_state=seed),
        ):
            yield type(peer).__name__, lambda peer=peer: peer.fit(clean).predict(batch) == -1

    with warnings.catch_warnings(action="ignore"):
        report("scikit-learn's detectors, fitted on the clean set", options, SIZE, detectors)


def envelope(options: Namespace) -> None:
    """Apart from the others, since one fit takes ten minutes or more."""

    def detectors(clean: np.ndarray, batch: np.ndarray, seed: int) -> Flaggers:
        peer = EllipticEnvelope(random_state=seed)
        yield "EllipticEnvelope", lambda: peer.fit(clean).predict(batch) == -1

    with warnings.catch_warnings(action="ignore"):
        report("The elliptic envelope", options, SIZE, detectors)


def chi_square(options: Namespace) -> None:
    def detectors(clean: np.ndarray, batch: np.ndarray, seed: int) -> Flaggers:
        yield "zero_mass, 95", partial(zero_mass, clean, batch, seed, percentile=95, reg=2)
        for radius in (0.05, 0.2, 0.5):
            flag = partial(chi_square_outliers, ot.dist(clean, batch), radius)
            yield f"Balaji et al., radius {radius}", flag

    report("1,000 images a side", options, 1000, detectors)


def grid(title: str, samples: list[tuple[np.ndarray, float]], regs: Iterable[float]) -> None:
    rows = []
    for reg in regs:
        rows.append([reg])
        for beta in BETAS:
            found, mark = [], ""
            for M, cost in samples:
                # Scaling the data scales the costs. Where needed, that is done to allow 10 steps.
                scale = 1.0
                if iteration_budget(*M.shape, reg, beta, cost) == 0:
                    rise = sum(size ** (1 - beta) for size in M.shape)
                    scale, mark = reg / (beta - 1) * (1 + 10.5 * rise) / cost, " †"
                settings = {"reg": reg, "beta": beta, "outlier_cost": scale * cost}
                log = beta_ot2([], [], scale * M, log=True, warn=False, **settings)[1]
                found.append(rates(log["outliers_b"]))
            rows[-1].append(" / ".join(map(spread, np.transpose(found))) + mark)
    header = "reg", *(f"beta={beta}" for beta in BETAS)
    table(f"{title}: outliers caught / inliers kept, in %; † is scaled", header, rows)


def sensitivity(options: Namespace) -> None:
    X, y = read_table(options.data / "fraud.npz")
    pictures, frauds = [], []
    for seed in range(options.seeds):
        clean, batch = images(options, 2500, seed)
        pictures.append((ot.dist(clean, batch), paper_cost(clean, 97.5, seed)))
        genuine, fraud = (np.random.default_rng(seed).permutation(X[y == k]) for k in (0, 1))
        clean, batch = genuine[:2500], np.concatenate([genuine[2500:4875], fraud[:125]])
        cost = paper_cost(clean, 97.5, seed, "euclidean")
        frauds.append((ot.dist(clean, batch, "euclidean"), cost))
    grid("2,500 images a side", pictures, range(2, 15, 2))
    grid("2,500 card transactions a side", frauds, [1, *range(2, 15, 2)])


def default(options: Namespace) -> None:
    def fit_predict_scores(batch: np.ndarray, seed: int) -> np.ndarray:
        detector = BetaOTDetector(random_state=seed)
        detector.fit_predict(batch)
        return detector.fit_scores_

    found, truth = defaultdict(list), is_outlier(SIZE)
    for seed in range(options.seeds):
        clean, batch = images(options, SIZE, seed)
        jointly, alone = (BetaOTDetector(batch=x, random_state=seed) for x in (True, False))
        scorers = {
            "Default": lambda x, y, ours=jointly: ours.fit(x).score_samples(y),
            "batch=False": lambda x, y, ours=alone: ours.fit(x).score_samples(y),
            "LOF": lambda x, y: LocalOutlierFactor(novelty=True).fit(x).decision_function(y),
            "Nearest neighbour": lambda x, y: -NearestNeighbors().fit(x).kneighbors(y)[0][:, 0],
            "fit_predict, no clean set": lambda x, y, seed=seed: fit_predict_scores(y, seed),
            "LOF, no clean set": lambda x, y: LocalOutlierFactor().fit(y).negative_outlier_factor_,
        }
        for name, score in scorers.items():
            time, scores = timed(partial(score, clean, batch), 1)
            caught = rates(scores < np.quantile(scores[~truth], 1 - 0.957))[0]
            found[name].append((roc_auc_score(truth, -scores), caught, time, *rates(scores < 0)))
    rows = []
    for name, values in found.items():
        auroc, caught, time, *own = np.transpose(values)
        outlier_flags = "–" if "LOF" in name or "Nearest" in name else " / ".join(map(spread, own))
        rows.append((name, spread(auroc, 4), spread(caught), outlier_flags, seconds(time.mean())))
    header = "Detector", "AUROC", "Caught with 95.7% kept", "Caught / kept at a 5% rate", "Time"
    table(f"10,000 images a side, {options.seeds} seeds", header, rows)


if __name__ == "__main__":
    command_line(__doc__, [paper, robot, scikit_learn, envelope, chi_square, sensitivity, default])
