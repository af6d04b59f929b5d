"""Small problems are exact, on every backend and under every transform."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import ot
import pytest
import torch

from ot_beta import beta_ot, divergence, solve, solve_sample
from ot_beta.da import BetaTransport

from ..engine.test_gradients import EACH_WAY
from ..support.problems import clouds, costs, exact, host, l1, weights

X_A, X_B = clouds()
M = costs(X_A, X_B)
CLEAN = exact(M[:, :-2])


def test_the_default_is_pots_value(any_backend):
    for result in solve(any_backend(M)), solve_sample(any_backend(X_A), any_backend(X_B)):
        assert float(result.value) == pytest.approx(CLEAN, rel=1e-12) and result.log["reg"] == 0
    assert float(divergence(any_backend(X_A), any_backend(X_B))) == pytest.approx(CLEAN, rel=1e-12)


def test_a_mapping_is_exact_too():
    plan = BetaTransport().fit(Xs=X_A, Xt=X_B).coupling_
    assert l1(plan[:, :-2], ot.emd([], [], M[:, :-2].copy())) < 1e-12


def test_auto_is_the_smooth_plan_of_beta_ot():
    result = solve(M, reg="auto")
    assert result.log["reg"] > 0 and l1(result.plan, beta_ot([], [], M)) == 0
    assert CLEAN < result.value < 1.02 * CLEAN


def test_past_the_size_at_which_exact_is_fastest_the_default_is_auto(monkeypatch):
    monkeypatch.setattr("ot_beta._engine.routes.FASTEST_EXACT", M.size - 1)
    assert solve(M).value == solve(M, reg="auto").value
    assert solve(M, reg=0).value == pytest.approx(CLEAN, rel=1e-12)


def test_transforms_give_the_same_value():
    def value(x, y):
        return solve_sample(x, y).value

    x, y = np.stack([X_A, X_A + 1]), np.stack([X_B, X_B + 1])
    traced = jax.jit(jax.vmap(jax.value_and_grad(value)))(x, y)
    mapped = torch.func.vmap(torch.func.grad_and_value(value))(torch.tensor(x), torch.tensor(y))
    assert [*host(traced[0]), *host(mapped[1])] == pytest.approx([CLEAN] * 4, rel=1e-12)
    plan = ot.emd([], [], M[:, :-2].copy())
    for gradient in traced[1], mapped[0]:
        assert l1(gradient[1], 2 * (X_A / 30 - plan @ X_B[:-2])) < 1e-10


def test_pairs_are_drawn_from_a_key_in_a_jitted_step():
    draw = jax.jit(lambda x, y, key: solve_sample(x, y).sample_pairs(20_000, key))
    rows, columns = draw(X_A, X_B, jax.random.key(0))
    counts = np.zeros(M.shape)
    np.add.at(counts, (host(rows), host(columns)), 1 / 20_000)
    plan = solve(M).plan
    assert l1(counts, plan) < 0.08 and not counts[plan == 0].any()
    assert (draw(X_A, X_B, jax.random.key(1))[0] != rows).any()


@pytest.mark.parametrize("reg", [None, "auto"])
def test_partial_transport_takes_unequal_totals(backend, reg):
    a, b = 3 * weights(30), 5 * weights(40)
    result = solve(*map(backend, (M, a, b)), reg, method="partial", contamination=(0.2, 0.1))
    assert float(result.mass) == pytest.approx(2.4, rel=1e-3)
    expected = ot.partial.partial_wasserstein2(a, b, M, 2.4)
    assert float(result.value) == pytest.approx(expected, rel=0.02 if reg else 1e-9)


@EACH_WAY
@pytest.mark.parametrize("reg", [None, "auto"])
def test_the_gradient_at_an_empty_bin_is_the_one_sided_difference(gradients, reg):
    line = costs(*[np.arange(7.0)[:, None]] * 2)
    a, b = np.array([2, 5, 4, 0, 0, 0, 0]) / 11, np.array([1, 2, 2, 3, 2, 2, 1]) / 13
    steps = (exact(line, (a + 1e-6 * e) / (1 + 1e-6), b) - exact(line, a, b) for e in np.eye(7))
    found = gradients(lambda M, a, b: solve(M, a / a.sum(), b, reg).value, line, a, b)[1]
    assert found == pytest.approx(1e6 * np.array([*steps]), abs=0.2 if reg else 1e-3)


def test_threads_leave_the_warning_filters_alone():
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        values = list(pool.map(lambda k: solve(M + k).value - k, range(40)))
    assert warnings.filters == before and values == pytest.approx([CLEAN] * 40)


@pytest.mark.parametrize("light", [1e-8, 1e-14, 1e-20])
@pytest.mark.parametrize("columns", [1, 3])
def test_a_light_point_pays_its_way_on_an_exact_route(light, columns):
    X, Y = clouds(12, 12, far=0)
    costs(X, Y)
    x, y = np.r_[X, [[light**-0.5, 0, 0]]][:, :columns], Y[:, :columns]
    a = np.r_[np.full(12, 1 / 12), light]
    value = solve_sample(x, y, a, max_contamination=0).value
    assert value == pytest.approx(exact(costs(x[:12], y)) + 1, rel=1e-3)


def test_a_count_of_iterations_does_not_cut_the_simplex_short():
    X, Y = clouds(12, 12, far=0)
    M = costs(X, Y)
    assert solve(M, reg=0, max_iter=1).value == pytest.approx(exact(M))
