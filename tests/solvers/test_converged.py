"""The converged solver, and the refits that are built on it."""

import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist

from ot_beta import BetaOTWarning, beta_ot, beta_ot2
from ot_beta._solvers.pot_simplex import has_sparse_simplex

from ..support.hard import CLIFFS, trial
from ..support.problems import SMALL, clouds, costs, exact, host, l1, two_clusters, weights
from ..support.problems import smooth as solve
from ..support.problems import smooth_sample as solve_sample

A, B, M = weights(30, 1), weights(40, 2), costs(*clouds(far=0))
POLLUTED = costs(*clouds())


@pytest.mark.parametrize("beta", [1.05, 1.2, 1.5, 2.0])
def test_the_marginals_are_met(any_backend, beta):
    a, b, given = map(any_backend, (A, B, M))
    plan, log = beta_ot(a, b, given, beta=beta, method="converged", stopThr=1e-7, log=True)
    error = l1(host(plan).sum(axis=1), A) + l1(host(plan).sum(axis=0), B)
    assert error < 1e-7
    assert log["err"][-1] == pytest.approx(error, abs=1e-12)
    assert np.isfinite(log["err"]).all()
    assert (host(plan) * M).sum() == pytest.approx(exact(M, A, B), rel=0.02)


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("beta", [1.8, 2.0])
@pytest.mark.parametrize("seed", range(2))
def test_a_large_beta_converges_on_larger_problems_and_light_points(seed, beta, even):
    generator = np.random.default_rng(seed)
    M = costs(generator.normal(size=(200, 3)), generator.normal(size=(220, 3))[10:] + 1)
    a, b = (np.ones(size) if even else generator.exponential(size=size) for size in M.shape)
    a, b = a / a.sum(), b / b.sum()
    result = solve(M, a, b, beta=beta, method="converged", max_iter=2000)
    assert result.status == "Converged"
    assert result.value == pytest.approx(exact(M, a, b), rel=0.02)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_beta_2_is_quadratically_regularized_transport():
    expected = ot.smooth.smooth_ot_dual(A, B, M, 50.0, "l2", stopThr=1e-15, numItermax=5000)
    assert l1(beta_ot(A, B, M, 50.0, 2.0, method="converged", stopThr=1e-10), expected) < 1e-4


def test_beta_near_1_is_sinkhorn():
    expected = ot.sinkhorn(A, B, M, 1.0, stopThr=1e-12)
    plans = [beta_ot(A, B, M, 1.0, 1 + q, method="converged", stopThr=1e-9) for q in (1e-2, 1e-4)]
    far, near = (l1(plan, expected) for plan in plans)
    assert near < 1e-3 < far


def test_running_out_of_iterations_is_reported():
    with pytest.warns(BetaOTWarning, match="max_iter was reached"):
        result = solve(M, reg=1e-3, max_iter=3)
    assert result.status.startswith("Not converged")
    assert (result.log["niter"], result.log["reg"]) == (3, pytest.approx(1e-3))


def test_a_short_run_is_judged_by_where_it_ends():
    assert solve(SMALL, reg=1e-3, max_iter=1).status == "Converged"
    with pytest.warns(BetaOTWarning, match="before the value had settled"):
        solve(M, max_iter=1, tol=0.9)


@pytest.mark.parametrize(("shift", "dtype"), [(10, np.float32), (100, np.float64)])
def test_a_large_shift_does_not_blur_the_plan(backend, shift, dtype):
    X = np.random.default_rng(0).normal(size=(100, 2))
    plan = host(beta_ot([], [], backend(costs(X, X + shift).astype(dtype)), method="converged"))
    # The best map is the shift itself. A blurred plan would send every point to the mean.
    assert np.std(100 * plan @ X - X) < 0.15


def test_a_warm_start_saves_iterations(backend):
    given = backend(POLLUTED)
    plan, cold = beta_ot([], [], given, log=True)
    again, warm = beta_ot([], [], given, cold["reg"], warmstart=cold["potentials"], log=True)
    assert warm["niter"] < cold["niter"] / 3
    assert l1(again, plan) < 1e-2


@pytest.mark.parametrize("outlier_cost", [None, 100.0])
@pytest.mark.parametrize(("method", "within"), [("refit", 0.02), ("refit_exact", 1e-9)])
def test_a_refit_couples_the_points_that_it_keeps(any_backend, method, within, outlier_cost):
    a, b, given = map(any_backend, (A, B, POLLUTED))
    plan, log = beta_ot(a, b, given, method=method, outlier_cost=outlier_cost, log=True)
    plan, kept = host(plan), B[:-2] / B[:-2].sum()
    assert host(log["outliers_b"]).nonzero()[0].tolist() == [38, 39]
    assert not plan[:, -2:].any()
    assert (host(log["potentials"][1])[-2:] == -np.inf).all()
    assert l1(plan.sum(axis=1), A) + l1(plan.sum(axis=0)[:-2], kept) < 1e-4
    assert (plan * POLLUTED).sum() == pytest.approx(exact(POLLUTED[:, :-2], A, kept), rel=within)


def test_an_exact_refit_gives_the_potentials_of_the_linear_programme():
    value, log = beta_ot2(A, B, M, method="refit_exact", log=True)
    u, v = log["potentials"]
    assert (u[:, None] + v <= M + 1e-9).all()
    assert A @ u + B @ v == pytest.approx(value)


def test_rejection_does_not_depend_on_the_second_stage():
    expected = beta_ot([], [], M, None, 1.2, 100, outlier_cost=2, log=True, warn=False)[1][
        "outliers_b"
    ]
    assert expected.any()
    for settings in ({}, {"reg": 5.0}, {"max_iter": 10**5, "tol": 1e-8}):
        assert (solve(M, outlier_cost=2, **settings).outliers_b == expected).all()


def test_a_trusted_side_keeps_every_point():
    plain, trusting = (solve(M, A, B, outlier_cost=1, trusted=x) for x in (None, "a"))
    assert plain.outliers_a.any() and not trusting.outliers_a.any()
    kept = np.where(plain.outliers_b, 0, B)
    assert trusting.value == pytest.approx(exact(M, A, kept / kept.sum()), rel=0.02)
    assert not solve(POLLUTED, trusted="b").outliers_b.any()
    with pytest.raises(ValueError, match='Give method="refit"'):
        beta_ot(A, B, M, numItermax=9, trusted="a")


def test_rejecting_everything_is_an_error():
    with pytest.raises(ValueError, match="Every point was rejected"):
        solve(SMALL + 10, outlier_cost=1)


def test_float32_converges_at_a_small_reg(backend):
    value = beta_ot2([], [], backend((M + 20).astype(np.float32)), 0.01, method="converged")
    assert float(value) == pytest.approx(exact(M + 20), rel=1e-3)


@pytest.mark.parametrize("seed", range(40))
def test_a_hard_small_problem_converges_to_the_exact_value(seed):
    found = trial(seed)
    assert found.converged and found.error < 0.025


@pytest.mark.parametrize(("size", "gap"), [(20, 300), (20, 1e5), (400, 300)])
def test_mass_crosses_between_far_clusters(size, gap):
    X_a, X_b = two_clusters(size, 1, gap)
    assert solve_sample(X_a, X_b).value == pytest.approx(exact(costs(X_a, X_b)), rel=0.02)


@pytest.mark.parametrize(("needed", "huge"), [(0.4, 1e6), (0.4, 1e20), (1e-6, 1e6)])
def test_a_huge_cost_is_paid_where_a_coupling_needs_it(needed, huge):
    result = solve(
        [[1, huge], [huge, 1]], [0.3 + needed, 0.7 - needed], [0.3, 0.7], method="converged"
    )
    assert result.value == pytest.approx(1 + needed * (huge - 1), rel=0.02)


def test_costs_of_any_magnitude_give_their_value():
    x, y = np.sort(np.random.default_rng(0).random((2, 40)))
    steep = solve(np.abs(x[:, None] - y) ** 16, method="converged").value
    assert steep == pytest.approx(np.mean(np.abs(x - y) ** 16), rel=0.02, abs=0)
    assert solve((1e-40 * M).astype("f")).value == pytest.approx(1e-40 * exact(M), rel=0.02, abs=0)


def test_a_problem_with_no_coupling_ends_soon_and_says_why():
    with pytest.warns(BetaOTWarning, match="stopped making progress.*forbidden pairs"):
        result = solve([[0, np.inf], [np.inf, 0]], [0.7, 0.3], [0.3, 0.7])
    assert result.status == "Not converged: no progress" and not result.converged
    assert result.log["niter"] < 500


@pytest.mark.parametrize("kind", ["plane", "many dimensions", "duplicates"])
def test_a_large_exact_refit_needs_no_matrix(monkeypatch, kind):
    X_a, X_b = clouds(800, 900, 20 if kind == "many dimensions" else 2, far=5)
    X_a, X_b = (x.round(1) if kind == "duplicates" else x for x in (X_a, X_b))
    b = weights(900, even=kind == "duplicates")
    if has_sparse_simplex() and kind != "duplicates":  # Their distinct points are few.
        monkeypatch.setattr("ot_beta._solvers.exact.dense_vertex", None)
    result, kept = solve_sample(X_a, X_b, b=b, reg=0), b[:-5] / b[:-5].sum()
    assert result.value == pytest.approx(exact(costs(X_a, X_b[:-5]), b=kept), rel=1e-8)
    assert l1(result.marginal_a, ot.unif(800)) + l1(result.marginal_b[:-5], kept) < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_sides_of_unlike_sizes_take_few_iterations_on_a_list(seed):
    generator = np.random.default_rng(seed)
    x, y = (generator.normal(size=(size, 32)) for size in (256, 244))
    result = solve(costs(x, y), method="converged")
    assert result.converged and result.log["niter"] <= 11
    assert result.value == pytest.approx(exact(costs(x, y)), rel=0.02)


@pytest.mark.parametrize("size", [200, 800], ids=["one level", "several"])
@pytest.mark.parametrize("shape", CLIFFS)
def test_a_shape_that_newtons_method_finds_hard_converges_in_few_iterations(shape, size, levels):
    X_a, X_b, metric = CLIFFS[shape](np.random.default_rng(0), size)
    result = solve_sample(X_a, X_b, metric=metric, method="converged")
    # Points on a line are sorted, and where all plans cost about the same none need be sparse.
    is_coarsened = size > 200 and shape not in ("Log-normal, 1-D", "Crossed lines")
    assert (len(levels) > 1) == is_coarsened
    assert result.log["niter"] < 50
    assert result.value == pytest.approx(exact(cdist(X_a, X_b, metric)), rel=0.02)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_plain_distances_on_a_line_converge_in_few_iterations(as_matrix):
    x, y = np.random.default_rng(0).lognormal(size=(2, 1000, 1))
    given = {"method": "converged", "max_iter": 20}
    M = cdist(x, y)
    result = solve(M, **given) if as_matrix else solve_sample(x, y, metric="euclidean", **given)
    assert result.converged
    assert result.value == pytest.approx(np.abs(np.sort(x.T) - np.sort(y.T)).mean(), rel=0.02)


def test_clusters_too_far_apart_for_a_sparse_plan_converge():
    X_a, X_b = two_clusters(600, 60, 1e4)
    result = solve_sample(X_a, X_b, max_iter=50)
    assert result.converged
    assert result.value == pytest.approx(exact(costs(X_a, X_b)), rel=1e-3)


def test_rows_that_are_drawn_with_replacement_keep_a_sparse_plan_and_their_gradient():
    torch, generator = pytest.importorskip("torch"), np.random.default_rng(0)
    X_a, X_b = (generator.choice(x, 400) for x in clouds(400, 400, 2, far=0))
    x = torch.tensor(X_a, requires_grad=True)
    result = solve_sample(x, torch.tensor(X_b))
    result.value.backward()
    assert host(x.grad).sum(axis=0) == pytest.approx(2 * (X_a - X_b).mean(axis=0), rel=0.01)
    assert result._held.entries is not None


@pytest.mark.parametrize("draws", [10**4, 10**8])
def test_close_histograms_have_their_small_value(draws):
    a, b = np.random.default_rng(1).multinomial(draws, ot.unif(100), 2) / draws
    x = np.arange(100.0)
    assert beta_ot2(a, b, (x[:, None] - x) ** 2) == pytest.approx(
        ot.emd2_1d(x, x, a, b), rel=0.025, abs=0
    )


@pytest.mark.parametrize("shift", [30, 1000])
def test_a_shift_of_one_side_does_not_blur_the_plan(shift):
    X_a, X_b = clouds(100, 100, 10, far=0)
    plan, unshifted = beta_ot([], [], costs(X_a, X_b + shift)), costs(X_a, X_b)
    assert (plan * unshifted).sum() == pytest.approx(exact(unshifted), rel=0.05)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_counts_under_the_city_block_distance_are_not_made_sparse_in_vain(as_matrix, levels):
    x, y = 1.0 * np.random.default_rng(0).poisson([[[3]], [[4]]], (2, 700, 5))
    M, given = cdist(x, y, "cityblock"), {"method": "converged"}
    result = solve(M, **given) if as_matrix else solve_sample(x, y, metric="cityblock", **given)
    assert len(levels) == 1 and result.log["reg"] > 0.01
    assert result.value == pytest.approx(exact(M), rel=0.02)


def test_costs_that_nearly_tie_are_not_restarted_as_wide_as_ties():
    X_a, X_b, metric = CLIFFS["Unlike scales, Euclidean"](np.random.default_rng(1), 800)
    result = solve_sample(X_a, X_b, metric=metric, method="converged")
    assert result.log["reg"] < 1e-4 * result.value
