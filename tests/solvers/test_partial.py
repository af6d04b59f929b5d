"""Partial transport, and the shares that are built on it."""

import numpy as np
import ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from ot_beta import beta_ot, solve, solve_sample

from ..support.problems import clouds, costs, exact, host, l1, weights

A, B, M = weights(30, 1), weights(40, 2), costs(*clouds())
problems = given(
    seed=st.integers(0, 999),
    sizes=st.tuples(st.integers(2, 40), st.integers(3, 40)),
    beta=st.sampled_from([1.1, 1.2, 1.5, 2.0]),
    level=st.floats(0.05, 0.9),
)


@settings(max_examples=40)
@problems
def test_no_pair_at_outlier_cost_carries_mass_however_long_it_runs(seed, sizes, beta, level):
    a, b = (weights(size, seed) for size in sizes)
    M = (costs(*clouds(*sizes, seed=seed)).round(1) + 0.1).astype("fd"[seed % 2])
    cost = max(float(np.quantile(M, level, method="lower")), float(M.min()) + 0.1)
    count = (1, 3, None)[seed % 3]
    plan = beta_ot(a, b, M, None, beta, count, method="partial", outlier_cost=cost, warn=not count)
    assert not plan[M >= cost].any()
    assert (plan.sum(axis=1) <= a + 1e-6).all() and (plan.sum(axis=0) <= b + 1e-6).all()


@settings(max_examples=40)
@problems
def test_with_a_share_it_is_pots_partial_transport(seed, sizes, beta, level):
    a, b, M = *(weights(size, seed) for size in sizes), costs(*clouds(*sizes, seed=seed))
    result = solve(M, a, b, "auto", beta=beta, method="partial", contamination=level)
    assert result.value == pytest.approx(ot.partial.partial_wasserstein2(a, b, M, 1 - level), 0.02)
    assert result.mass == pytest.approx(1 - level, abs=3e-4)


def test_with_a_cost_it_solves_the_stated_problem():
    a, b, M, cost, reg = weights(5), weights(6), costs(*clouds(5, 6, far=1)), 4.0, 3.0

    def negated_dual(x):
        s = np.maximum(cost + x[:5, None] + x[5:] - M, 0) * 0.2 / reg
        gradient = np.r_[(s**5).sum(1) - a, (s**5).sum(0) - b]
        return reg / 1.2 * (s**6).sum() - x @ np.r_[a, b], gradient

    x = minimize(negated_dual, np.zeros(11), jac=True, bounds=[(None, 0)] * 11, tol=1e-15).x
    expected = (np.maximum(cost + x[:5, None] + x[5:] - M, 0) * 0.2 / reg) ** 5
    assert (
        l1(solve(M, a, b, reg, method="partial", outlier_cost=cost, tol=1e-10).plan, expected)
        < 1e-6
    )


@pytest.mark.parametrize("d", [2, 20])
@pytest.mark.parametrize("given", [{"contamination": 0.15}, {"outlier_cost": 60}], ids=str)
def test_large_problems_agree_with_the_simplex(d, given):
    X_a, X_b = clouds(400, 450, d, far=30)
    result, exact = (solve_sample(X_a, X_b, reg=x, method="partial", **given) for x in ("auto", 0))
    assert result.value == pytest.approx(exact.value, rel=0.02)
    assert result.rejected_b == pytest.approx(exact.rejected_b, abs=0.01)
    assert result.outliers_b[-30:].all()


def test_a_refit_with_a_share_is_that_plan_renormalized(any_backend):
    partial = solve(M, A, B, method="partial", contamination=0.2)
    refit = solve(*map(any_backend, (M, A, B)), contamination=0.2)
    assert l1(refit.plan, partial.plan / 0.8) < 1e-8
    assert (refit.rejected_a, refit.rejected_b) == pytest.approx((0.2, 0.2))
    assert host(refit.outliers_b)[-2:].all() and host(refit.scores_b).argmax() >= 38
    exact = solve(M, A, B, contamination=0.2, method="refit_exact").value
    assert exact == pytest.approx(ot.partial.partial_wasserstein2(A, B, M, 0.8) / 0.8)


@pytest.mark.parametrize(
    "given", [{"contamination": (0, 0.05)}, {"contamination": 0.05, "trusted": "a"}]
)
def test_each_side_loses_its_own_share(given):
    result = solve(M, **given)
    assert l1(result.marginal_a, ot.unif(30)) < 1e-3
    assert l1(result.marginal_b, np.r_[ot.unif(38), 0, 0]) < 1e-3


def test_a_share_of_zero_drops_nothing():
    assert l1(solve(M, contamination=0).plan, solve(M, method="converged").plan) == 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"contamination": 0.1, "max_contamination": 0.2}, "cannot go with max_contamination"),
        ({"contamination": 0.1, "outlier_cost": 5}, "cannot go with outlier_cost"),
        ({"contamination": 0.1, "numItermax": 5}, "early stop.*contamination"),
        ({"max_contamination": 0.1, "numItermax": 5}, "early stop.*max_contamination"),
        ({"contamination": 0.1, "method": "converged"}, "cannot honour contamination"),
        ({"method": "partial"}, "needs either outlier_cost or contamination"),
        ({"method": "partial", "outlier_cost": 5, "trusted": "a"}, "trusted side"),
        ({"contamination": (0.1, 0.1), "trusted": "b"}, "trusted side"),
        ({"contamination": 10}, "from 0 up to but not 1"),
        ({"max_contamination": (0.1, 0.1, 0.1)}, "or a pair"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        beta_ot([], [], M, **given)


@pytest.mark.parametrize("given", [{"contamination": 0.2}, {"outlier_cost": 1e4}], ids=str)
def test_a_point_with_no_allowed_pair_is_left_behind(given):
    M = costs(*clouds(far=0)) - 3
    M[0] = np.inf
    result = solve(M, reg="auto", method="partial", **given)
    assert result.outliers_a[0] and result.log["niter"] < 100
    assert result.value == pytest.approx(solve(M, reg=0, method="partial", **given).value, rel=0.03)


def test_a_share_above_the_true_one_takes_few_iterations_in_two_dimensions():
    X_a, X_b = np.random.default_rng(0).normal([[[0]], [[0.3]]], size=(2, 1200, 2))
    X_b[:60] += 30
    result = solve_sample(X_a, X_b, contamination=0.1)
    assert result.converged and result.log["niter"] < 80 and result.outliers_b[:60].all()


def test_large_problems_of_a_batch_get_the_values_that_they_get_alone():
    X_a, X_b = np.random.default_rng(0).normal(size=(2, 2, 1100, 2))
    alone = [solve_sample(x, y).value for x, y in zip(X_a, X_b, strict=True)]
    assert solve_sample(X_a, X_b).value == pytest.approx(alone, rel=1e-9)


def test_an_empty_partial_problem_moves_nothing(backend):
    X, Y = clouds(12, 12, far=0)
    M = costs(X, Y)
    given = np.stack([M, M]), np.ones((2, 12)), np.ones((2, 12)) * [[0], [1]]
    result = solve(*map(backend, given), method="partial", outlier_cost=1e3)
    assert (
        host(result.value) == pytest.approx([0, 12 * exact(M)]) and not host(result.plan)[0].any()
    )


@pytest.mark.parametrize("share", [0.3, (0.3, 0.1), (0.1, 0.3)])
def test_partial_transport_does_not_jump_with_the_totals(share):
    X, Y = clouds(12, 12, far=0)
    M = costs(X, Y)
    uniform, totals = ot.unif(12), np.linspace(0.97, 1.03, 25)
    values = [
        solve(M, uniform, t * uniform, method="partial", contamination=share).value for t in totals
    ]
    assert np.abs(np.diff(np.log(values))).max() < 0.015
