"""Problems that several test files use."""

from functools import partial

import numpy as np
import ot
from scipy.spatial.distance import cdist

import ot_beta

SMALL = np.array([[0.0, 1, 4], [1, 0, 1], [4, 1, 0]])
METHODS = ["early_stop", "converged", "refit", "refit_exact"]


def host(x):
    if type(x).__module__.startswith("array_api_strict"):
        return np.from_dlpack(x.to_device(type(x.device)("CPU_DEVICE")))
    return np.asarray(x.detach().cpu() if hasattr(x, "detach") else x)


def costs(X_a, X_b):
    return cdist(X_a, X_b, "sqeuclidean")


def exact(M, a=(), b=()):
    return ot.emd2(np.array(a), np.array(b), M, numItermax=10**7)


def clouds(m=30, n=40, d=3, far=2, seed=0):
    """Two Gaussian samples; the last `far` points of the second are outliers."""
    generator = np.random.default_rng(seed)
    X_a, X_b = generator.normal(size=(m, d)), generator.normal(0.5, size=(n, d))
    X_b[n - far :] += 30
    return X_a, X_b


def weights(size, seed=0, even=False):
    w = np.ones(size) if even else np.random.default_rng(seed).uniform(0.2, 1, size)
    return w / w.sum()


def digit_halves(size=600, seed=0):
    """Two disjoint samples of digits, with their labels."""
    from sklearn.datasets import load_digits

    X, y = load_digits(return_X_y=True)
    order = np.random.default_rng(seed).permutation(len(X))
    first, second = order[:size], order[size : 2 * size]
    return X[first], X[second], y[first], y[second]


def with_noise(images, share, seed=0):
    """`images` with the first `share` replaced by noise, and the mask of those."""
    noisy = np.arange(len(images)) < round(share * len(images))
    noise = np.random.default_rng(seed).uniform(0, 16, images.shape)
    return np.where(noisy[:, None], noise, images), noisy


def l1(x, y):
    return np.abs(host(x) - host(y)).sum()


def two_clusters(n, extra, gap, d=2):
    """Two clusters `gap` apart, of which the second sample has `extra` more points in one."""
    X_a, X_b = np.random.default_rng(0).normal(size=(2, n, d))
    X_a[: n // 2] += gap
    X_b[: n // 2 + extra] += gap
    return X_a, X_b


# Small problems are exact by default. These two ask for the regularized solver.
smooth = partial(ot_beta.solve, reg="auto")
smooth_sample = partial(ot_beta.solve_sample, reg="auto")


def surface(generator: np.random.Generator, n: int) -> np.ndarray:
    """A curved triangular sheet with no symmetry."""
    u, v, _ = generator.dirichlet(np.ones(3), n).T
    x, y = 3 * u + 0.8 * v - 1.3, 1.8 * v - 0.6
    return np.c_[x, y, 0.4 * np.sin(2 * x) + 0.5 * x * y]


def cluttered(generator: np.random.Generator, points: np.ndarray, share: float) -> np.ndarray:
    count = round(len(points) * share / (1 - share))
    return np.r_[points, generator.uniform(-3, 3, (count, points.shape[1]))]
