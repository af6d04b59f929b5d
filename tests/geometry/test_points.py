"""`solve`, `solve_sample`, their result, and the calibration."""

import copy
import pickle

import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist

import ot_beta
from ot_beta import calibrate_outlier_cost, solve, solve_sample
from ot_beta._api.calibrate import halves
from ot_beta._geometry.metrics import PORTABLE_METRICS, SCIPY_METRICS

from ..support.problems import METHODS, clouds, costs, host, l1, weights


@pytest.fixture(params=["one tile", "many tiles"])
def tiling(request, resize):
    if request.param == "many tiles":
        resize(tile=2**9, single_tile=2**9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("metric", PORTABLE_METRICS)
def test_points_give_what_their_matrix_gives(backend, tiling, metric, method):
    X_a, X_b = clouds(20, 30, 4)
    a, b = weights(20), weights(30)
    settings = {"method": method, "max_iter": 20 if method == "early_stop" else None, "tol": 1e-2}
    # A standardized metric takes its scale from the points that are kept.
    kept = np.r_[X_a, X_b if method == "converged" else X_b[:-2]]
    scale = {
        "seuclidean": {"V": kept.var(axis=0, ddof=1)},
        "mahalanobis": {"VI": np.linalg.inv(np.cov(kept.T))},
    }
    expected = solve(cdist(X_a, X_b, metric, **scale.get(metric, {})), a, b, **settings)
    result = solve_sample(*map(backend, (X_a, X_b, a, b)), metric, **settings)
    assert float(result.value) == pytest.approx(expected.value, rel=1e-6)
    assert (host(result.outliers_b) == expected.outliers_b).all()
    if method != "refit_exact":  # Whose plan need not be unique.
        assert l1(result.plan, expected.plan) < 1e-6


@pytest.mark.parametrize("metric", SCIPY_METRICS)
def test_scipys_metrics_work_on_numpy(tiling, metric):
    X_a, X_b = (np.random.default_rng(seed).random((30, 40)) < 0.5 for seed in (0, 1))
    expected = solve(cdist(X_a.astype(float), X_b.astype(float), metric)).value
    assert solve_sample(X_a, X_b, metric=metric).value == pytest.approx(expected)


def test_a_callable_metric_gets_blocks_of_the_callers_kind(backend, tiling):
    X_a, X_b = map(backend, clouds())

    def metric(x, y):
        assert type(x) is type(y) is type(X_a)
        return ((x[:, None] - y[None]) ** 2).sum(-1)

    expected = float(solve_sample(X_a, X_b, tol=1e-2).value)
    assert float(solve_sample(X_a, X_b, metric=metric, tol=1e-2).value) == pytest.approx(expected)


@pytest.mark.parametrize("reg", [None, "auto"])
def test_points_stay_on_their_device(any_backend, tiling, reg):
    X_a, X_b = clouds()
    result = solve_sample(any_backend(X_a), any_backend(X_b), reg=reg)
    assert result.plan.device == result.outliers_a.device == any_backend(X_a).device
    assert l1(result.plan, solve(costs(X_a, X_b), reg=reg).plan) < 1e-8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [30, 250])
def test_the_results_fields_agree_with_its_plan(backend, monkeypatch, method, size):
    X_a, X_b = clouds(size, size + 5, 20)
    result = solve_sample(backend(X_a), backend(X_b), [2] * size, method=method)
    with monkeypatch.context() as patch:
        patch.setattr("ot_beta._api.held_plan.HeldPlan.dense", None)
        sparse, (rows, columns), text = result.sparse_plan, result.marginals, repr(result)
    plan = host(result.plan)
    assert isinstance(result, ot.utils.OTResult) and isinstance(result, ot_beta.BetaOTResult)
    assert l1(sparse.toarray(), plan) < 1e-9
    assert l1(rows, plan.sum(axis=1)) + l1(columns, plan.sum(axis=0)) < 1e-9
    assert float(result.value) == pytest.approx((plan * costs(X_a, X_b)).sum())
    assert result.value_linear == result.value
    assert result.mass == pytest.approx(plan.sum())
    assert (host(result.outliers_b) == ~plan.any(axis=0)).all()
    assert f"in b: {host(result.outliers_b).sum()} of {size + 5}" in text
    assert "Nakamura" in result.citation


@pytest.mark.parametrize("size", [30, 250])
def test_a_result_can_be_copied_and_pickled(size):
    result = solve_sample(*clouds(size, size))
    for other in (copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        assert l1(other.plan, result.plan) == 0


def test_bytes_do_not_wrap_around(backend):
    X_a, X_b = backend(np.uint8([[0, 10], [5, 0]])), backend(np.uint8([[200, 210], [205, 200]]))
    assert float(solve_sample(X_a, X_b, method="refit_exact").value) == pytest.approx(80_000)


def test_float32_far_from_the_origin_is_as_if_centred(backend, tiling):
    X_a, X_b = ((x + 1e4).astype(np.float32) for x in clouds())
    value = solve_sample(backend(X_a), backend(X_b)).value
    assert host(value).dtype == np.float32
    assert float(value) == pytest.approx(solve(costs(X_a, X_b)).value, rel=2e-3)


def test_a_vector_is_points_on_a_line(backend):
    x = np.arange(5.0)
    assert float(solve_sample(backend(x), backend(x + 2)).value) == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cosine"])
def test_a_cloud_is_at_no_distance_from_itself(backend, metric):
    X = backend(np.repeat(clouds()[0], 2, axis=0))
    result = solve_sample(X, X, metric=metric)
    assert 0 <= float(result.value) < 1e-4
    assert not host(result.outliers_a).any()


@pytest.mark.parametrize(
    ("X_b", "metric", "message"),
    [
        ([[0, 0], [1, np.nan]], "sqeuclidean", "X_b has NaN or infinity in row 1"),
        ([[np.inf, 0]], "sqeuclidean", "X_b has NaN or infinity in row 0"),
        ([[0, 0, 0]], "sqeuclidean", "X_a has 2 but X_b has 3"),
        (np.zeros((2, 2, 2, 2)), "sqeuclidean", "Flatten images"),
        ([[1, 1], [0, 0]], "cosine", "point 1 of the second"),
        ([[1, 1]], "l2", "Unknown metric 'l2'. Choose from"),
        ([[1, 1]], lambda x, y: 0.0, "metric returned shape"),
    ],
)
def test_bad_points_are_refused(backend, X_b, metric, message):
    with pytest.raises(ValueError, match=message):
        solve_sample(backend(np.eye(2)), backend(np.array(X_b, float)), metric=metric)


def test_an_exact_refit_that_needs_a_matrix_too_large_says_so(monkeypatch):
    monkeypatch.setattr("ot_beta._solvers.simplex.available_bytes", lambda: 10)
    with pytest.raises(ValueError, match='Use method="refit"'):
        solve_sample(*clouds(800, 800), method="refit_exact", contamination=0.1)


def test_calibration_is_a_percentile_of_nearest_neighbour_costs(any_backend, tiling):
    X = clouds(200)[0]
    first, second = halves(200, False, 3)
    assert sorted([*first, *second]) == list(range(200))
    expected = np.percentile(costs(X[first], X[second]).min(axis=1), 90)
    assert calibrate_outlier_cost(any_backend(X), 90, random_state=3) == pytest.approx(expected)


def test_a_percentile_given_as_a_fraction_gets_a_warning():
    with pytest.warns(ot_beta.BetaOTWarning, match="Did you mean 95"):
        calibrate_outlier_cost(np.arange(10.0), 0.95)


def test_overlapping_halves_share_about_half_of_their_points():
    X = np.arange(1000.0)
    assert calibrate_outlier_cost(X, 60, overlap=True, random_state=0) == 1
    with pytest.warns(ot_beta.BetaOTWarning, match="calibrated cost is 0"):
        assert calibrate_outlier_cost(X, 40, overlap=True, random_state=0) == 0
