"""Algorithm 1, Proposition 1 and the choice of settings for them."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ot_beta import BetaOTWarning, beta_ot, beta_ot2, iteration_budget
from ot_beta.datasets import make_toy_2d

from ..support.printed import algorithm_1
from ..support.problems import SMALL, clouds, costs, exact, host, l1, weights


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("beta", [1.1, 1.2, 1.37, 1.5, 2.0])
def test_the_plan_is_that_of_the_printed_algorithm(any_backend, beta, even):
    a, b, M = weights(30, 1, even), weights(40, 2, even), costs(*clouds())
    expected = algorithm_1(a, b, M, 1.5, beta, 12)
    given_M = any_backend(M)
    plan = beta_ot(any_backend(a), any_backend(b), given_M, 1.5, beta, 12, warn=False)
    assert expected.sum() > 0.1
    assert l1(plan, expected) < 1e-8
    assert (type(plan), plan.dtype, plan.device) == (type(given_M), given_M.dtype, given_M.device)


@pytest.mark.parametrize("beta", [1.2, 1.37])
def test_the_compiled_loop_gives_the_printed_plan(beta):
    a, b, M = weights(30, 1), weights(40, 2), costs(*clouds())
    plan = jax.jit(lambda *x: beta_ot(*x, 1.5, beta, 12))(a, b, M)
    assert l1(plan, algorithm_1(a, b, M, 1.5, beta, 12)) < 1e-8


@given(
    beta=st.sampled_from([1.05, 1.2, 1.25, 1.5, 2.0]),
    count=st.integers(1, 40),
    reg=st.floats(1e-3, 1e3),
    sizes=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    even=st.booleans(),
    spare=st.sampled_from([0.0, 1e-9, 0.5]),
    dtype=st.sampled_from([np.float32, np.float64]),
    near_share=st.sampled_from([0.0, 0.5]),
    seed=st.integers(0, 99),
)
def test_no_pair_at_outlier_cost_carries_mass(
    beta, count, reg, sizes, even, spare, dtype, near_share, seed
):
    # With spare = 0 the bound is a whole number, and with no near pair every step is the largest.
    q, (a, b) = beta - 1, (weights(size, seed, even) for size in sizes)
    cost = float(dtype(reg / q * (1 + (count + 1 + spare) * (a.max() ** q + b.max() ** q))))
    generator = np.random.default_rng(seed)
    near = generator.random(sizes) < near_share
    M = np.where(near, generator.uniform(0, 0.99 * cost, sizes), cost).astype(dtype)
    plan, log = beta_ot(a, b, M, reg, beta, outlier_cost=cost, log=True, warn=False)
    assert log["niter"] in (count, count + 1)
    assert not plan[~near].any()
    assert log["outliers_a"][~near.any(axis=1)].all()


def test_rounding_does_not_pile_up_past_the_bound_in_a_long_float32_run():
    cost = 7.0
    M = np.full((3, 3), cost, np.float32)
    reg = 0.2 * cost / (1 + 10_000.1 * 2 * 3**-0.2)
    plan, log = beta_ot([], [], M, reg, outlier_cost=cost, log=True, warn=False)
    assert log["niter"] == 10_000
    assert not plan.any()


def test_one_iteration_past_the_budget_reaches_the_outlier_cost():
    budget = iteration_budget(5, 5, 1.0, 1.2, 50.0)
    M = np.full((5, 5), 50.0)
    assert beta_ot([], [], M, 1.0, 1.2, budget, warn=False).sum() == 0
    assert beta_ot([], [], M, 1.0, 1.2, budget + 1, warn=False).sum() > 0


def test_the_budget_is_strict_where_the_bound_is_a_whole_number():
    # reg / q * (1 + T * (1/4 + 1/4)) = 6 at T = 10.
    assert iteration_budget(4, 4, 1.0, 2.0, 6.0) == 9
    assert iteration_budget([1] * 4, [0.25] * 4, 1.0, 2.0, 6.001) == 10
    assert iteration_budget(4, 4, 100.0, 2.0, 6.0) == 0


def test_the_toy_problem_gives_the_clean_value():
    X_a, X_b, outliers, _ = make_toy_2d(random_state=0)
    M = costs(X_a, X_b)
    assert beta_ot2([], [], M, 2, outlier_cost=400) == pytest.approx(exact(M[~outliers]), rel=0.03)


def test_the_settings_decide_the_count():
    M = costs(*clouds())

    def log_of(**settings):
        return beta_ot([], [], M, log=True, **settings)[1]

    budget = iteration_budget(30, 40, 0.5, 1.2, 60)
    assert log_of(reg=0.5, numItermax=7)["niter"] == 7
    assert log_of(reg=0.5, outlier_cost=60)["niter"] == budget
    assert log_of(reg=0.5, outlier_cost=60, numItermax=1000)["niter"] == budget
    assert log_of(reg=0.5, outlier_cost=60, numItermax=7)["niter"] == 7
    log = log_of(outlier_cost=60, method="early_stop")
    assert (log["method"], log["niter"]) == ("early_stop", 100)
    assert iteration_budget(30, 40, log["reg"], 1.2, 60) in (100, 101)
    assert log_of(numItermax=30)["outliers_b"][-2:].all()
    assert log_of(reg=0.5)["method"] == "refit"


@pytest.mark.parametrize("reg", [1e4, 1e-5])
def test_an_unworkable_count_names_a_reg_that_works(reg):
    with pytest.raises(ValueError, match="Use reg=") as error:
        beta_ot([], [], SMALL, reg, outlier_cost=50)
    suggested = float(str(error.value).split("Use reg=")[1].split(",")[0])
    assert beta_ot([], [], SMALL, suggested, outlier_cost=50).sum() == pytest.approx(1, abs=0.05)


def test_moving_little_mass_is_warned_of(backend):
    with pytest.warns(BetaOTWarning, match="of the mass was moved") as caught:
        assert beta_ot2([], [], backend(SMALL + 1e5), 2, numItermax=40) == 0
    assert caught[0].filename == __file__


def test_far_too_much_mass_is_warned_of():
    with pytest.warns(BetaOTWarning, match="times the mass that it should have"):
        beta_ot([], [], costs(*clouds()), 1000, 1.2, 1)


@pytest.mark.parametrize("settings", [{"reg": 0.5, "numItermax": 20}, {}, {"method": "converged"}])
def test_the_logged_potentials_give_the_plan(backend, settings):
    M, a, b = costs(*clouds()), 4 * weights(30), 4 * weights(40)
    plan, log = beta_ot(backend(a), backend(b), backend(M), log=True, **settings)
    u, v = map(host, log["potentials"])
    rebuilt = 4 * np.maximum(0, 1 + 0.2 * (u[:, None] + v - M) / log["reg"]) ** 5
    assert l1(plan, rebuilt) < 1e-8
    assert log["mass"] == pytest.approx(rebuilt.sum())
    assert (host(log["outliers_b"]) == (rebuilt.sum(axis=0) == 0)).all()
    value = beta_ot2(backend(a), backend(b), backend(M), **settings)
    assert float(value) == pytest.approx((rebuilt * M).sum())


def test_progress_is_shown_only_on_request(capsys):
    beta_ot([], [], SMALL, numItermax=17)
    assert capsys.readouterr().out == ""
    beta_ot([], [], SMALL, numItermax=17, verbose=True)
    assert "17/17" in capsys.readouterr().out


@pytest.mark.parametrize("shape", [(32, 48), (37, 53)])
def test_the_compiled_plan_is_the_printed_one_whether_or_not_runs_divide_the_sides(shape):
    M = 20 * np.random.default_rng(0).random(shape)
    a, b = (np.full(size, 1 / size) for size in shape)
    compiled = jax.jit(lambda M: beta_ot([], [], M, 2, numItermax=15))
    assert np.abs(compiled(M) - algorithm_1(a, b, M, 2, 1.2, 15)).sum() < 1e-8
    M[3, 4] = np.nan
    assert np.isnan(compiled(M)).any()


def test_a_run_long_enough_to_reach_gross_outliers_is_warned_of():
    M = costs(*clouds(100, 100, 2, far=5))
    beta_ot([], [], M, 2, 1.2, 30)
    with pytest.warns(BetaOTWarning, match="give mass to 5 far outliers"):
        beta_ot([], [], M, 2, 1.2, 1000)
