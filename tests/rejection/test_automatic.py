"""With no settings, the value is that of exact transport between the clean points."""

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from ot_beta import BetaOTWarning, beta_ot, beta_ot2, solve, solve_sample
from ot_beta.datasets import make_toy_1d, make_toy_2d

from ..support.problems import (
    SMALL,
    clouds,
    costs,
    digit_halves,
    exact,
    host,
    l1,
    weights,
    with_noise,
)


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
    huge = np.select([draw < 0.35, draw < 0.7], stand_ins, M)
    assert l1(beta_ot([], [], huge), beta_ot([], [], np.where(draw < 0.7, np.inf, M))) < 1e-8


@pytest.mark.parametrize("size", [100, 600])
@pytest.mark.parametrize("share", [0, 0.1])
def test_digits_lose_just_their_noise_images(share, size):
    X_a, X_b, *_ = digit_halves(size)
    X_b, noisy = with_noise(X_b, share)
    M = costs(X_a, X_b)
    value, log = beta_ot2([], [], M, log=True)
    assert value == pytest.approx(exact(M[:, ~noisy]), rel=0.03)
    assert (log["outliers_b"] == noisy).all() and not log["outliers_a"].any()


@pytest.mark.filterwarnings("ignore:The automatic rule is unsure")  # Of one case in these 60.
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


def flags_of(M, a=None, b=None, **settings):
    result = solve(M, a, b, reg=M.max() + 1, max_contamination=0.5, **settings)
    return result.outliers_a, result.outliers_b


def mixed_problem(seed, d, discrete):
    """Samples with some far points on one side, and some near ones on the other."""
    generator = np.random.default_rng(seed)
    X_a, X_b = generator.normal(size=(80, d)), generator.normal(0.3, size=(110, d))
    X_a[: seed % 7] *= 3 + seed % 20
    X_b[: seed % 19] *= 1.8
    return costs(X_a.round(), X_b.round()) if discrete else costs(X_a, X_b)


@given(
    seed=st.integers(0, 999),
    d=st.sampled_from([1, 2, 10, 60]),
    even=st.booleans(),
    discrete=st.booleans(),
)
def test_flags_ignore_the_order_of_rows_the_side_and_the_unit(seed, d, even, discrete):
    M, a, b = mixed_problem(seed, d, discrete), weights(80, seed, even), weights(110, seed, even)
    in_a, in_b = flags_of(M, a, b)
    rows, columns = (np.random.default_rng(seed).permutation(size) for size in M.shape)
    shuffled = flags_of(M[np.ix_(rows, columns)], a[rows], b[columns])
    for found, expected in (
        (shuffled, (in_a[rows], in_b[columns])),
        (flags_of(M.T, b, a), (in_b, in_a)),
        (flags_of(M * 10.0 ** (seed % 13 - 6), a, b), (in_a, in_b)),
    ):
        assert all(map(np.array_equal, found, expected))


@pytest.mark.parametrize("trusted", [None, "a"])
def test_a_class_that_one_side_lacks_is_rejected(trusted):
    X_a, X_b, labels_a, labels_b = digit_halves(800)
    X_a, new = X_a[labels_a != 6], labels_b == 6
    result = solve_sample(X_a, X_b, trusted=trusted)
    assert result.value == pytest.approx(exact(costs(X_a, X_b[~new])), rel=0.04)
    assert result.outliers_b[new].mean() > 0.8 and not result.outliers_a.any()
    assert result.rejected_b == pytest.approx(result.outliers_b.mean())
    assert result.scores_b[result.outliers_b].min() > result.scores_b[~result.outliers_b].max()


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("shared", [120, 200])
def test_rows_that_both_sides_have_are_no_evidence(metric, shared):
    X = np.random.default_rng(0).normal(size=(400 - shared, 100))
    result = solve_sample(X[:200], X[-200:], metric=metric)
    assert not result.outliers_a.any() and not result.outliers_b.any()
    assert result.value == pytest.approx(
        exact(cdist(X[:200], X[-200:], metric)), rel=0.02, abs=1e-6
    )


@pytest.mark.parametrize("outlier_cost", [None, 50])
@pytest.mark.parametrize("counts", [(1, 10), (6, 40), (2, 60)])
def test_a_few_far_rows_do_not_cover_for_many(outlier_cost, counts):
    X_a, X_b = np.random.default_rng(0).normal(size=(2, 300, 5))
    X_a[: counts[0], 0] = X_b[: counts[1], 0] = -999
    result = solve_sample(X_a, X_b, outlier_cost=outlier_cost)
    assert result.outliers_a[: counts[0]].all() and result.outliers_b[: counts[1]].all()
    assert result.value == pytest.approx(exact(costs(X_a[counts[0] :], X_b[counts[1] :])), rel=0.03)


@pytest.mark.parametrize("outlier_cost", [None, 50])
def test_a_point_of_next_to_no_weight_covers_for_none(outlier_cost):
    X_a, X_b = clouds(100, 100, 2, far=10)
    a = np.r_[np.full(100, 0.01), 1e-300]
    result = solve_sample(np.r_[X_a, [[30, 30]]], X_b, a, outlier_cost=outlier_cost)
    assert result.outliers_b[-10:].all()


@pytest.mark.parametrize("d", [2, 30])
@pytest.mark.parametrize("counts", [(20, 24), (24, 36)])
def test_a_small_cluster_that_both_sides_have_is_kept(d, counts):
    X_a, X_b = np.random.default_rng(0).normal(size=(2, 400, d))
    X_a[: counts[0]] += 30
    X_b[: counts[1]] += 30
    assert not np.any(flags_of(costs(X_a, X_b)))


def test_a_decaying_histogram_is_clean():
    x = np.arange(100.0)[:, None]
    a, b = 1.0 * (x[:, 0] == 0), np.exp(-x[:, 0] / 10) / np.exp(-x / 10).sum()
    assert solve(costs(x, x), a, b).value == pytest.approx(b @ x[:, 0] ** 2, rel=1e-3)


@pytest.mark.parametrize("size", [2, 3, 6, 20])
def test_small_clean_samples_seldom_lose_a_point(size):
    x, y = np.random.default_rng(size).normal(size=(2, 400, size))
    in_a, in_b = flags_of((x[:, :, None] - y[:, None]) ** 2)
    assert np.mean(in_a.any(axis=1) | in_b.any(axis=1)) < 0.01


def test_dropping_a_large_clump_is_warned_of_unless_it_was_allowed():
    X_a, X_b = clouds(100, 100, far=45)
    with pytest.warns(BetaOTWarning, match="dropped 45% of b"):
        solve_sample(X_a, X_b)
    assert solve_sample(X_a, X_b, max_contamination=0.5).rejected_b == pytest.approx(0.45)


def test_a_bound_on_the_share_drops_the_most_outlying_first(backend):
    X_a, X_b = clouds(100, 100, far=25)
    X_b[:5] -= 300
    with pytest.warns(BetaOTWarning, match="keeps gross outliers that weigh 20% of b"):
        result = solve_sample(backend(X_a), backend(X_b), max_contamination=(0, 0.1))
    assert result.doubt_b >= 0.2 - 1e-9
    assert host(result.outliers_b)[:5].all() and host(result.outliers_b).sum() == 10


@pytest.mark.filterwarnings("ignore:max_contamination keeps")
def test_a_generator_keeps_the_small_one_of_two_modes_under_a_bound():
    generator = np.random.default_rng(0)
    modes = np.repeat([[0, 0], [12, 0], [0, 200]], [143, 47, 10], axis=0)
    data, model = modes + generator.normal(size=(200, 2)), generator.normal(size=(200, 2))
    for _ in range(8):
        plan = solve_sample(model, data, max_contamination=0.1, trusted="a", tol=1e-2).plan
        model = model + 0.5 * (plan @ data / plan.sum(axis=1, keepdims=True) - model)
    assert np.mean(model[:, 0] > 6) == pytest.approx(0.25, abs=0.03) and model[:, 1].max() < 5


@pytest.mark.parametrize("metric", ["seuclidean", "mahalanobis"])
@pytest.mark.parametrize("columns", [1, 20])
def test_outliers_do_not_set_the_scale_of_a_metric(metric, columns):
    X_a, X_b = clouds(200, 220, 20, far=0)
    X_b[200:, :columns] -= 999
    expected = exact(cdist(X_a, X_b[:200], metric))
    assert solve_sample(X_a, X_b, metric=metric).value == pytest.approx(expected, rel=0.02)


def test_a_point_whose_only_partners_are_far_goes_with_them():
    X_a, X_b = np.random.default_rng(0).normal(size=(2, 18, 2))
    X_a[:3] += 50
    X_b[0] += 50
    result = solve_sample(X_a, X_b, max_contamination=0.4)
    assert result.outliers_a.nonzero()[0].tolist() == [0, 1, 2]
    assert result.outliers_b.nonzero()[0].tolist() == [0]
