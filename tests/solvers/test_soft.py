"""Soft marginals, beside POT run to convergence, duality and finite differences."""

import warnings

import numpy as np
import ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import kl_div

from ot_beta import BetaOTWarning, Reason, solve, solve_sample

from ..support.memory import traced
from ..support.problems import clouds, costs, digit_halves, exact, host, l1, weights
from ..support.soft import dual_bound, primal, soft_problem

X_A, X_B = clouds(14, 17, far=0)
A, B, M = weights(14, 1), 1.6 * weights(17, 2), costs(X_A, X_B)


def pots(M, a, b, penalties):
    return ot.solve(M, a, b, unbalanced=penalties, max_iter=30_000, tol=1e-13)


@pytest.mark.parametrize("penalties", [0.05, (20.0, 0.5)])
def test_the_value_and_the_plan_are_pots(any_backend, penalties):
    expected = pots(M, A, B, penalties)
    result = solve(*map(any_backend, (M, A, B)), unbalanced=penalties)
    assert float(result.value) == pytest.approx(expected.value, rel=0.02)
    assert float(result.value_linear) == pytest.approx((host(result.plan) * M).sum())
    assert l1(result.marginal_a, expected.marginal_a) < 0.05 * expected.plan.sum()
    assert result.log["unbalanced"] == penalties


@settings(max_examples=40)
@given(
    sizes=st.tuples(st.integers(1, 90), st.integers(1, 90), st.sampled_from([1, 2, 20])),
    powers=st.tuples(st.floats(-3, 6), st.floats(-3, 6) | st.just(np.inf)),
    tails=st.sampled_from([2, 50]),
    beta=st.sampled_from([1.2, 1.2, 1.5]),
    seed=st.integers(0, 999),
)
def test_the_value_is_within_two_percent_at_any_penalty(sizes, powers, tails, beta, seed):
    generator, (m, n, d) = np.random.default_rng(seed), sizes
    M = costs(generator.standard_t(tails, (m, d)), generator.standard_t(tails, (n, d)))
    a, b = (w / w.sum() for w in (generator.lognormal(0, seed % 3, size) for size in (m, n)))
    penalties = tuple(exact(M, a, b) * 10**power for power in powers)
    result = solve(M, a, b, unbalanced=penalties, beta=beta, method="converged")
    bound = dual_bound(result.potentials, M, a, b, penalties)
    assert 0.994 * bound <= result.value <= 1.026 * bound


def test_the_value_is_the_objective_of_the_plan():
    result = solve(M, A, B, unbalanced=(np.inf, 3.0), tol=1e-9)
    assert result.marginal_a == pytest.approx(A)
    assert result.value == pytest.approx(
        result.value_linear + 3 * kl_div(result.marginal_b, B).sum()
    )
    assert solve(M, unbalanced=np.inf).value == pytest.approx(exact(M))


def test_gross_junk_has_no_part_in_the_value_and_the_rest_keep_their_total():
    dirty = solve_sample(X_A, np.r_[X_B, [[99] * 3]], A, np.r_[0.99 * B, 0.016], unbalanced=2)
    assert dirty.outliers_b[-1] and dirty.value == pytest.approx(pots(M, A, B, 2).value, rel=0.02)


def test_the_automatic_penalty_follows_each_problems_balanced_value(backend):
    result = solve(backend(np.stack([M, 5 * M])), backend(3 * A), backend(B), unbalanced="auto")
    penalty = 0.3 * exact(M, A, B / 1.6)
    assert host(result.log["unbalanced"]) == pytest.approx([penalty, 5 * penalty])
    expected = pots(M, 3 * A, B, penalty).value
    assert host(result.value) == pytest.approx([expected, 5 * expected], rel=0.02)
    assert solve_sample(X_A, X_A, unbalanced="auto").value < 1e-6


@pytest.mark.parametrize("d", [2, 30])
def test_large_clouds_need_no_matrix(d):
    X_a, X_b = clouds(4000, 4000, d, far=0)
    solve_sample(X_A, X_B, unbalanced=1)  # Imports are not the solver's memory.
    peak, result = traced(lambda: solve_sample(X_a, X_b, unbalanced=d))
    bound = dual_bound(result.potentials, costs(X_a, X_b), *[ot.unif(4000)] * 2, (d, d))
    assert result.value == pytest.approx(bound, rel=0.025) and peak < 4000**2 * 8 * 0.7


@pytest.mark.parametrize("penalty", [0.01, 1, 1e6])
def test_float32_on_an_accelerator_gives_the_hosts_value(on_accelerator, resize, penalty):
    resize(small_problem=2**10, direct_solve=10)
    X_a, X_b = clouds(150, 160, 5, far=0)
    x, y = (on_accelerator("torch")(z.astype("f")) for z in (X_a, X_b))
    expected = solve_sample(X_a, X_b, unbalanced=penalty).value
    assert float(solve_sample(x, y, unbalanced=penalty).value) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("penalties", [(2.0, 0.7), (np.inf, 3.0)])
@pytest.mark.parametrize("output", ["value", "value_linear", "plan", "marginal_b"])
def test_the_gradients_are_the_finite_differences(tensor, penalties, output):
    torch, generator = pytest.importorskip("torch"), np.random.default_rng(0)
    given = X_A, A * (np.arange(14) > 0 if output.startswith("value") else 1), B
    steps = generator.normal(size=X_A.shape), generator.random(14) / 9, generator.random(17) / 9

    def loss(x, a, b, y):
        result = solve_sample(x, y, a, b, reg=1.0, unbalanced=penalties, tol=1e-11)
        return (getattr(result, output) ** 2).sum()

    tracked = [tensor(x).requires_grad_() for x in given]
    for k, gradient in enumerate(torch.autograd.grad(loss(*tracked, tensor(X_B)), tracked)):
        step = steps[k] * (given[k] != 0)
        up, down = (
            loss(*given[:k], given[k] + h * step, *given[k + 1 :], X_B) for h in (1e-5, -1e-5)
        )
        assert (host(gradient) * step).sum() == pytest.approx(
            (up - down) / 2e-5, rel=1e-3, abs=1e-7
        )


def test_a_point_of_no_weight_has_the_slope_of_its_first_mass():
    torch, a = pytest.importorskip("torch"), A * (np.arange(14) > 0)
    tracked = torch.tensor(a, requires_grad=True)
    solve(torch.tensor(M), tracked, torch.tensor(B), unbalanced=2).value.backward()
    more, less = (pots(M, a + h * (a == 0), B, 2).value for h in (2e-4, 1e-4))
    assert float(tracked.grad[0]) == pytest.approx((more - less) / 1e-4, abs=0.06)


def test_a_jitted_gradient_takes_a_traced_penalty():
    jax = pytest.importorskip("jax")
    step = jax.jit(
        jax.value_and_grad(lambda M, rho: solve(M, A.tolist(), B.tolist(), unbalanced=rho).value)
    )
    (value, gradient), expected = step(M, 2.0), pots(M, A, B, 2.0)
    assert value == pytest.approx(expected.value, rel=0.02)
    assert l1(gradient.sum(axis=1), expected.marginal_a) < 0.05
    assert np.isnan(step(M, -1.0)[0])


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"unbalanced": 0}, "unbalanced must be positive"),
        ({"unbalanced": (1, -np.inf)}, "unbalanced must be positive"),
        ({"unbalanced": np.nan}, "unbalanced must be a finite"),
        ({"unbalanced": "KL"}, "unbalanced must be a number"),
        ({"unbalanced": 1, "unbalanced_type": "TV"}, "unbalanced_type must be"),
        ({"unbalanced": 1, "method": "early_stop"}, "two ways"),
        ({"unbalanced": 1, "method": "partial", "outlier_cost": 1}, "two ways"),
        ({"unbalanced": 1, "contamination": 0.1}, "two ways"),
        ({"unbalanced": 1, "reg": 0}, "no exact solver"),
    ],
)
def test_bad_settings_are_refused(given, words):
    with pytest.raises(ValueError, match=words):
        solve(M, **given)


@pytest.mark.filterwarnings("ignore:Next to no mass moves")
@pytest.mark.parametrize(
    ("size", "seeds"),
    [(40, range(48)), (700, [5, 11, 21, 46, 55, 63, 93, 139, 257, 322]), (1600, [1, 2, 4])],
)
def test_a_dual_bound_certifies_each_result(size, seeds, request):
    if size > 1000:
        request.getfixturevalue("early_subsamples")
    for seed in seeds:
        kind, points, M, a, b, penalties = soft_problem(seed, size)
        given = {"a": a, "b": b, "unbalanced": penalties, "max_contamination": 0}
        result = solve_sample(*points, **given) if points else solve(M, **given)
        cost, tiny = primal(result.plan, M, a, b, penalties), 1e-8 * M[M > 0].min()
        bound = dual_bound(result.potentials, M, a, b, penalties)
        assert result.converged and bound * 0.994 <= cost <= 1.03 * bound + tiny, (seed, kind)
        assert result.value == pytest.approx(cost, rel=0.01, abs=tiny), (seed, kind)
        assert cost <= sum(penalties) * (1 + 1e-9), (seed, kind)


@pytest.mark.parametrize("seed", range(16))
def test_a_run_that_is_cut_short_costs_no_more_than_moving_nothing(seed):
    _, _, M, a, b, (penalty, _) = soft_problem(seed, 30)
    start = np.full(len(a), -9 * penalty), np.full(len(b), 30 * penalty)
    with warnings.catch_warnings(action="ignore"):
        result = solve(
            M, a, b, unbalanced=penalty, max_iter=1, potentials_init=start, max_contamination=0
        )
    cost = primal(result.plan, M, a, b, (penalty, penalty))
    assert cost <= 2 * penalty * (1 + 1e-9) and result.value == pytest.approx(cost, rel=0.01)


def test_rows_that_are_mostly_zeros_converge_in_few_iterations():
    generator = np.random.default_rng(0)
    X, Y = (generator.random((2, 1000, 4)) < 0.3) * generator.gamma(0.8, 8, (2, 1000, 4))
    result = solve_sample(X, Y, unbalanced=2.5, max_contamination=0)
    bound = dual_bound(result.potentials, costs(X, Y), *[ot.unif(1000)] * 2, (2.5, 2.5))
    assert result.value == pytest.approx(bound, rel=0.03) and result.log["niter"] < 80


@pytest.mark.parametrize("shift", [50, 200])
def test_a_constant_in_the_costs_only_scales_the_plan(shift):
    plain, shifted = (solve(x, unbalanced=1.0).plan for x in (M, M + shift))
    assert l1(shifted * np.exp(shift / 2), plain) < 0.06 * plain.sum()


def test_where_all_mass_underflows_the_warning_names_the_penalty():
    with pytest.warns(BetaOTWarning, match="unbalanced is in the units"):
        assert solve(M + 3000, unbalanced=1.0).value == pytest.approx(2)


@pytest.mark.parametrize("method", ["refit", "converged"])
def test_a_point_with_no_allowed_pair_stays_and_pays_for_its_weight(backend, method):
    barred = np.where((np.arange(14) < 2)[:, None], np.inf, M)
    result = solve(*map(backend, (barred, A, B)), unbalanced=2.0, method=method)
    expected = pots(M[2:], A[2:], B, 2.0).value + 2 * A[:2].sum()
    assert float(result.value) == pytest.approx(expected, rel=0.02) and result.rejected_a == 0


def test_omitted_weights_sum_to_one_and_an_empty_side_moves_nothing():
    assert solve(M, 3 * A, unbalanced=[1.0]).value == pytest.approx(
        pots(M, 3 * A, None, 1.0).value, rel=0.02
    )
    result = solve(M, np.stack([3 * A, A]), np.stack([0 * B, B]), unbalanced=2.0)
    assert result.value == pytest.approx([6, pots(M, A, B, 2.0).value], rel=0.02)
    assert not result.plan[0].any()
    with pytest.raises(ValueError, match="marginal of a is exact"):
        solve(M, A, 0 * B, unbalanced=(np.inf, 1))


@pytest.mark.parametrize("barrier", [1e6, 1e12, np.inf])
def test_the_automatic_penalty_goes_by_the_costs_that_can_carry_mass(barrier):
    blocks = np.array([[1, barrier], [barrier, 2]])
    result = solve(blocks, [0.5, 0.5], [0.8, 0.2], unbalanced="auto")
    assert result.log["unbalanced"] == pytest.approx(0.3 * (0.5 * 1 + 0.2 * 2) / 0.7)


def test_the_automatic_penalty_follows_the_unit_and_may_stand_for_one_side():
    big, small = (solve_sample(s * X_A, s * X_A, 3 * A, A, unbalanced="auto") for s in (1, 1e-3))
    assert small.value == pytest.approx(1e-6 * big.value, rel=0.02)
    result = solve(M, unbalanced=("auto", np.inf))
    assert result.log["unbalanced"] == pytest.approx((0.3 * exact(M), np.inf))
    assert result.marginal_b == pytest.approx(1 / 17, abs=1e-4)


def test_a_given_penalty_takes_no_balanced_solve(monkeypatch):
    monkeypatch.setattr("ot_beta._engine.solves.Solves.default", None)
    Xs, Xt, ys, _ = digit_halves(500)
    assert Reason.NEAR in solve_sample(Xs[ys != 0], Xt, unbalanced=300, trusted="a").reasons_b
