"""Input that could be misread in silence gets the right answer, or an error that helps."""

import numpy as np
import ot
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ot_beta
from ot_beta import solve, solve_sample
from ot_beta.da import BetaTransport

from ..problems import clouds, costs, exact, host, l1, weights

X, Y = clouds(12, 12, far=0)
M, VALUE = costs(X, Y), exact(costs(X, Y))
CALLS = {
    "solve_sample": lambda x, y, **given: solve_sample(x, y, **given).value,
    "divergence": ot_beta.divergence,
    "drift_test": lambda x, y, **given: ot_beta.drift_test(x, y, n_resamples=1, **given).statistic,
    "BetaTransport": lambda x, y, **given: exact(
        host(BetaTransport(**given).fit(Xs=x, Xt=y).cost_).astype(float)
    ),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=list(CALLS))


@each_call
def test_only_a_tables_own_numbers_are_coordinates(call):
    x, y = (pd.DataFrame(z, 7 * np.arange(12) ** k, list("pqr")) for k, z in ((2, X), (3, Y)))
    assert call(pa.table(x), pa.table(y)) == pytest.approx(VALUE)
    assert call(pl.Series(X), pl.Series(Y)) == pytest.approx(VALUE)
    with pytest.raises(TypeError, match="real numbers"):
        call(x + 1j, y)


@each_call
def test_large_integers_keep_their_digits_in_single_precision(call):
    jax = pytest.importorskip("jax")
    stamps = 2_000_000_000 + np.arange(12)[:, None]
    with jax.enable_x64(False):
        x, y = jax.numpy.asarray(stamps), jax.numpy.asarray(stamps + 3)
        assert float(call(x, y)) == pytest.approx(9, rel=1e-5)


@each_call
def test_a_metric_of_two_points_is_told_what_to_take(call):
    with pytest.raises(ValueError, match="blocks of points"):
        call(X, Y[:7], metric=lambda p, q: np.abs(p - q).sum())


def test_lists_and_images_are_told_what_to_do():
    torch = pytest.importorskip("torch")
    with pytest.raises(TypeError, match="stack"):
        solve_sample(list(torch.tensor(X, requires_grad=True)), torch.tensor(Y))
    with pytest.raises(TypeError, match="Pad"):
        solve_sample([X, X[:5]], Y)
    with pytest.raises(ValueError, match="Flatten"):
        solve_sample(np.ones((2, 5, 4, 4)), np.ones((2, 5, 4, 4)))


@pytest.mark.parametrize("light", [1e-8, 1e-14, 1e-20])
@pytest.mark.parametrize("columns", [1, 3])
def test_a_light_point_pays_its_way_on_an_exact_route(light, columns):
    x, y = np.r_[X, [[light**-0.5, 0, 0]]][:, :columns], Y[:, :columns]
    a = np.r_[np.full(12, 1 / 12), light]
    value = solve_sample(x, y, a, max_contamination=0).value
    assert value == pytest.approx(exact(costs(x[:12], y)) + 1, rel=1e-3)


def test_a_count_of_iterations_does_not_cut_the_simplex_short():
    assert solve(M, reg=0, max_iter=1).value == pytest.approx(VALUE)


def test_a_stack_of_weights_shares_one_matrix(backend):
    a, b = (np.stack([weights(12, k + shift) for k in range(3)]) for shift in (0, 3))
    expected = [exact(M, p, q) for p, q in zip(a, b, strict=True)]
    assert host(solve(*map(backend, (M, a, b))).value) == pytest.approx(expected)


def test_an_empty_partial_problem_moves_nothing(backend):
    given = np.stack([M, M]), np.ones((2, 12)), np.ones((2, 12)) * [[0], [1]]
    result = solve(*map(backend, given), method="partial", outlier_cost=1e3)
    assert host(result.value) == pytest.approx([0, 12 * VALUE]) and not host(result.plan)[0].any()


@pytest.mark.parametrize("share", [0.3, (0.3, 0.1), (0.1, 0.3)])
def test_partial_transport_does_not_jump_with_the_totals(share):
    uniform, totals = ot.unif(12), np.linspace(0.97, 1.03, 25)
    values = [
        solve(M, uniform, t * uniform, method="partial", contamination=share).value for t in totals
    ]
    assert np.abs(np.diff(np.log(values))).max() < 0.015


@pytest.mark.parametrize("name", ["reg", "unbalanced", "outlier_cost"])
def test_a_gradient_in_a_setting_is_refused(name):
    torch = pytest.importorskip("torch")
    given = {name: torch.tensor(50.0, requires_grad=True)}
    method = "partial" if name == "outlier_cost" else "refit"
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=name):
        solve(torch.tensor(M, requires_grad=True), method=method, **given).value.backward()


def test_an_exact_plan_refuses_a_gradient_in_the_weights_and_its_marginals_have_one():
    torch = pytest.importorskip("torch")
    a = torch.tensor(weights(12), requires_grad=True)
    result = solve(torch.tensor(M), a / a.sum())
    (gradient,) = torch.autograd.grad(result.marginal_a[0], a, retain_graph=True)
    assert float(gradient[0] - gradient[1]) == pytest.approx(1)
    with pytest.raises(NotImplementedError, match='reg="auto"'):
        result.plan[0].sum().backward()


def test_a_column_of_no_weight_has_its_cost_as_gradient():
    torch = pytest.importorskip("torch")
    w = torch.tensor([0.0, 2, 2], dtype=torch.float64, requires_grad=True)
    result = solve_sample(torch.tensor(X), torch.tensor(Y), w=w)
    result.value.backward()
    assert float(w.grad[0]) == pytest.approx((host(result.plan) * costs(X[:, :1], Y[:, :1])).sum())


def test_pairs_follow_a_torch_generator():
    torch = pytest.importorskip("torch")
    result = solve_sample(torch.tensor(X), torch.tensor(Y))
    first, again, other = (
        torch.stack(result.sample_pairs(30, torch.Generator().manual_seed(k))) for k in (1, 1, 2)
    )
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert (result.plan[tuple(first)] > 0).all()


def test_a_result_from_vmap_has_its_plans():
    jax = pytest.importorskip("jax")
    plans = jax.vmap(solve)(jax.numpy.stack([M, M.T])).plan
    assert l1(plans, [ot.emd([], [], M), ot.emd([], [], M.T.copy())]) < 1e-9
