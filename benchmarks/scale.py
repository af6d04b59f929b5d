"""`solve_sample` on clouds too large for a matrix. Memory is the peak beyond the inputs."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import ot
from distributed import Client, LocalCluster, wait
from sklearn.neighbors import NearestNeighbors

from ot_beta import calibrate_outlier_cost, solve_sample
from ot_beta.datasets import make_toy_2d
from tests.support.memory import traced

from .harness import Calls, command_line, megabytes, seconds, table, timed
from .images import draw
from .peers import NO_LIMIT

early_stop = partial(solve_sample, method="early_stop")


def compare(title: str, calls: Calls) -> None:
    """One run of each call. Only NumPy's memory is seen, so peers' compiled code looks lighter."""
    rows, first = [], None
    for name, call in calls.items():
        time, (peak, _) = timed(partial(traced, call), 1)
        first = first or time
        rows.append((name, seconds(time), f"{time / first:.3g}", megabytes(peak)))
    table(title, ("Call", "Time", "Relative time", "Memory"), rows)


def gaussians(n: int, d: int = 32) -> tuple[np.ndarray, np.ndarray, float]:
    """Two samples with 2% of outliers in the second, and a calibrated cost."""
    X_a, X_b = np.random.default_rng(0).normal(size=(2, n, d))
    X_b[: n // 50] *= 3
    return X_a, X_b, calibrate_outlier_cost(X_a[:20_000], 99.5, random_state=0)


def no_settings(options: Namespace) -> None:
    X_a, _, X_b = draw(options.inliers, options.outliers, 10_000, 10_000, 0.05, 0)
    calls = {
        "solve_sample": lambda: solve_sample(X_a, X_b),
        "ot.solve_sample": lambda: ot.solve_sample(X_a, X_b, max_iter=NO_LIMIT),
    }
    compare("No settings, 10,000 images a side", calls)


def images(options: Namespace) -> None:
    X_a, _, X_b = draw(options.inliers, options.outliers, 60_000, 10_000, 0.05, 0, np.float32)
    search = NearestNeighbors(n_neighbors=1, algorithm="brute")
    calls = {
        "Nearest neighbour": lambda: search.fit(X_a).kneighbors(X_b),
        "solve_sample": lambda: early_stop(X_a, X_b, reg=2, outlier_cost=50),
    }
    compare("Early stop, 60,000 × 10,000 images in float32", calls)


def growing(title: str, function: Callable[..., Any]) -> None:
    calls = {}
    for n in (10_000, 100_000):
        X_a, X_b, cost = gaussians(n)
        calls[f"{n:,} a side"] = partial(function, X_a, X_b, outlier_cost=cost)
    compare(f"{title} at a calibrated cost, 32 dimensions", calls)


def growth(options: Namespace) -> None:
    growing("Early stop", early_stop)


def refit_growth(options: Namespace) -> None:
    growing("Refit", solve_sample)


def plane(options: Namespace) -> None:
    X_a, X_b, *_ = make_toy_2d(20_000, 400, random_state=0)
    lazy = partial(ot.bregman.empirical_sinkhorn, isLazy=True, batchSize=100, warn=False)
    calls = {
        "solve_sample": lambda: early_stop(X_a, X_b, max_iter=5, outlier_cost=400),
        "POT's lazy Sinkhorn": lambda: lazy(X_a, X_b, 2, numIterMax=5),
    }
    with warnings.catch_warnings(action="ignore"):
        compare("Five iterations on the toy problem, 20,000 points a side", calls)


def workers(options: Namespace) -> None:
    n = 50_000
    X_a, X_b, cost = gaussians(n)
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    rows, first = [], None
    for count in (1, 2):
        cluster = LocalCluster(
            n_workers=count, threads_per_worker=1, dashboard_address=None, **loopback
        )
        with cluster, Client(cluster) as client:
            clouds = client.persist([da.from_array(x, chunks=(n // 4, -1)) for x in (X_a, X_b)])
            wait(clouds)
            early_stop(*(x[:2000] for x in clouds), outlier_cost=cost)  # Workers import us.
            time = timed(partial(early_stop, *clouds, outlier_cost=cost), 1)[0]
        first = first or time
        million = f"{time * (1e6 / n) ** 2 / 3600:.1f} h"
        rows.append((count, seconds(time), f"{first / time:.2f}×", million))
    header = "Workers", "Time", "Speed-up", "A million a side, scaled by m·n"
    table(f"Early stop on Dask, {n:,} points a side, 32 dimensions", header, rows)


if __name__ == "__main__":
    command_line(__doc__, [no_settings, images, growth, plane, workers, refit_growth])
