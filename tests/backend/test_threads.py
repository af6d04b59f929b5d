"""Scans on several threads. Parallel test runs allow only one, so these tests set the count."""

from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import numpy as np
import ot
import pytest
from threadpoolctl import threadpool_limits

import ot_beta
from ot_beta._backend import threads


@pytest.mark.parametrize("settings", [{}, {"reg": 2, "outlier_cost": 400}])
def test_two_threads_give_the_plan_of_one(settings, small_tiles, monkeypatch):
    rng = np.random.default_rng(0)
    M = ot.dist(rng.normal(size=(800, 2)), rng.normal(5, size=(900, 2)))
    pools = Mock(wraps=ThreadPoolExecutor)
    monkeypatch.setattr("ot_beta._backend.threads.ThreadPoolExecutor", pools)

    monkeypatch.setattr("ot_beta._backend.threads.thread_count", lambda: 1)
    expected = ot_beta.beta_ot([], [], M, **settings)
    monkeypatch.setattr("ot_beta._backend.threads.thread_count", lambda: 2)
    plan = ot_beta.beta_ot([], [], M, **settings)

    pools.assert_called_with(2)
    np.testing.assert_array_equal(plan, expected)


def test_a_limit_from_threadpoolctl_is_obeyed(small_tiles, monkeypatch):
    pools = Mock(wraps=ThreadPoolExecutor)
    monkeypatch.setattr("ot_beta._backend.threads.ThreadPoolExecutor", pools)
    M = np.random.default_rng(0).random((800, 900))
    for limit in (1, 2):
        with threadpool_limits(limit):
            ot_beta.beta_ot2([], [], M, 0.01, numItermax=5, warn=False)
        assert pools.called == (limit == 2)


def test_omp_num_threads_holds_for_a_blas_that_is_not_known(monkeypatch):
    monkeypatch.setattr(threads, "_blas", lambda: Mock(info=list))
    for count in (1, 3):
        monkeypatch.setenv("OMP_NUM_THREADS", str(count))
        assert threads.thread_count() == count
