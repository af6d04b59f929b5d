"""JAX's transformations, and its path on an accelerator."""

import numpy as np
import pytest

from ot_beta import BetaOTResult, solve, solve_sample

from ..support.problems import clouds, costs, exact, host, l1, two_clusters

jax = pytest.importorskip("jax")

EARLY = {"method": "early_stop", "reg": 2.0, "max_iter": 10}


def test_a_result_leaves_jit_whole_and_says_whether_it_converged():
    X_a, X_b = clouds(40, 50, 30)
    X_b[:6] *= 2
    compiled = jax.jit(lambda M: solve(M, max_contamination=0.3))
    result, expected = compiled(costs(X_a, X_b)), solve(costs(X_a, X_b), max_contamination=0.3)
    assert isinstance(result, BetaOTResult) and result.converged and result.status == "Converged"
    assert expected.outliers_b[:6].all() and np.array_equal(result.outliers_b, expected.outliers_b)
    assert l1(result.plan, expected.plan) < 1e-6
    spoilt = compiled(costs(X_a, X_b) * np.nan)
    assert not spoilt.converged and np.isnan(spoilt.value) and spoilt.log["niter"] == 0


def test_eager_arrays_on_an_accelerator_run_compiled(on_accelerator, caplog):
    array, settings = (
        on_accelerator("jax"),
        {"reg": "auto", "method": "partial", "contamination": 0.1},
    )
    solve_sample(*map(array, clouds(12, 15)), **settings)
    X_a, X_b = clouds(12, 15, seed=1)
    x, y = array(X_a), array(X_b)
    with jax.log_compiles():
        result = solve_sample(x, y, **settings)
    assert "Compiling" not in caplog.text
    assert result.value.devices() == x.devices()
    assert l1(result.plan, solve_sample(X_a, X_b, **settings).plan) < 1e-6


@pytest.mark.parametrize("settings", [EARLY, {"reg": 2.0, "tol": 1e-9}], ids=["early", "refit"])
def test_a_compiled_loop_over_strips_gives_the_value_and_gradient_of_the_matrix(resize, settings):
    X_a, X_b = map(jax.numpy.asarray, clouds(23, 20, 5))
    both = jax.value_and_grad(lambda x: solve_sample(x, X_b, **settings).value)
    expected = both(X_a)
    resize(tile=100, single_tile=100, small_problem=100)
    assert sum(map(l1, jax.jit(both)(X_a), expected)) < 1e-6


def test_under_jit_neither_memory_nor_code_grows_with_the_pairs():
    run = jax.jit(lambda x, y: solve_sample(x, y, **EARLY).value)
    small, large = (
        run.lower(*[jax.ShapeDtypeStruct((n, 8), "float32")] * 2) for n in (16_000, 64_000)
    )
    assert len(large.as_text()) < 1.2 * len(small.as_text())
    assert large.compile().memory_analysis().temp_size_in_bytes < 0.05 * 4 * 64_000**2


def test_under_jit_float32_clusters_far_apart_keep_their_costs():
    X_a, X_b = (x.astype("f") for x in two_clusters(20, 0, 1e4, d=6))
    settings = {"method": "early_stop", "reg": 0.2, "max_iter": 100}
    value = jax.jit(lambda x, y: solve_sample(x, y, **settings).value)(X_a, X_b)
    assert float(value) == pytest.approx(exact(costs(X_a, X_b)), rel=0.1)


def test_a_second_derivative_of_a_converged_value_raises():
    X_a, X_b = map(jax.numpy.asarray, clouds(6, 8, far=1))
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(lambda x: solve_sample(x, X_b).value)(X_a)


def test_a_callable_metric_passes_gradients_to_its_parameters():
    x, y = map(jax.numpy.asarray, clouds(6, 8, far=1))

    def learnt(scale):
        return solve_sample(
            x, y, metric=lambda p, q: scale * ((p[:, None] - q) ** 2).sum(-1), grad="envelope"
        ).value

    value, slope = jax.value_and_grad(learnt)(2.0)
    assert host(slope) == pytest.approx(value / 2)
