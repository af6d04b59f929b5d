"""What a result gives on request."""

import pickle

import numpy as np
import ot
import pytest

from ot_beta import solve, solve_sample

from ..support.problems import clouds, costs, exact, host, l1, weights

X, Y = clouds(12, 12, far=0)
M, VALUE = costs(X, Y), exact(costs(X, Y))


@pytest.mark.parametrize("settings", [{}, {"reg": 0}, {"reg": 20.0}])
def test_pairs_are_drawn_as_the_plan_says(backend, settings):
    X_a, X_b = map(backend, clouds(4, 6, far=1))
    result = solve_sample(X_a, X_b, **settings)
    i, j = result.sample_pairs(20_000, random_state=0)
    drawn = np.bincount(6 * host(i) + host(j), minlength=24).reshape(4, 6) / 20_000
    assert type(i) is type(X_a) and l1(drawn, result.plan) < 0.04 and not drawn[:, -1].any()
    assert l1(result.sample_pairs(20_000, 0)[0], i) == 0


def test_each_problem_of_a_batch_gets_its_own_pairs():
    X = clouds(5)[0]
    i, j = solve_sample(np.stack([X, X[::-1]]), X).sample_pairs(30, 0)
    assert (i[0] == j[0]).all() and (i[1] == 4 - j[1]).all()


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


WAYS = {
    "exact": {},
    "smooth": {"reg": "auto"},
    "early stop": {"method": "early_stop"},
    "partial": {"method": "partial", "outlier_cost": 50},
    "soft": {"unbalanced": 1.0},
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("as_list", [False, True], ids=["tiles", "a list of pairs"])
def test_push_and_pull_are_products_with_the_plan(monkeypatch, resize, way, as_list):
    resize(single_tile=2**7, **{"small_problem": 2**8} if as_list else {})
    X_a, X_b = clouds()
    result = solve_sample(X_a, X_b, np.full(30, 2.0), **WAYS[way])
    plan = result.plan
    monkeypatch.setattr("ot_beta._api.held_plan.HeldPlan.dense", None)
    assert result.push(X_a, normalize=False) == pytest.approx(plan.T @ X_a)
    assert result.pull(X_b[:, 0].tolist(), normalize=False) == pytest.approx(plan @ X_b[:, 0])
    means, has_mass = result.push(X_a), plan.any(axis=0)
    assert means[has_mass] == pytest.approx(
        (plan.T @ X_a)[has_mass] / plan.sum(axis=0)[has_mass, None]
    )
    assert (np.isnan(means).all(axis=1) == result.outliers_b).all() and result.outliers_b[-1]
    # What an outlier holds does not matter.
    assert np.array_equal(
        result.pull(X_b), result.pull(np.r_[X_b[:-1], [[np.nan] * 3]]), equal_nan=True
    )


@pytest.mark.parametrize("size", [30, 300])
def test_a_kept_point_with_no_mass_takes_its_best_partners_value(size):
    X_a, X_b = clouds(size, size, far=0)
    X_b[0] = 40
    result = solve_sample(X_a, X_b, unbalanced=0.5, max_contamination=0)
    best = np.argmin(costs(X_a, X_b)[:, 0] - result.potentials[0])
    stored = pickle.loads(pickle.dumps(result))
    assert result.marginal_b[0] == 0 and stored.push(np.arange(size))[0] == best


@pytest.mark.parametrize("reg", [None, "auto"])
def test_push_keeps_the_library_and_the_axis_of_a_batch(any_backend, reg):
    result = solve(any_backend(np.stack([M, M.T])), reg=reg)
    plans = host(result.plan)
    shared, own = result.push(X), result.push(any_backend(np.stack([X[:, 0], X[:, 1]])), False)
    assert type(shared) is type(result.value) and host(shared) == pytest.approx(
        12 * plans.mT @ X, abs=1e-3
    )
    assert host(own) == pytest.approx(np.stack([X[:, k] @ plans[k] for k in range(2)]))
    with pytest.raises(ValueError, match="each of the 12 points of b"):
        result.pull(np.ones(5))


@pytest.mark.parametrize("way", ["exact", "smooth", "early stop", "soft"])
def test_pull_has_the_gradient_of_the_dense_product(tensor, resize, way):
    resize(small_problem=2**6)
    torch, (x, y) = pytest.importorskip("torch"), (tensor(z).requires_grad_() for z in (X, Y))
    result = solve_sample(x, y, **WAYS[way])
    dense = result.plan @ y / result.plan.sum(1, keepdim=True)
    found, expected = (
        torch.autograd.grad(((z - x) ** 2).sum(), (x, y), retain_graph=True)
        for z in (result.pull(y), dense)
    )
    assert l1(torch.cat(found), torch.cat(expected)) < 1e-2


def test_push_is_differentiable_in_the_values_under_jit():
    jax = pytest.importorskip("jax")
    gradient = jax.jit(jax.grad(lambda values, M: solve(M).push(values, False).sum()))(X[:, 0], M)
    assert host(gradient) == pytest.approx(1 / 12)


@pytest.mark.parametrize(
    "given", [{}, {"reg": "auto"}, {"unbalanced": 3.0}, {"contamination": 0.1}]
)
def test_the_standard_error_is_the_deviation_between_fresh_samples(given):
    samples = np.random.default_rng(0).normal([[[[0]]], [[[1]]]], size=(2, 120, 50, 2))
    settings = given if "contamination" in given else given | {"max_contamination": 0}
    result = solve_sample(*samples, 3 * weights(50), 3 * weights(50, 1), **settings)
    assert 0.8 < result.standard_error.mean() / result.value.std() < 1.3


def test_the_standard_error_is_over_the_kept_points_in_any_library_and_unit(any_backend):
    X_a, X_b = clouds()
    log = ot.emd([], [], costs(X_a, X_b[:-2]), log=True)[1]
    result = solve_sample(any_backend(1e-90 * X_a), any_backend(1e-90 * X_b))
    assert type(result.standard_error) is type(result.value)
    expected = np.sqrt(log["u"].var() / 30 + log["v"].var() / 38)
    assert 1e180 * float(result.standard_error) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("given", [WAYS["early stop"], WAYS["partial"], {"unbalanced": "auto"}])
def test_a_method_with_no_standard_error_says_so(given):
    with pytest.raises(ValueError, match="no standard error"):
        _ = solve(M, **given).standard_error
