"""Generators for the synthetic problems of Nakamura, Bao and Sugiyama (2022)."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from ._backend.random import random_generator

__all__ = ["Clouds", "make_toy_1d", "make_toy_2d"]


class Clouds(NamedTuple):
    """Two point clouds, and which of their points are outliers."""

    X_a: np.ndarray
    """The first cloud, with a row for each point."""
    X_b: np.ndarray
    """The second cloud."""
    outliers_a: np.ndarray
    """A Boolean mask of the outliers in `X_a`."""
    outliers_b: np.ndarray
    """A Boolean mask of the outliers in `X_b`."""


def make_toy_2d(n_samples: int = 500, n_outliers: int = 10, random_state: Any = None) -> Clouds:
    """Unit Gaussians at (0, 0) and (5, 5), the first with outliers from [-50, 50]² added.

    An outlier can fall among the clean points by chance.

    Parameters
    ----------
    n_samples : int, default 500
        The number of clean points in each cloud.
    n_outliers : int, default 10
        The number of outliers, which come last in `X_a`.
    random_state : int or numpy.random.Generator, optional
        The seed. The clean points do not depend on `n_outliers`.

    Returns
    -------
    Clouds
        ``X_a, X_b, outliers_a, outliers_b``.

    Examples
    --------
    >>> from ot_beta.datasets import make_toy_2d
    >>> X_a, X_b, outliers_a, _ = make_toy_2d(random_state=0)
    >>> X_a.shape, X_b.shape, int(outliers_a.sum())
    ((510, 2), (500, 2), 10)
    """
    _check_counts(n_samples, n_outliers)
    generator = random_generator(random_state)
    X_a, X_b = generator.normal(size=(2, n_samples, 2))
    X_a = np.concatenate([X_a, generator.uniform(-50, 50, (n_outliers, 2))])
    return Clouds(X_a, X_b + 5, np.arange(len(X_a)) >= n_samples, np.zeros(n_samples, bool))


def make_toy_1d(n_samples: int = 500, n_outliers: int = 5, random_state: Any = None) -> Clouds:
    """Two sorted samples of a unit Gaussian, with the last points of the second put at 70.

    Parameters
    ----------
    n_samples : int, default 500
        The number of points in each cloud, outliers included.
    n_outliers : int, default 5
        The number of outliers.
    random_state : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    Clouds
        ``X_a, X_b, outliers_a, outliers_b``, the clouds with one column.

    Examples
    --------
    >>> from ot_beta.datasets import make_toy_1d
    >>> make_toy_1d(random_state=0).X_b[-5:, 0]
    array([70., 70., 70., 70., 70.])
    """
    _check_counts(n_samples, n_outliers)
    if n_outliers >= n_samples:
        raise ValueError(f"n_outliers must be under n_samples={n_samples}, not {n_outliers}.")
    X_a, X_b = random_generator(random_state).normal(size=(2, n_samples, 1))
    outliers = np.arange(n_samples) >= n_samples - n_outliers
    X_b[outliers] = 70
    return Clouds(np.sort(X_a, axis=0), np.sort(X_b, axis=0), np.zeros(n_samples, bool), outliers)


def _check_counts(n_samples: int, n_outliers: int) -> None:
    for name, count, least in (("n_samples", n_samples, 1), ("n_outliers", n_outliers, 0)):
        if not isinstance(count, numbers.Integral) or count < least:
            raise ValueError(f"{name} must be a whole number of at least {least}, not {count!r}.")
