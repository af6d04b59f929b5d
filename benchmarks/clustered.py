"""Clustered data in many dimensions: cell types, embeddings, encoded tables and images."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import numpy as np
import ot
from sklearn.neighbors import LocalOutlierFactor
from sklearn.preprocessing import normalize

from ot_beta import beta_ot2, solve_sample
from ot_beta.outlier import BetaOTDetector
from tests.support.memory import traced

from .harness import command_line, megabytes, seconds, table, timed
from .images import labels, load, on_principal_axes
from .peers import exact, uniform
from .soft import objective


def kinds(options: Namespace, n: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    g = np.random.default_rng(options.first_seed)

    def classes(count: int, shares: np.ndarray) -> np.ndarray:
        return g.choice(count, (2, n), p=shares / shares.sum())

    yield "Gaussians, 10-D", *g.normal([[[0]], [[0.3]]], size=(2, n, 10))
    types = np.stack([g.choice(8, n, p=p) for p in g.dirichlet([4] * 8, 2)])
    yield "Eight cell types, 50-D", *g.normal(g.normal(0, np.linspace(3, 0.6, 50), (8, 50))[types])
    texts = g.normal(g.normal(size=(40, 64))[classes(40, 1 / np.arange(1, 41))], 0.4)
    yield "40 topics on a sphere, 64-D", *map(normalize, texts)
    levels = np.eye(30)[classes(30, 1 / np.arange(1, 31))]
    yield "A one-hot table, 32-D", *np.concatenate([levels, g.normal(0, 0.1, (2, n, 2))], axis=2)
    (points,), odds = (
        on_principal_axes(load(options.inliers)),
        1 + 2 * (labels(options.inliers) < 5),
    )
    yield "Clothes, 64-D", *(g.choice(points, n, False, p) for p in (None, odds / odds.sum()))


def peers(options: Namespace) -> None:
    """Sinkhorn gets the largest `reg` whose plan is as good as ours, or else its best."""
    rows = []
    for name, X_a, X_b in kinds(options, 4000):
        time, result = timed(partial(solve_sample, X_a, X_b), 2)
        dist_time, M = timed(partial(ot.dist, X_a, X_b), 2)
        exact_time, value = timed(partial(exact, M), 1)
        penalty = 0.3 * value
        soft_time, soft = timed(partial(solve_sample, X_a, X_b, unbalanced=penalty), 2)
        ours, best = objective(soft.plan, M, penalty), (np.inf, np.inf)
        given = [x.astype(np.float32) for x in (*uniform(M), M)]
        for reg in float(penalty) / 2.0 ** np.arange(3, 8):
            call = partial(ot.sinkhorn_unbalanced, *given, reg, float(penalty), stopThr=1e-3)
            with warnings.catch_warnings(action="ignore"):
                its_time, plan = timed(call, 1)
            excess = objective(plan.astype(float), M, penalty) / ours - 1
            if not excess < best[0]:  # Its kernel has begun to underflow.
                break
            if (best := (excess, dist_time + its_time))[0] <= 0:
                break
        rows.append(
            (
                name,
                seconds(time),
                f"{result.value / value - 1:+.1%}",
                seconds(dist_time + exact_time),
                seconds(soft_time),
                f"{seconds(best[1])} ({best[0]:+.1%})",
            )
        )
    header = "Data", "The default", "From exact", "ot.emd2", "Soft", "sinkhorn_unbalanced"
    table("Clustered data, 4,000 points a side", header, rows)


def growth(options: Namespace) -> None:
    rows = []
    for (name, *small), (_, *large) in zip(
        *(kinds(options, n) for n in (15_000, 50_000)), strict=True
    ):
        (time, (peak, _)), (more, (higher, _)) = (
            timed(partial(traced, partial(solve_sample, *x)), 1) for x in (small, large)
        )
        ratios = f"{more / time:.1f}", f"{higher / peak:.1f}"
        rows.append((name, seconds(time), megabytes(peak), *ratios))
    header = "Data", "Time", "Memory", "At 50,000: relative time", "Relative memory"
    table("Clustered data, 15,000 points a side", header, rows)


def others(options: Namespace) -> None:
    g = np.random.default_rng(options.first_seed)
    prices = np.round(g.lognormal([[[2]], [[2.2]]], 0.6, (2, 3000, 2))) - 0.01
    counts = 1.0 * g.poisson([[[3]], [[3.5]]], (2, 3000, 4))
    clean, fresh = np.split(g.permutation(load(options.inliers))[:20_000] / 255, 2)
    a, *B = (ot.datasets.make_1D_gauss(100, mean, 8) for mean in np.linspace(15, 85, 21))
    M = ot.dist(np.linspace(0, 1, 100)[:, None])
    races = {
        f"{name} under cityblock, 3,000 rows, over ot.emd2": (
            partial(solve_sample, *x, metric="cityblock"),
            lambda x=x: exact(ot.dist(*x, "cityblock")),
        )
        for name, x in (("Tied prices", prices), ("Counts", counts))
    }
    races["beta_ot2 on 20 histograms of 100 bins, over a loop"] = (
        partial(beta_ot2, a, np.transpose(B), M),
        lambda: [beta_ot2(a, b, M) for b in B],
    )
    races["The detector on 10,000 images, fit and predict, over LOF"] = (
        lambda: BetaOTDetector().fit(clean).predict(fresh),
        lambda: LocalOutlierFactor(novelty=True).fit(clean).predict(fresh),
    )
    rows = []
    for name, calls in races.items():
        time, other = (timed(call, 3)[0] for call in calls)
        rows.append((name, seconds(time), f"{time / other:.2f}"))
    table("Ties, histograms and detection", ("Job", "Time", "Ratio"), rows)


if __name__ == "__main__":
    command_line(__doc__, [peers, growth, others])
