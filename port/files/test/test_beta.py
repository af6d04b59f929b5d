"""Tests for module beta on OT with beta-potential regularization"""

# Author: the ot_beta developers
#
# License: MIT License

import numpy as np
import pytest

import ot
from ot.beta import beta_ot, beta_ot2


def polluted_problem(n=20, outliers=1):
    rng = np.random.RandomState(0)
    xs, xt = rng.randn(n, 2), rng.randn(n + outliers, 2) + 5
    xt[n:] += 40
    return ot.unif(n), ot.unif(n + outliers), ot.dist(xs, xt)


def test_an_outlier_gets_no_mass(nx):
    plan, log = beta_ot(*nx.from_numpy(*polluted_problem()), 2.0, log=True)
    np.testing.assert_array_equal(nx.to_numpy(plan).any(axis=0), np.arange(21) < 20)
    np.testing.assert_array_equal(nx.to_numpy(log["outliers_b"]), np.arange(21) == 20)
    assert not nx.to_numpy(log["outliers_a"]).any()


def test_the_arguments_of_sinkhorn_give_the_clean_value():
    a, b, M = polluted_problem(300, 2)
    clean = ot.emd2([], [], M[:, :300].copy())
    np.testing.assert_allclose(beta_ot2(a, b, M, 1.0), clean, rtol=0.01)
    assert ot.emd2(a, b, M) > 1.3 * clean


def test_the_budget_is_the_last_count_under_the_bound():
    a, b = np.array([1.0, 3.0]), np.array([2.0, 2.0])
    count = ot.beta.iteration_budget(a, b, 2.0, 2.0, 100.0)
    assert 2 * (1 + count * 1.25) < 100 <= 2 * (1 + (count + 1) * 1.25)


def test_dtype_and_device_are_kept(nx):
    for tp in nx.__type_list__:
        a, b, M = nx.from_numpy(*polluted_problem(), type_as=tp)
        nx.assert_same_dtype_device(M, beta_ot(a, b, M, 2.0))
        nx.assert_same_dtype_device(M, beta_ot2(a, b, M, 2.0))


@pytest.mark.skipif(not ot.backend.torch, reason="Torch is not installed")
def test_gradients_match_finite_differences():
    torch = ot.backend.torch
    a, b, M = polluted_problem(4)
    M[0, 0] = np.inf
    arrays = [torch.tensor(x, requires_grad=True) for x in (a + [0, 1, 2, 3], b, M)]

    def loss(a, b, M):
        return beta_ot2(a, b * a.sum() / b.sum(), M, 3.0, outlier_cost=200.0)

    assert torch.autograd.gradcheck(loss, arrays)


def test_log_and_verbose(capsys):
    a, b, M = polluted_problem()
    plan, log = beta_ot([], [], M, 2.0, numItermax=15, log=True, verbose=True)
    assert log["niter"] == len(log["err"]) == 15
    assert log["outlier_cost"] == 5 * np.median(M)
    assert "   14|" in capsys.readouterr().out
    lift = log["u"][:, None] + log["v"] - M
    np.testing.assert_allclose(plan, np.maximum(1 + 0.1 * lift, 0) ** 5, atol=1e-12)


def test_an_empty_plan_and_unequal_totals_are_reported():
    a, b, M = polluted_problem()
    with pytest.warns(UserWarning, match="has 0 times the mass"):
        beta_ot(a, b, M, 1e-3, numItermax=10)
    with pytest.raises(AssertionError, match="must have the same sum"):
        beta_ot(a, 7 * b, M, 2.0)


@pytest.mark.parametrize(
    "settings",
    [
        {"outlier_cost": 1.0},
        {"beta": 1.0},
        {"reg": 0.0},
        {"M": np.ones((3, 3))},
        {"M": np.full((20, 21), np.nan)},
    ],
)
def test_bad_input_is_refused(settings):
    a, b, M = polluted_problem()
    with pytest.raises(ValueError):
        beta_ot(**{"a": a, "b": b, "M": M, "reg": 2.0, **settings})


def test_solve_reaches_it(nx):
    a, b, M = nx.from_numpy(*polluted_problem())
    result = ot.solve(M, a, b, reg=2.0, reg_type="beta")
    found = nx.to_numpy(result.plan, result.value_linear)
    np.testing.assert_allclose(found[0], nx.to_numpy(beta_ot(a, b, M, 2.0)))
    np.testing.assert_allclose(found[1], nx.to_numpy(beta_ot2(a, b, M, 2.0)))
