"""Whatever the rule finds, trimming never raises the cost, and nothing doubtful is silent."""

import warnings

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ot_beta import (
    Reason,
    beta_ot2,
    drift_test,
    solve,
    solve_gromov,
    solve_gromov_sample,
    solve_sample,
)
from ot_beta._solvers import exact as exact_routes
from ot_beta.da import BetaTransport

from ..rejection.test_shared import LAWS, the_warning
from ..support.problems import clouds, costs, digit_halves, exact, host, weights

ignoring_warnings = pytest.mark.filterwarnings("ignore::ot_beta.BetaOTWarning")


def classes(penalty, junk=(0, 3), n=60):
    """Costs between three classes that may not mix, and their clean value."""
    X, Y = np.random.default_rng(0).normal(size=(2, n, 2))
    apart = np.arange(n)[:, None] % 3 != np.arange(n) % 3
    clean = np.mean([exact(costs(X[k::3], Y[k::3])) for k in range(3)])
    X[1 : 1 + 3 * junk[0] : 3] -= 30
    Y[: 3 * junk[1] : 3] += 30
    return costs(X, Y) + np.where(apart, penalty, 0), apart, clean


def moved_mode(seed=0):
    """A mode that has moved looks like two groups. Without them, mass must cross a wide gap."""
    X, Y = np.random.default_rng(seed).normal(size=(2, 200, 10))
    X[:100, 0] += 40
    Y[:100, 0] += 40
    Y[:16, 1] += 12
    return X, Y


@ignoring_warnings
@settings(max_examples=100)
@given(
    laws=st.tuples(*[st.sampled_from(list(LAWS))] * 2),
    sizes=st.tuples(st.integers(3, 120), st.integers(3, 120), st.sampled_from([1, 2, 8])),
    penalty=st.sampled_from([0, 50, 1e5]),
    even=st.booleans(),
    seed=st.integers(0, 999),
)
def test_the_default_is_never_above_plain_transport(laws, sizes, penalty, even, seed):
    generator, (m, n, d) = np.random.default_rng(seed), sizes
    X, Y = LAWS[laws[0]](generator, (m, d)), LAWS[laws[1]](generator, (n, d)).astype(float)
    Y[: seed % 4] += 40
    a, b = weights(m, seed, even), weights(n, seed + 1, even)
    M = costs(X, Y) + penalty * (np.arange(m)[:, None] % 2 != np.arange(n) % 2)
    result = solve(M, a, b) if penalty else solve_sample(X, Y, a, b)
    assert result.value <= exact(M, a, b) * (1 + 1e-7)
    assert result.plan.sum() == pytest.approx(1)


def test_near_flags_that_raise_the_cost_are_given_back(monkeypatch):
    X, Y = moved_mode()
    plain = exact(costs(X, Y))
    result = solve_sample(X, Y)
    assert result.value == pytest.approx(plain) and result.rejected_b == result.doubt_b == 0
    assert beta_ot2([], [], costs(X, Y)) == pytest.approx(plain, rel=0.02)
    assert not BetaTransport().fit(Xs=X, Xt=Y).outliers_target_.any()
    assert not drift_test(X, Y, n_resamples=1).outliers_b.any()
    monkeypatch.setattr(
        "ot_beta._engine.trimming.is_under_dual_bound", lambda *_: np.ones((1, 1), bool)
    )
    assert solve_sample(X, Y, trusted="a").value > 2 * plain


@pytest.mark.parametrize("reg", [None, "auto"])
@pytest.mark.parametrize("junk", [(0, 3), (2, 3)])
@pytest.mark.parametrize("penalty", [1e5, np.inf])
def test_between_classes_the_other_side_leaves_as_much_behind(penalty, junk, reg):
    M, apart, clean = classes(penalty, junk)
    result, message = the_warning(lambda: solve(M, reg=reg))
    assert "left behind" in message and result.plan[apart].sum() < 1e-9
    assert (result.outliers_a.sum(), result.outliers_b.sum()) == junk
    assert result.value == pytest.approx(clean, rel=0.35) and result.mass == pytest.approx(1, 1e-3)
    assert result.rejected_a == pytest.approx(sum(junk) / 60, abs=1e-3)


@ignoring_warnings
@pytest.mark.parametrize("reg", [None, "auto"])
def test_each_problem_of_a_traced_batch_is_checked(reg):
    jax = pytest.importorskip("jax")
    M = np.stack([classes(1e5)[0], classes(0)[0]])
    found = jax.jit(lambda M: solve(M, reg=reg))(M)
    assert host(found.value) == pytest.approx([solve(x).value for x in M], rel=0.02)
    assert host(found.doubt_a) == pytest.approx([0.05, 0])


def test_a_large_traced_problem_whose_trimming_may_raise_the_cost_has_a_doubt(monkeypatch):
    jax = pytest.importorskip("jax")
    monkeypatch.setattr("ot_beta._engine.routes.FASTEST_EXACT", 0)
    doubt = jax.jit(lambda M: solve(M, reg="auto", trusted="a").doubt_b)
    assert doubt(classes(1e5)[0]) == pytest.approx(0.05) and doubt(classes(0)[0]) == 0


def test_gross_junk_needs_no_second_solve(monkeypatch):
    monkeypatch.setattr("ot_beta._engine.trimming._first_that_holds", None)
    assert solve_sample(*clouds(100, 100, far=3)).outliers_b.sum() == 3


def test_a_near_group_goes_with_a_warning_unless_junk_is_expected():
    Xs, Xt, ys, _ = digit_halves(500)
    result, message = the_warning(lambda: solve_sample(Xs[ys != 0], Xt))
    assert "without being far" in message and result.doubt_b == pytest.approx(result.rejected_b)
    assert set(result.reasons_b) == {Reason.KEPT, Reason.NEAR} and "% near" in repr(result)
    assert "without being far" in the_warning(lambda: drift_test(Xs[ys != 0], Xt, n_resamples=1))[1]
    with warnings.catch_warnings(action="error"):
        for word in {"trusted": "a"}, {"max_contamination": 0.3}, {"contamination": 0.1}:
            assert solve_sample(Xs[ys != 0], Xt, **word).rejected_b > 0.05


@pytest.mark.parametrize("call", [solve_sample, solve_gromov_sample])
def test_scattered_far_points_need_no_warning_but_a_clump_among_them_does(call):
    generator = np.random.default_rng(0)
    X, Y = clouds(200, 200, 10, far=0)
    Y[:40] = generator.normal(0, 40, (40, 10))
    with warnings.catch_warnings(action="error"):
        assert call(X, Y, **{} if call is solve_sample else {"trusted": "a"}).outliers_b[:40].all()
    Y[:14] = generator.normal(40, 1, (14, 10))
    assert the_warning(lambda: call(X, Y))[0].doubt_b >= 0.07 - 1e-9


def test_a_far_majority_against_a_trusted_side_is_warned_of():
    result, message = the_warning(lambda: solve_sample(*clouds(100, 100, far=60), trusted="a"))
    assert "keeps gross outliers that weigh 60% of b" in message and result.doubt_b > 0.5


def test_each_outlier_has_its_reason(backend):
    X, Y = map(backend, clouds(far=3))
    is_junk = np.arange(40) >= 37
    assert (host(solve_sample(X, Y).reasons_b) == Reason.FAR * is_junk).all()
    for word in {"outlier_cost": 200}, {"contamination": (0, 3 / 40)}, {"method": "early_stop"}:
        assert (host(solve_sample(X, Y, **word).reasons_b) == Reason.GIVEN * is_junk).all()
    assert "3 of 40 (7.5% far)" in repr(solve_sample(X, Y))


@ignoring_warnings
def test_a_flag_that_both_sides_have_is_no_code(monkeypatch):
    monkeypatch.setattr(
        "ot_beta._engine.trimming.is_under_dual_bound", lambda *_: np.ones((1, 1), bool)
    )
    X, Y = clouds(300, 300, far=0)
    result = solve_sample(*(np.c_[x / 10, np.arange(300) < k] for x, k in ((X, 12), (Y, 27))))
    assert result.rejected_a == result.rejected_b == 0


@ignoring_warnings
def test_a_class_with_one_point_on_a_small_side_is_shared(monkeypatch):
    monkeypatch.setattr(
        "ot_beta._engine.trimming.is_under_dual_bound", lambda *_: np.ones((1, 1), bool)
    )
    X, Y = np.random.default_rng(0).normal(size=(2, 800, 10))
    X[:1] += 10
    Y[:35] += 10
    assert solve_sample(X[:80], Y).rejected_b == 0


@pytest.mark.parametrize("seed", range(3))
def test_a_graph_keeps_its_hub_against_itself(seed):
    C = nx.to_numpy_array(nx.barabasi_albert_graph(70, 2, seed=seed))
    order = np.random.default_rng(seed).permutation(70)
    result = solve_gromov(C, C[order][:, order])
    assert result.rejected_a == result.rejected_b == 0


@ignoring_warnings
@pytest.mark.parametrize(
    ("M", "given", "runs"),
    [(classes(1e5)[0], {}, 4), (costs(*moved_mode()), {"unbalanced": "auto"}, 2)],
)
def test_no_problem_is_solved_twice(monkeypatch, M, given, runs):
    solved, dense_vertex = [], exact_routes.dense_vertex

    def noting(geom, problem):
        solved.append(
            np.concatenate(problem.weights, axis=1).tobytes() + bytes(problem.is_balanced)
        )
        return dense_vertex(geom, problem)

    monkeypatch.setattr(exact_routes, "dense_vertex", noting)
    solve(M, **given)
    assert len(set(solved)) == len(solved) <= runs
