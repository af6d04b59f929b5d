"""With no settings, the value is that of exact transport between the clean points."""

import numpy as np
import ot
import pytest

from ot_beta import beta_ot, beta_ot2
from ot_beta.datasets import make_toy_1d, make_toy_2d

from ..problems import SMALL, clouds, costs, digit_halves, exact, l1, with_noise


@pytest.mark.parametrize("settings", [{}, {"numItermax": 30}, {"method": "refit_exact"}])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_cost_does_not_matter(unit, settings):
    M = costs(*clouds())
    assert l1(beta_ot([], [], M * unit, **settings), beta_ot([], [], M, **settings)) < 1e-8


@pytest.mark.parametrize("settings", [{}, {"method": "early_stop"}])
@pytest.mark.parametrize("seed", range(3))
def test_the_1d_problem_loses_its_five_outliers_and_no_other(seed, settings):
    X_a, X_b, *expected = make_toy_1d(random_state=seed)
    _, log = beta_ot2([], [], costs(X_a, X_b), log=True, **settings)
    assert np.array_equal([log["outliers_a"], log["outliers_b"]], expected)


@pytest.mark.parametrize("second", [(25, 5), (30, 10), (60, 10), (80, 3)])
def test_clean_histograms_are_left_alone(second):
    a, b = (ot.datasets.make_1D_gauss(100, *shape) for shape in ((20, 5), second))
    M = costs(*[np.arange(100.0)[:, None]] * 2)
    value, log = beta_ot2(a, b, M, log=True)
    assert value == pytest.approx(exact(M, a, b), rel=0.03)
    assert not log["outliers_a"].any() and not log["outliers_b"].any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shapes", [((20, 1), (25, 10)), ((50, 1), (50, 15)), ((20, 2), (24, 3))])
def test_a_histogram_keeps_its_tail_where_the_other_has_underflowed(shapes, dtype):
    a, b = (ot.datasets.make_1D_gauss(100, *shape) for shape in shapes)
    M = costs(*[np.arange(100.0)[:, None]] * 2)
    value, log = beta_ot2(a, b, M.astype(dtype), log=True)
    assert value == pytest.approx(exact(M, a, b), rel=0.03)
    assert not log["outliers_a"].any() and not log["outliers_b"].any()


def test_a_light_point_that_stands_apart_is_still_rejected():
    b = np.r_[np.ones(39), 1e-6] / 39
    assert beta_ot2([], b, costs(*clouds(far=1)), log=True)[1]["outliers_b"].tolist() == [
        *(b < 1e-6)
    ]


@pytest.mark.parametrize("M", [SMALL, 1 - np.eye(3), 1 - np.eye(50)])
def test_a_point_at_the_median_cost_is_no_outlier(M):
    a = np.r_[0, np.ones(len(M) - 1)] / (len(M) - 1)
    assert beta_ot(a, [], M).sum(axis=0) == pytest.approx(ot.unif(len(M)), abs=1e-4)


@pytest.mark.parametrize("stand_ins", [(1e6, 1e6), (1e9, 1e20), (np.inf, 1e6)])
def test_stand_ins_for_most_pairs_leave_the_defaults_alone(stand_ins):
    M = costs(*clouds(100, 100, far=5))
    draw = np.random.default_rng(0).random(M.shape)
    given = np.select([draw < 0.35, draw < 0.7], stand_ins, M)
    assert l1(beta_ot([], [], given), beta_ot([], [], np.where(draw < 0.7, np.inf, M))) < 1e-8


@pytest.mark.parametrize("size", [100, 600])
@pytest.mark.parametrize("share", [0, 0.1])
def test_digits_lose_just_their_noise_images(share, size):
    X_a, X_b, *_ = digit_halves(size)
    X_b, noisy = with_noise(X_b, share)
    M = costs(X_a, X_b)
    value, log = beta_ot2([], [], M, log=True)
    assert value == pytest.approx(exact(M[:, ~noisy]), rel=0.03)
    assert (log["outliers_b"] == noisy).all() and not log["outliers_a"].any()


@pytest.mark.parametrize("shares", [(0, 0), (0.02, 0), (0, 0.2), (0.02, 0.02), (0.2, 0.2)], ids=str)
@pytest.mark.parametrize(("shift", "width"), [(1, 1), (1, 1.5), (3, 1.25), (5, 1.5)])
@pytest.mark.parametrize("d", [1, 2, 20])
def test_gaussian_samples_give_their_clean_value(d, shift, width, shares):
    generator, n = np.random.default_rng(d + shift), 200
    X_a, X_b = generator.normal(size=(2, n, d))
    X_b = width * X_b + shift * np.eye(d)[0]

    def polluted(X, share, sign):
        strays = generator.normal(size=(round(n * share / (1 - share)), d))
        return np.concatenate([X, sign * 60 + 8 * strays])

    M = costs(polluted(X_a, shares[0], 1), polluted(X_b, shares[1], -1))
    assert beta_ot2([], [], M) == pytest.approx(exact(M[:n, :n]), rel=0.05)


@pytest.mark.parametrize("count", [10, 125])
@pytest.mark.parametrize("seed", range(3))
def test_the_toy_problem_gives_its_clean_value(seed, count):
    X_a, X_b, outliers, _ = make_toy_2d(n_outliers=count, random_state=seed)
    M = costs(X_a, X_b)
    assert beta_ot2([], [], M) == pytest.approx(exact(M[~outliers]), rel=0.03)
