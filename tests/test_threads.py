"""Scans on several threads. Parallel test runs allow only one, so these tests set the count."""

from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import numpy as np
import ot
import pytest

import ot_beta


@pytest.mark.parametrize("settings", [{}, {"reg": 2, "outlier_cost": 400}])
def test_two_threads_give_the_plan_of_one(settings, small_tiles, monkeypatch):
    rng = np.random.default_rng(0)
    M = ot.dist(rng.normal(size=(800, 2)), rng.normal(5, size=(900, 2)))
    pools = Mock(wraps=ThreadPoolExecutor)
    monkeypatch.setattr("ot_beta._threads.ThreadPoolExecutor", pools)

    monkeypatch.setattr("ot_beta._threads.thread_count", lambda: 1)
    expected = ot_beta.beta_ot([], [], M, **settings)
    monkeypatch.setattr("ot_beta._threads.thread_count", lambda: 2)
    plan = ot_beta.beta_ot([], [], M, **settings)

    pools.assert_called_with(2)
    np.testing.assert_array_equal(plan, expected)
