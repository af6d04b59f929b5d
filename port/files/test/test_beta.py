"""Tests for the module ot.beta"""

# License: MIT License

import numpy as np
import ot
import pytest
from ot.beta import beta_ot, beta_ot2


def polluted_costs():
    generator = np.random.RandomState(0)
    xs, xt = generator.randn(20, 2), generator.randn(25, 2) + 3
    xt[-1] = 50
    return ot.dist(xs, xt)


def test_early_stop_sends_no_mass_to_an_outlier(nx):
    M = polluted_costs()
    plan = nx.to_numpy(beta_ot([], [], nx.from_numpy(M), 2.0, outlier_cost=200))
    np.testing.assert_array_equal(plan.any(axis=0), np.arange(25) < 24)


def test_converged_is_near_exact_transport(nx):
    M, a, b = polluted_costs()[:, :-1], ot.unif(20), ot.unif(24)
    arguments = (*nx.from_numpy(a, b, M), 0.3)
    plan = nx.to_numpy(beta_ot(*arguments, method="converged"))
    np.testing.assert_allclose(plan.sum(axis=1), a, atol=1e-4)
    np.testing.assert_allclose(plan.sum(axis=0), b, atol=1e-4)
    value = nx.to_numpy(beta_ot2(*arguments, method="converged"))
    np.testing.assert_allclose(value, ot.emd2(a, b, M), rtol=0.02)


def test_dtype_and_device_are_kept(nx):
    for like in nx.__type_list__:
        M = nx.from_numpy(polluted_costs(), type_as=like)
        nx.assert_same_dtype_device(M, beta_ot([], [], M, 2.0, numItermax=5))


def test_an_early_stop_needs_a_limit():
    with pytest.raises(ValueError, match="numItermax or outlier_cost"):
        beta_ot([], [], polluted_costs(), 2.0)
