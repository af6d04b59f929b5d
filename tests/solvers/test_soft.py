"""Soft marginals, beside POT run to convergence, duality and finite differences."""

import numpy as np
import ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import kl_div

from ot_beta import solve, solve_sample

from ..support.memory import traced
from ..support.problems import clouds, costs, exact, host, l1, weights

X_A, X_B = clouds(14, 17, far=0)
A, B, M = weights(14, 1), 1.6 * weights(17, 2), costs(X_A, X_B)


def pots(M, a, b, penalties):
    return ot.solve(M, a, b, unbalanced=penalties, max_iter=30_000, tol=1e-13)


def lower_bound(M, a, b, penalties, v):
    """The dual objective of the unregularized problem, at feasible potentials near `v`."""
    u = (M - v).min(axis=1)
    sides = zip((a, b), (u, (M - u[:, None]).min(axis=0)), penalties, strict=True)
    return sum(w @ (x if rho == np.inf else -rho * np.expm1(-x / rho)) for w, x, rho in sides)


@pytest.mark.parametrize("penalties", [0.05, 2.0, (20.0, 0.5)])
def test_the_value_and_the_plan_are_pots(any_backend, penalties):
    expected = pots(M, A, B, penalties)
    result = solve(*map(any_backend, (M, A, B)), unbalanced=penalties)
    assert float(result.value) == pytest.approx(expected.value, rel=0.02)
    assert float(result.value_linear) == pytest.approx((host(result.plan) * M).sum())
    assert l1(result.marginal_a, expected.marginal_a) < 0.05 * expected.plan.sum()
    assert result.log["unbalanced"] == penalties


@settings(max_examples=100)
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
    bound = lower_bound(M, a, b, penalties, result.potentials[1])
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
    bound = lower_bound(costs(X_a, X_b), *[ot.unif(4000)] * 2, (d, d), result.potentials[1])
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
