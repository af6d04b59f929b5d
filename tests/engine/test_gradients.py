"""Gradients, tracing and batches."""

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
import torch

from ot_beta import beta_ot, beta_ot2, divergence, solve, solve_sample

from ..support.problems import SMALL, clouds, costs, host, l1, weights

pytestmark = pytest.mark.usefixtures("small_tiles")

EARLY = {"method": "early_stop", "reg": 0.5, "max_iter": 15}
REFIT = {"reg": 2.0, "tol": 1e-12}
FIXED = pytest.mark.parametrize("settings", [EARLY, REFIT], ids=["early_stop", "refit"])


def torch_gradients(function, *arguments):
    tensors = [torch.tensor(x, requires_grad=True) for x in arguments]
    return [host(x) for x in torch.autograd.grad(function(*tensors), tensors)]


def jax_gradients(function, *arguments, transform=lambda f: f):
    gradient = transform(jax.grad(function, argnums=range(len(arguments))))
    return [host(x) for x in gradient(*map(jnp.asarray, arguments))]


def jitted_gradients(function, *arguments):
    return jax_gradients(function, *arguments, transform=jax.jit)


EACH_LIBRARY = pytest.mark.parametrize("gradients", [torch_gradients, jax_gradients])
EACH_WAY = pytest.mark.parametrize("gradients", [torch_gradients, jax_gradients, jitted_gradients])


def assert_matches_finite_differences(function, arguments, found):
    generator = np.random.default_rng(0)
    for k, gradient in enumerate(found):
        step = 1e-6 * arguments[k] * generator.normal(size=gradient.shape)
        up, down = (
            [x + s * step if j == k else x for j, x in enumerate(arguments)] for s in (1, -1)
        )
        expected = (function(*up) - function(*down)) / 2
        assert (gradient * step).sum() == pytest.approx(expected, rel=1e-5, abs=1e-13)


@EACH_WAY
@FIXED
@pytest.mark.parametrize(("size", "shift"), [(12, 0), (12, -3), (200, 0)])
def test_gradients_in_costs_and_weights_match_finite_differences(gradients, settings, size, shift):
    if gradients is jitted_gradients and (size, shift) != (12, -3):
        pytest.skip("Under jit these take the same path, and compiling it again is slow.")
    arguments = costs(*clouds(size, size + 3, 6)) + shift, 2 * weights(size), 2 * weights(size + 3)

    def value(M, a, b):
        return solve(M, a, b, **settings).value

    assert_matches_finite_differences(value, arguments, gradients(value, *arguments))


@EACH_LIBRARY
@FIXED
@pytest.mark.parametrize(
    ("metric", "size"), [("sqeuclidean", 200), ("euclidean", 12), ("cosine", 12), ("cityblock", 12)]
)
def test_gradients_in_points_match_finite_differences(resize, gradients, settings, metric, size):
    resize(single_tile=2**14)
    arguments = clouds(size, size + 3, 6)

    def value(X_a, X_b):
        return solve_sample(X_a, X_b, metric=metric, **settings).value

    assert_matches_finite_differences(value, arguments, gradients(value, *arguments))


@EACH_LIBRARY
@FIXED
def test_the_plan_is_differentiable_too(gradients, settings):
    def spread(M):
        return (solve(M, **settings).plan ** 2).sum()

    arguments = (costs(*clouds(12, 15)),)
    assert_matches_finite_differences(spread, arguments, gradients(spread, *arguments))


@pytest.mark.parametrize("grad", ["autodiff", "envelope"])
@pytest.mark.parametrize(
    "settings", [{"tol": 1e-10, "reg": "auto"}, {"method": "early_stop", "max_iter": 30}]
)
def test_torch_and_jax_agree_and_automatic_settings_carry_no_gradient(settings, grad):
    M = costs(*clouds())
    fixed = settings | {"reg": solve(M, **settings).log["reg"]}
    (automatic,) = torch_gradients(lambda M: solve(M, grad=grad, **settings).value, M)
    for gradients in (jax_gradients, jitted_gradients):
        assert (
            l1(gradients(lambda M: solve(M, grad=grad, **settings).value, M)[0], automatic) < 1e-6
        )
    assert l1(torch_gradients(lambda M: solve(M, grad=grad, **fixed).value, M)[0], automatic) < 1e-6


@EACH_LIBRARY
@pytest.mark.parametrize("method", ["early_stop", "refit", "refit_exact"])
def test_the_envelope_gradient_is_the_plan_and_the_centred_potentials(gradients, method):
    arguments = costs(*clouds(far=0)), weights(30), weights(40)
    result = solve(*arguments, method=method)
    found = gradients(lambda *x: solve(*x, method=method, grad="envelope").value, *arguments)
    expected = result.plan, *(x - x.mean() for x in result.potentials)
    assert sum(map(l1, found, expected)) < 1e-7


def test_an_exact_refit_has_the_gradient_of_emd2():
    arguments = weights(30), weights(40), costs(*clouds(far=0))
    found = torch_gradients(lambda *x: beta_ot2(*x, method="refit_exact"), *arguments)
    assert sum(map(l1, found, torch_gradients(ot.emd2, *arguments))) < 1e-7


def test_detach_gives_no_gradient():
    assert not beta_ot2(
        [], [], torch.tensor(SMALL, requires_grad=True), grad="detach"
    ).requires_grad
    assert not jax.grad(lambda M: beta_ot2([], [], M, grad="detach"))(jnp.asarray(SMALL)).any()


@EACH_WAY
@pytest.mark.parametrize("grad", ["autodiff", "envelope"])
@pytest.mark.parametrize("method", ["early_stop", "refit"])
def test_gradients_are_finite_in_odd_cases_and_zero_at_outliers(gradients, method, grad):
    settings = {"method": method, "grad": grad, "beta": 1.3, "outlier_cost": 20}
    X_a, X_b = clouds(10, 12)
    X_b[:3] = X_a[:3]
    a, M = np.r_[0, weights(9)], costs(X_a, X_b)
    M[4, 5] = np.inf
    in_costs, in_weights = gradients(lambda M, a: solve(M, a, **settings).value, M, a)
    in_a, in_b = gradients(
        lambda *X: solve_sample(*X, list(a), metric="euclidean", **settings).value, X_a, X_b
    )
    assert all(np.isfinite(x).all() and x.any() for x in (in_costs, in_weights, in_a, in_b))
    assert not in_costs[:, -2:].any() and not in_b[-2:].any()


@pytest.mark.parametrize("grad", ["autodiff", "envelope"])
def test_a_location_is_fitted_under_outliers_that_drag_sinkhorn_away(grad):
    generator = np.random.default_rng(0)
    data = 2 + generator.normal(size=(800, 5))
    data[:160] += 12
    noise = generator.normal(size=(100, 5))
    data, noise, uniform = map(torch.tensor, (data, noise - noise.mean(axis=0), np.array([])))

    def error_of(loss):
        location = torch.zeros(5, dtype=torch.float64, requires_grad=True)
        for _ in range(12):
            (gradient,) = torch.autograd.grad(loss(ot.dist(location + noise, data)), location)
            location = location - 0.3 * gradient
        return float((location.detach() - 2).norm())

    assert error_of(lambda M: beta_ot2([], [], M, grad=grad)) < 0.2
    assert error_of(lambda M: ot.sinkhorn2(uniform, uniform, M, 50.0)) > 3


@pytest.mark.parametrize("settings", [{}, {"reg": 0.5, "numItermax": 15}, {"outlier_cost": 50.0}])
def test_jit_vmap_and_grad_work_together(settings):
    M = np.stack([costs(*clouds(12, 15, seed=seed)) for seed in range(3)])

    def loss(M):
        return beta_ot2([], [], M, **settings) + (beta_ot([], [], M, **settings) ** 2).sum()

    batched = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    values, found = batched(jnp.asarray(M))
    assert host(values) == pytest.approx([loss(x) for x in M])
    assert l1(found[1], torch_gradients(loss, M[1])[0]) < 1e-3


def test_a_second_call_outside_jit_does_not_compile_again(caplog):
    gradient = jax.grad(lambda M: beta_ot2([], [], M))
    gradient(jnp.asarray(costs(*clouds(seed=0))))
    M = jnp.asarray(costs(*clouds(seed=1)))
    with jax.log_compiles():
        gradient(M)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(M)  # The log does show a compilation.
        assert "Compiling" in caplog.text


def test_the_log_can_leave_jit():
    _, log = jax.jit(lambda M: beta_ot2([], [], M, log=True))(costs(*clouds()))
    assert log["method"] == "refit" and int(log["outliers_b"].sum()) == 2


@pytest.mark.parametrize("settings", [{}, {"reg": 0.5, "numItermax": 15}])
def test_under_jit_a_nan_comes_out_as_nan(settings):
    both = jax.jit(lambda a, M: [f(a, [], M, **settings) for f in (beta_ot, beta_ot2)])
    for spoilt in (0, 1):
        arguments = [np.full(3, 1 / 3), SMALL.copy()]
        arguments[spoilt].flat[1] = np.nan
        assert all(np.isnan(x).any() for x in both(*arguments))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda M: beta_ot2([], [], M, beta=M[0, 2]), "Give beta as a Python number"),
        (jax.grad(lambda M: beta_ot2([], [], M, 0.1, method="early_stop")), "Give numItermax"),
    ],
)
def test_what_cannot_be_traced_names_the_argument_to_give(function, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jax.jit(function)(SMALL)


@pytest.mark.parametrize(
    "settings", [{}, {"reg": 0.5, "outlier_cost": 60}, {"numItermax": 9}, {"method": "refit_exact"}]
)
@pytest.mark.parametrize("sizes", [[(9, 12), (14, 7), (5, 5)], [(150, 120), (100, 140)]])
def test_a_padded_batch_gives_each_problem_as_if_alone(backend, settings, sizes):
    m, n = np.max(sizes, axis=0)
    a, b, M = (np.zeros((len(sizes), *shape)) for shape in ((m,), (n,), (m, n)))
    for k, (rows, columns) in enumerate(sizes):
        a[k, :rows], b[k, :columns] = (k + 1) * weights(rows), (k + 1) * weights(columns)
        M[k, :rows, :columns] = (k + 1) * costs(*clouds(rows, columns, 5, far=1, seed=k))
    plans = beta_ot(*map(backend, (a, b, M)), warn=False, **settings)
    values = beta_ot2(*map(backend, (a, b, M)), warn=False, **settings)
    for k, (rows, columns) in enumerate(sizes):
        alone = beta_ot(a[k, :rows], b[k, :columns], M[k, :rows, :columns], warn=False, **settings)
        assert l1(plans[k], np.pad(alone, ((0, m - rows), (0, n - columns)))) < 1e-7
        assert float(values[k]) == pytest.approx((host(plans[k]) * M[k]).sum())


@EACH_LIBRARY
@FIXED
def test_a_batch_gives_each_problems_own_gradient(gradients, settings):
    M = np.stack([costs(*clouds(130, 140, 8, seed=seed)) for seed in range(2)])
    (together,) = gradients(lambda M: solve(M, **settings).value.sum(), M)
    assert l1(together[1], torch_gradients(lambda M: solve(M, **settings).value, M[1])[0]) < 1e-7


@EACH_LIBRARY
@pytest.mark.parametrize("output", ["value", "plan"])
@pytest.mark.parametrize(
    "given",
    [{"method": "partial", "outlier_cost": 6.0}, {"contamination": (0.1, 0.25)}],
    ids=["cost", "share"],
)
def test_partial_transport_is_differentiable(gradients, output, given):
    def loss(M, a, b):
        return (getattr(solve(M, a, b, **REFIT, **given), output) ** 2).sum()

    arguments = costs(*clouds(12, 15)), 2 * weights(12), 2 * weights(15)
    assert_matches_finite_differences(loss, arguments, gradients(loss, *arguments))


def test_the_divergence_is_differentiable():
    arguments, loss = clouds(12, 15), lambda x, y: divergence(x, y, **REFIT)
    assert_matches_finite_differences(loss, arguments, torch_gradients(loss, *arguments))


@pytest.mark.parametrize("name", ["reg", "unbalanced", "outlier_cost"])
def test_a_gradient_in_a_setting_is_refused(name):
    torch = pytest.importorskip("torch")
    X, Y = clouds(12, 12, far=0)
    M = costs(X, Y)
    given = {name: torch.tensor(50.0, requires_grad=True)}
    method = "partial" if name == "outlier_cost" else "refit"
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=name):
        solve(torch.tensor(M, requires_grad=True), method=method, **given).value.backward()


def test_an_exact_plan_refuses_a_gradient_in_the_weights_and_its_marginals_have_one():
    torch = pytest.importorskip("torch")
    X, Y = clouds(12, 12, far=0)
    M = costs(X, Y)
    a = torch.tensor(weights(12), requires_grad=True)
    result = solve(torch.tensor(M), a / a.sum())
    (gradient,) = torch.autograd.grad(result.marginal_a[0], a, retain_graph=True)
    assert float(gradient[0] - gradient[1]) == pytest.approx(1)
    with pytest.raises(NotImplementedError, match='reg="auto"'):
        result.plan[0].sum().backward()


def test_a_column_of_no_weight_has_its_cost_as_gradient():
    torch = pytest.importorskip("torch")
    X, Y = clouds(12, 12, far=0)
    costs(X, Y)
    w = torch.tensor([0.0, 2, 2], dtype=torch.float64, requires_grad=True)
    result = solve_sample(torch.tensor(X), torch.tensor(Y), w=w)
    result.value.backward()
    assert float(w.grad[0]) == pytest.approx((host(result.plan) * costs(X[:, :1], Y[:, :1])).sum())
