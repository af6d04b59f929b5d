"""Problems that are hard for a regularized solver."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ot
from scipy.spatial.distance import cdist

from ot_beta import solve

NO_LIMIT = 10**9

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
