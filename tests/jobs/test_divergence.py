"""The debiased loss."""

import numpy as np
import pytest

from ot_beta import divergence, solve_sample

from ..support.problems import clouds


@pytest.mark.parametrize("reg", [None, 0, 0.5, 50])
def test_a_sample_has_no_divergence_from_itself_and_its_outliers(backend, reg):
    X = clouds()[0]
    assert abs(float(divergence(backend(X), backend(X), reg=reg))) < (1e-8 if reg is None else 1e-9)
    assert abs(float(divergence(backend(X), backend(np.r_[X, [[90] * 3]]), reg=reg))) < 1e-4


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"method": "early_stop"},
        {"contamination": (0, 1 / 31)},
        {"method": "partial", "outlier_cost": 500},
    ],
)
def test_the_divergence_from_a_shifted_copy_is_the_squared_shift(given):
    X = clouds()[0]
    shifted = np.r_[X + 1, [[90] * 3]]
    assert solve_sample(X, shifted, reg=3.0).value > 3.5
    assert divergence(X, shifted, reg=3.0, **given) == pytest.approx(3, rel=0.1)


def test_a_batch_gives_each_divergence():
    X_a, X_b = (np.stack(x) for x in zip(clouds(), clouds(seed=1), strict=True))
    assert divergence(X_a, X_b) == pytest.approx(list(map(divergence, X_a, X_b)))
