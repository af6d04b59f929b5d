"""Dask arrays give what one process gives."""

import os
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

from ot_beta import calibrate_outlier_cost, solve_sample

from ..support.problems import clouds, l1

X_A, X_B = clouds(500, 600, 30, far=10)
EARLY = {"method": "early_stop", "reg": 1.0, "outlier_cost": 100}


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def chunked():
    return da.from_array(X_A, chunks=(250, 10)), da.from_array(X_B, chunks=(200, -1))


@pytest.mark.parametrize(
    "settings",
    [EARLY, {"tol": 1e-2}, {"method": "refit_exact"}, {"method": "converged", "tol": 0.1}],
)
def test_a_cluster_gives_the_result_of_one_process(client, settings):
    expected, result = solve_sample(X_A, X_B, **settings), solve_sample(*chunked(), **settings)
    assert result.value == pytest.approx(expected.value, rel=1e-9)
    assert (result.outliers_b == expected.outliers_b).all()
    assert l1(result.sparse_plan.toarray(), expected.plan) < 1e-8


@pytest.mark.parametrize("metric", ["cosine", "seuclidean", "mahalanobis", "cityblock"])
def test_dasks_local_scheduler_works_for_any_metric_and_one_numpy_cloud(metric):
    settings = {"metric": metric, "method": "early_stop", "max_iter": 10}
    result = solve_sample(X_A, chunked()[1], **settings)
    assert l1(result.plan, solve_sample(X_A, X_B, **settings).plan) < 1e-8


def test_calibration_takes_a_dask_array(client):
    expected = calibrate_outlier_cost(X_A, random_state=0)
    assert calibrate_outlier_cost(chunked()[0], random_state=0) == pytest.approx(expected)


def test_a_nan_on_a_worker_is_located(client):
    X = X_B.copy()
    X[321, 4] = np.nan
    with pytest.raises(ValueError, match="X_b has NaN or infinity in row 321"):
        solve_sample(chunked()[0], da.from_array(X, chunks=200))


def test_losing_a_worker_midway_changes_nothing(client, tmp_path):
    def metric(caller, x, y):
        """Squared distances, never in the caller's process. The eighth call ends its worker."""
        assert os.getpid() != caller
        for call in range(8):
            try:
                (tmp_path / str(call)).touch(exist_ok=False)
            except FileExistsError:
                continue
            if call == 7:
                os._exit(1)
            break
        return ((x[:, None] - y) ** 2).sum(axis=-1)

    before = set(client.run(os.getpid).values())
    result = solve_sample(*chunked(), metric=partial(metric, os.getpid()), **EARLY)
    assert before - set(client.run(os.getpid).values())
    assert l1(result.plan, solve_sample(X_A, X_B, **EARLY).plan) < 1e-8


@pytest.mark.parametrize("reg", [None, "auto"])
def test_a_plan_outlives_the_data_behind_its_arrays(reg):
    stored = X_B[:60].copy()
    lazy = da.from_delayed(dask.delayed(lambda: stored.copy())(), stored.shape, float)
    with dask.config.set(scheduler="synchronous"):
        result = solve_sample(X_A[:50], lazy, reg=reg)
        stored += 1
        assert l1(result.plan, solve_sample(X_A[:50], X_B[:60], reg=reg).plan) < 1e-8
