"""Tests for module beta on OT with beta-potential regularization"""

# Author: the ot_beta developers
#
# License: MIT License

import numpy as np
import pytest

import ot
from ot.beta import beta_ot, beta_ot2


def polluted_problem():
    rng = np.random.RandomState(0)
    xs, xt = rng.randn(20, 2), rng.randn(25, 2) + 3
    xt[-1] = 50
    return ot.unif(20), ot.unif(25), ot.dist(xs, xt)


@pytest.mark.parametrize("method", ["early_stop", "partial"])
def test_an_outlier_gets_no_mass(nx, method):
    a, b, M = nx.from_numpy(*polluted_problem())
    plan = nx.to_numpy(beta_ot(a, b, M, 2.0, outlier_cost=200.0, method=method))
    np.testing.assert_array_equal(plan.any(axis=0), np.arange(25) < 24)


def test_the_arguments_of_sinkhorn_give_a_coupling_near_emd(nx):
    a, b, M = polluted_problem()
    plan = nx.to_numpy(beta_ot(*nx.from_numpy(a, b, M), 0.1))
    np.testing.assert_allclose(plan.sum(axis=1), a, atol=1e-4)
    np.testing.assert_allclose(plan.sum(axis=0), b, atol=1e-4)
    np.testing.assert_allclose(np.sum(plan * M), ot.emd2(a, b, M), rtol=0.01)


def test_a_share_gives_partial_wasserstein(nx):
    a, b, M = polluted_problem()
    loss = beta_ot2(*nx.from_numpy(a, b, M), 0.1, contamination=0.2)
    expected = ot.partial.partial_wasserstein2(a, b, M, 0.8)
    np.testing.assert_allclose(nx.to_numpy(loss), expected, rtol=0.01)


def test_dtype_and_device_are_kept(nx):
    for tp in nx.__type_list__:
        a, b, M = nx.from_numpy(*polluted_problem(), type_as=tp)
        nx.assert_same_dtype_device(M, beta_ot(a, b, M, 2.0, numItermax=20))
        nx.assert_same_dtype_device(M, beta_ot2(a, b, M, 20.0, stopThr=1e-2))


def test_log_and_verbose(capsys):
    a, b, M = polluted_problem()
    plan, log = beta_ot([], [], M, 2.0, numItermax=20, log=True, verbose=True)
    assert log["niter"] == len(log["err"]) == 20
    assert "   20|" in capsys.readouterr().out
    lift = log["u"][:, None] + log["v"] - M
    np.testing.assert_allclose(plan, np.maximum(1 + 0.1 * lift, 0) ** 5, atol=1e-12)


def test_warnings():
    a, b, M = polluted_problem()
    with pytest.warns(UserWarning, match="moved 0 times the mass"):
        beta_ot(a, b, M, 1e-3, numItermax=10)
    with pytest.warns(UserWarning, match="did not converge"):
        beta_ot(a, b, M, 1e-3, numItermax=2, method="converged")


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "early_stop"},
        {"method": "partial"},
        {"method": "converged", "outlier_cost": 1.0},
        {"method": "unknown"},
        {"contamination": 1.0},
        {"outlier_cost": 1.0},
        {"beta": 1.0},
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError):
        beta_ot(*polluted_problem(), 2.0, **settings)
