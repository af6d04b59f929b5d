"""POT's conventions in `solve` and `solve_sample`, sparse points and batches of clouds."""

import pickle

import numpy as np
import pytest
from scipy.sparse import coo_matrix, csr_array
from scipy.spatial.distance import cdist

from ot_beta import calibrate_outlier_cost, solve, solve_sample

from ..support.memory import traced
from ..support.problems import clouds, costs, exact, host, l1

X_A, X_B = clouds(far=0)
M = costs(X_A, X_B)


def test_pots_own_defaults_are_taken():
    assert solve(M, tol=None).value == solve(M).value
    assert solve(M, reg=0).value == pytest.approx(exact(M), rel=1e-12)
    assert solve(M, method=None).log["method"] == "refit"
    polluted = costs(*clouds())
    assert solve(polluted, reg=0, method="converged").value == pytest.approx(exact(polluted))


@pytest.mark.parametrize(
    ("metric", "options"),
    [("minkowski", {"p": p, **w}) for p in (1, 3, np.inf) for w in ({}, {"w": [1, 0, 2.5]})]
    + [
        (metric, {"w": [1, 0.5, 2.5]})
        for metric in ("sqeuclidean", "euclidean", "cosine", "cityblock")
    ],
    ids=str,
)
def test_p_and_w_are_scipys(backend, metric, options):
    result = solve_sample(
        backend(X_A), backend(X_B), metric=metric, reg=0, contamination=0, **options
    )
    assert float(result.value) == pytest.approx(exact(cdist(X_A, X_B, metric, **options)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 1}, "minkowski"),
        ({"w": [1, 2]}, "3 finite weights"),
        ({"w": [1] * 3, "metric": "mahalanobis"}, "takes no w"),
    ],
)
def test_p_and_w_are_never_ignored(options, message):
    with pytest.raises(ValueError, match=message):
        solve_sample(X_A, X_B, **options)


@pytest.mark.parametrize("reg", [None, 0])
def test_the_lazy_plan_is_the_plan(backend, reg):
    result = solve_sample(backend(X_A), backend(X_B), reg=reg)
    for key in (np.s_[:5], np.s_[3], np.s_[2:9:3, 4:], np.s_[:, 7], np.s_[1, 2]):
        assert np.allclose(host(result.lazy_plan[key]), host(result.plan)[key], rtol=1e-12)


def test_a_batch_has_a_sparse_plan():
    result = solve(np.stack([M, M**2]))
    assert l1(result.sparse_plan.toarray(), result.plan) < 1e-12


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cosine"])
@pytest.mark.parametrize("form", [csr_array, coo_matrix, np.asarray])
def test_sparse_points_give_what_dense_ones_give(metric, form):
    X_a, X_b = (np.where(x > 0, x, 0) for x in clouds(40, 50, 30))
    result = pickle.loads(pickle.dumps(solve_sample(csr_array(X_a), form(X_b), metric=metric)))
    assert l1(result.plan, solve_sample(X_a, X_b, metric=metric).plan) < 1e-8
    cost = calibrate_outlier_cost(form(X_a), metric=metric, random_state=0)
    assert cost == pytest.approx(calibrate_outlier_cost(X_a, metric=metric, random_state=0))


def test_sparse_points_are_never_made_dense():
    columns = np.random.default_rng(0).integers(0, 10**6, 4000)
    X = csr_array((np.ones(4000, int), (np.arange(4000) // 20, columns)), (200, 10**6))
    solve_sample(X_A, X_B)  # Imports are not the solver's memory.
    peak, result = traced(lambda: solve_sample(X[:100], X[100:]))
    assert peak < 5e7 and result.value == pytest.approx(40, rel=0.02)


@pytest.mark.parametrize(
    ("X_b", "metric", "message"),
    [
        ([[0, 1], [np.nan, 0]], "cosine", "row 1"),
        ([[0, 1], [0, 0]], "cosine", "point 1 of the second"),
        ([[0, 1]], "cityblock", "toarray"),
    ],
)
def test_bad_sparse_points_are_refused(X_b, metric, message):
    with pytest.raises(ValueError, match=message):
        solve_sample(np.eye(2), csr_array(X_b), metric=metric)


@pytest.mark.parametrize("metric", ["sqeuclidean", "cosine", "cityblock", "mahalanobis"])
@pytest.mark.parametrize("d", [3, 6])
def test_a_batch_of_clouds_may_share_one_side(backend, metric, d):
    X_a, X_b = np.stack([clouds(d=d, seed=seed)[0] for seed in range(3)]), clouds(d=d)[1]
    values = solve_sample(backend(X_a), backend(X_b), metric=metric).value
    assert host(values) == pytest.approx([solve_sample(x, X_b, metric=metric).value for x in X_a])


def test_batches_of_unlike_sizes_are_refused():
    with pytest.raises(ValueError, match=r"same number of clouds.*Flatten images"):
        solve_sample(np.zeros((3, 8, 8)), np.zeros((4, 8, 8)))
