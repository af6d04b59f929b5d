"""The divergence, the drift test and the barycentre."""

import numpy as np
import ot
import pytest
from scipy.stats import chisquare

from ot_beta import divergence, drift_test, free_support_barycenter, solve_sample

from ..problems import clouds, costs, exact, host, l1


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


def test_the_drift_test_tells_drift_from_junk(backend):
    X_a, X_b = clouds(40, 40)
    result = drift_test(backend(X_a), backend(X_b + 0.5), n_resamples=19, random_state=0)
    assert result.pvalue == 0.05 and host(result.null_distribution).shape == (19,)
    assert result.statistic == pytest.approx(exact(costs(X_a, X_b[:-2] + 0.5)), rel=0.03)
    assert host(result.outliers_b).nonzero()[0].tolist() == [38, 39]


def test_under_junk_alone_the_drift_tests_p_values_are_uniform():
    samples = (clouds(20, 22, seed=seed) for seed in range(100))
    found = [drift_test(x, y - 0.5, n_resamples=9, random_state=0).pvalue for x, y in samples]
    assert chisquare(np.histogram(found, np.linspace(0.05, 1.05, 11))[0]).pvalue > 0.01


def test_the_drift_test_shows_progress_on_request(capsys):
    drift_test(*clouds(), n_resamples=3)
    assert not capsys.readouterr().out
    drift_test(*clouds(), n_resamples=3, verbose=True)
    assert "4/4" in capsys.readouterr().out


@pytest.mark.parametrize("given", [{}, {"contamination": 0.1}, {"max_contamination": 0.2}])
def test_a_barycentre_from_far_away_is_pots_of_the_clean_clouds(backend, given):
    generator = np.random.default_rng(0)
    clean = [generator.normal(k, [1, k + 1], (45, 2)) for k in range(3)]
    polluted = [
        np.r_[x, generator.normal(size=(5, 2)) + 80 * np.cos([k, 2 * k + 1])]
        for k, x in enumerate(clean)
    ]
    start, shares = generator.normal(1000, size=(45, 2)), [0.5, 0.25, 0.25]
    expected = ot.lp.free_support_barycenter(
        clean, [ot.unif(45)] * 3, start, weights=np.array(shares)
    )
    X, log = free_support_barycenter(
        [backend(x) for x in polluted], None, backend(start), weights=shares, log=True, **given
    )
    ours, pots = (np.dot(shares, [exact(costs(host(x), y)) for y in clean]) for x in (X, expected))
    assert ours == pytest.approx(pots, rel=0.03) and type(X) is type(backend(start))
    assert all(l1(mask, 1.0 * (np.arange(50) >= 45)) == 0 for mask in log["outliers"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: drift_test(x, x, n_resamples=0), "n_resamples must be a whole number"),
        (lambda x: drift_test(x[None], x), "Flatten"),
        (lambda x: free_support_barycenter([x], [None] * 2, x), "has 1 clouds and"),
        (lambda x: free_support_barycenter([x], [[1, 2]], x), r"measures_weights\[0\] has shape"),
        (lambda x: free_support_barycenter([x], None, x[:, :2]), "same number of columns"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(clouds()[0])


@pytest.mark.parametrize("distinct", [1, 3])
def test_equal_rows_of_a_start_part(distinct):
    shapes = [np.random.default_rng(k).normal(k, 1, (60, 2)) for k in range(3)]
    start = np.resize(np.arange(2.0 * distinct), (18, 2))
    pots = ot.lp.free_support_barycenter(shapes, [ot.unif(60)] * 3, start)
    ours, theirs = (
        sum(exact(costs(x, y)) for y in shapes)
        for x in (free_support_barycenter(shapes, None, start), pots)
    )
    assert ours < 1.03 * theirs


def test_on_a_line_the_drift_statistic_is_that_of_sorting():
    x, y = np.random.default_rng(0).normal(size=(2, 1000))
    assert drift_test(x, y, n_resamples=1).statistic == pytest.approx(
        np.mean((np.sort(x) - np.sort(y)) ** 2)
    )


@pytest.mark.parametrize("settings", [{}, {"reg": 0}, {"reg": 20.0}])
def test_pairs_are_drawn_as_the_plan_says(backend, settings):
    X_a, X_b = map(backend, clouds(4, 6, far=1))
    result = solve_sample(X_a, X_b, **settings)
    i, j = result.sample_pairs(20_000, random_state=0)
    drawn = np.bincount(6 * host(i) + host(j), minlength=24).reshape(4, 6) / 20_000
    assert type(i) is type(X_a) and l1(drawn, result.plan) < 0.04 and not drawn[:, -1].any()
    assert l1(result.sample_pairs(20_000, 0)[0], i) == 0


def test_each_problem_of_a_batch_gets_its_own_pairs():
    X = clouds(5)[0]
    i, j = solve_sample(np.stack([X, X[::-1]]), X).sample_pairs(30, 0)
    assert (i[0] == j[0]).all() and (i[1] == 4 - j[1]).all()
