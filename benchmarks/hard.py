"""Small problems that are hard for a regularized solver, against ``ot.emd2``."""

import warnings
from argparse import Namespace
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import ot
from scipy.spatial.distance import cdist

from ot_beta import solve

from .harness import command_line, table
from .peers import NO_LIMIT

KINDS = "far clusters", "uneven weights", "ties", "12 orders of magnitude", "float32"


class Trial(NamedTuple):
    kind: str
    converged: bool
    error: float
    iterations: int


def hard_problem(seed: int) -> tuple[str, np.ndarray, np.ndarray, np.ndarray, float]:
    """The kind, the costs, the weights and beta."""
    generator, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    (m, n), d = generator.integers(3, 60, 2), generator.integers(1, 6)
    X, Y = generator.normal(size=(m, d)), generator.normal(size=(n, d))
    uneven = kind == "uneven weights" or generator.random() < 0.3
    a, b = (generator.lognormal(0, 3 if kind == "uneven weights" else uneven, k) for k in (m, n))
    if kind == "far clusters" or (kind == "float32" and generator.random() < 0.3):
        centres = generator.normal(size=(generator.integers(2, 5), d)) * 10 ** generator.uniform(
            1, 4
        )
        X, Y = X + generator.choice(centres, m), Y + generator.choice(centres, n)
    if kind == "ties":
        X, Y = X.round(), Y.round()
    M = cdist(X, Y, generator.choice(["sqeuclidean", "euclidean", "cityblock"]))
    if kind == "12 orders of magnitude":
        M = 10 ** generator.uniform(-6, 6, M.shape) if seed % 2 else (M / M.max()) ** 6
    beta = generator.choice([1.05, 1.2, 1.2, 1.5, 1.8, 2.0])
    return kind, M.astype("f" if kind == "float32" else "d"), a / a.sum(), b / b.sum(), beta


def exact_value(M: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    """The simplex's tolerance follows the largest cost, so unused ones are cut down in turn."""
    M = M.astype(float)
    plan = ot.emd(a, b, M / (M.max() or 1), numItermax=NO_LIMIT)
    for _ in range(3):
        ceiling = 1e3 * M[plan > 1e-14].max() or 1
        plan = ot.emd(a, b, np.minimum(M / ceiling, 1) * 1e3, numItermax=NO_LIMIT)
    return float((plan * M)[plan > 1e-14].sum())


def trial(seed: int) -> Trial:
    kind, M, a, b, beta = hard_problem(seed)
    with warnings.catch_warnings(action="ignore"):
        result = solve(M, a, b, "auto", beta=beta, method="converged")
    truth = exact_value(M, a, b)
    # Where the exact value is 0, the error is measured against the least positive cost.
    error = abs(result.value - truth) / (truth or M[M > 0].min(initial=1))
    return Trial(kind, result.status == "Converged", float(error), result.log["niter"])


def sweep(options: Namespace) -> None:
    groups = defaultdict(list)
    for seed in range(1000 * options.first_seed, 1000 * options.first_seed + 500):
        groups[(found := trial(seed)).kind].append(found)
    rows = [
        (
            kind,
            f"{sum(x.converged for x in trials)} of {len(trials)}",
            f"{max(x.error for x in trials if x.converged):.1%}",
            f"{np.median([x.iterations for x in trials]):.0f}",
            max(x.iterations for x in trials),
        )
        for kind, trials in groups.items()
    ]
    header = "Kind", "Converged", "Their largest error", "Median iterations", "Most iterations"
    table("500 hard problems, with beta from 1.05 to 2", header, rows)


if __name__ == "__main__":
    command_line(__doc__, [sweep])
