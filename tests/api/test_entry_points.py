"""Every entry point reads the same input in the same way."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ot_beta
from ot_beta import solve, solve_sample
from ot_beta.da import BetaTransport
from ot_beta.outlier import BetaOTDetector

from ..support.problems import clouds, costs, exact, host, weights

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


def test_a_stack_of_weights_shares_one_matrix(backend):
    a, b = (np.stack([weights(12, k + shift) for k in range(3)]) for shift in (0, 3))
    expected = [exact(M, p, q) for p, q in zip(a, b, strict=True)]
    assert host(solve(*map(backend, (M, a, b))).value) == pytest.approx(expected)


def test_a_barycentre_of_large_integers_keeps_its_digits_or_is_refused():
    jax = pytest.importorskip("jax")
    with jax.enable_x64(False):
        x = jax.numpy.asarray(1_700_000_000 + np.arange(40)[:, None])
        with pytest.raises(ValueError, match="Subtract a common point"):
            ot_beta.free_support_barycenter([x, x + 4], None, x)
        x = x - x[0]
        assert host(ot_beta.free_support_barycenter([x, x + 4], None, x)) == pytest.approx(
            host(x) + 2, abs=0.5
        )


@pytest.mark.parametrize(
    "call",
    [
        lambda x: BetaOTDetector().fit(x),
        lambda x: BetaTransport().fit(Xs=x, Xt=x),
        lambda x: ot_beta.drift_test(x, x),
        lambda x: ot_beta.compare(x, [x]),
        ot_beta.calibrate_outlier_cost,
    ],
)
def test_a_call_that_takes_no_batch_says_to_flatten_images(call):
    with pytest.raises(ValueError, match="Flatten images"):
        call(np.ones((25, 4, 4)))
