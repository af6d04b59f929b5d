"""Settings from the whole documented range against POT, and every gradient against differences."""

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from ot_beta import beta_ot2, divergence, solve, solve_sample
from ot_beta.da import BetaTransport

from ..engine.test_gradients import (
    assert_matches_finite_differences,
    jax_gradients,
    torch_gradients,
)
from ..support.problems import clouds, costs, exact, l1, weights


@pytest.mark.filterwarnings("ignore:beta=.* is above 2")
@given(
    seed=st.integers(0, 999),
    sizes=st.tuples(st.integers(1, 30), st.integers(3, 30)),
    beta=st.sampled_from([1.01, 1.1, 1.2, 1.5, 2, 2.5, 3, 4]),
    method=st.sampled_from(["converged", "refit", "refit_exact", "partial"]),
    metric=st.sampled_from(["sqeuclidean", "euclidean", "cityblock", "cosine"]),
    unit=st.sampled_from([1e-6, 1, 1e6]),
    share=st.floats(0.05, 0.8),
    reg=st.sampled_from([None, "auto", "auto"]),
)
def test_any_settings_give_pots_value(seed, sizes, beta, method, metric, unit, share, reg):
    M = unit * cdist(*clouds(*sizes, far=0, seed=seed), metric)
    a, b = (weights(size, seed, even=seed % 2) for size in sizes)
    given = {"partial": {"contamination": share}, "converged": {}}.get(
        method, {"max_contamination": 0}
    )
    expected = exact(M / unit, a, b)
    if method == "partial":
        expected = ot.partial.partial_wasserstein2(a, b, M / unit, 1 - share)
    result = solve(M, a, b, reg, beta=beta, method=method, **given)
    assert result.converged and result.value == pytest.approx(unit * expected, rel=0.025)


@pytest.mark.parametrize("given", [{"contamination": 0.4}, {"outlier_cost": 2500}], ids=str)
def test_partial_transport_converges_at_a_small_reg(given):
    M = 100 * costs(*np.random.default_rng(0).normal(size=(2, 50, 20)))
    result = solve(M, method="partial", reg=0.01, **given)
    assert result.value == pytest.approx(
        ot.partial.partial_wasserstein2(*[ot.unif(50)] * 2, M, result.mass), 1e-3
    )


@pytest.mark.parametrize(("d", "seed"), [(1, 45), (1, 1), (2, 2), (20, 3)])
def test_the_automatic_reg_follows_the_unit_of_cost(d, seed):
    M = costs(*clouds(495, 500, d, far=0, seed=seed))
    first, second = solve(M, reg="auto"), solve(3 * M, reg="auto")
    assert second.log["reg"] == pytest.approx(3 * first.log["reg"], rel=1e-3)
    assert l1(first.plan, second.plan) < 1e-3


KEYWORDS = [
    {},
    {"trusted": "a"},
    {"max_contamination": 0.3},
    {"outlier_cost": 60},
    {"contamination": 0.23},
    {"contamination": (0.05, 0.23)},
    {"method": "partial", "contamination": 0.23},
    {"method": "partial", "outlier_cost": 4},
]
LOSSES = {
    "value": lambda *x, **given: solve_sample(*x, **given).value,
    "plan": lambda *x, **given: (solve_sample(*x, **given).plan ** 2).sum(),
    "divergence": divergence,
}
ARGUMENTS = *clouds(10, 12), 2 * weights(10), 2 * weights(12, 1)


def check_gradients(loss, gradients=torch_gradients):
    assert_matches_finite_differences(loss, ARGUMENTS, gradients(loss, *ARGUMENTS))


@pytest.mark.parametrize("given", KEYWORDS, ids=str)
@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss_has_its_true_gradient_under_every_keyword(loss, given):
    check_gradients(lambda *x: LOSSES[loss](*x, reg=2.0, tol=1e-13, **given))


def test_the_divergence_with_a_share_has_its_true_gradient_on_jax():
    check_gradients(
        lambda *x: divergence(*x, reg=2.0, tol=1e-13, contamination=0.23), jax_gradients
    )


@pytest.mark.parametrize("given", KEYWORDS[:7], ids=str)
@pytest.mark.parametrize("loss", ["value", "divergence"])
def test_an_exact_loss_has_its_true_gradient_among_weights_of_one_total(loss, given):
    def exact_loss(X_a, X_b, a, b):
        return LOSSES[loss](X_a, X_b, a / a.sum(), b / b.sum(), reg=0, **given)

    check_gradients(exact_loss)


@pytest.mark.parametrize("norm", [None, "median", "max", "log"])
def test_a_mapping_has_its_true_gradient_under_every_norm(norm):
    def moved(Xs, Xt):
        mapping = BetaTransport(reg=0.01 if norm == "max" else 1.0, tol=1e-13, norm=norm)
        return (mapping.fit_transform(Xs=Xs, Xt=Xt) ** 2).sum()

    assert_matches_finite_differences(moved, ARGUMENTS[:2], torch_gradients(moved, *ARGUMENTS[:2]))


def test_a_cost_alone_means_the_refit_and_with_a_count_the_early_stop():
    M = costs(*clouds())
    value, log = beta_ot2([], [], M, outlier_cost=100, log=True)
    assert log["method"] == "refit" and value == pytest.approx(exact(M[:, :-2].copy()), rel=0.02)
    for more in ({"reg": 0.5}, {"numItermax": 100}):
        assert beta_ot2([], [], M, outlier_cost=100, log=True, **more)[1]["method"] == "early_stop"
