"""Gromov–Wasserstein, against POT, the definition and finite differences."""

import pickle

import networkx as nx
import numpy as np
import ot
import pytest
import torch
from jax.experimental.sparse import BCOO
from scipy.sparse import coo_matrix, csr_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from ot_beta import BetaOTWarning, TooLargeError, solve_gromov, solve_gromov_sample
from ot_beta._backend.conversion import convert

from ..engine.test_gradients import EACH_LIBRARY, assert_matches_finite_differences
from ..support.memory import traced
from ..support.problems import cluttered, costs, host, l1, surface, weights

X, Y, F, G = (
    np.random.default_rng(k).normal(size=s)
    for k, s in enumerate([(9, 2), (11, 3), (9, 2), (11, 2)])
)
CA, CB, M = costs(X, X), costs(Y, Y), costs(F, G)


def definition(Ca, Cb, plan):
    return np.einsum("ikjl,ij,kl", (Ca[:, :, None, None] - Cb) ** 2, plan, plan)


def moved_copy(n=80, junk=(0, 0), seed=0):
    generator = np.random.default_rng(seed)
    A, B = (cluttered(generator, surface(np.random.default_rng(1), n), share) for share in junk)
    return A, Rotation.random(random_state=generator).apply(B) + 5


def test_the_value_is_the_objective_of_the_plan_and_as_low_as_pots(backend):
    a, b = weights(9), weights(11)
    result = solve_gromov(*map(backend, (CA, CB, M, a, b)), alpha=0.3)
    plan = host(result.plan)
    assert type(result.plan) is type(backend(CA))
    assert l1(plan.sum(axis=1), a) + l1(result.marginal_b, b) < 1e-9
    assert float(result.value_quad) == pytest.approx(0.3 * definition(CA, CB, plan))
    assert float(result.value_linear) == pytest.approx(0.7 * (plan * M).sum())
    assert float(result.value) <= 1.001 * ot.solve_gromov(CA, CB, M, a, b, alpha=0.3).value
    again = pickle.loads(pickle.dumps(result))
    assert again.value_quad == result.value_quad and l1(again.plan, plan) == 0


@pytest.mark.parametrize("fused", [False, True])
def test_points_give_what_their_matrices_give(fused):
    expected = solve_gromov(CA, CB, M if fused else None)
    result = solve_gromov_sample(X + 1e3, Y, *((F, G) if fused else ()))
    assert result.value == pytest.approx(expected.value) and l1(result.plan, expected.plan) < 1e-9


def test_counts_scale_the_plan_and_its_terms():
    result = solve_gromov(CA, CB, M, [11] * 9, [9] * 11)
    expected = (definition(CA, CB, result.plan) + (result.plan * M).sum()) / 2
    assert result.plan.sum() == pytest.approx(99) and result.value == pytest.approx(expected)


@pytest.mark.parametrize("junk", [(0, 0), (0, 0.2), (0.08, 0.25)])
@pytest.mark.parametrize("from_points", [False, True])
def test_a_moved_copy_is_found_in_clutter(junk, from_points):
    A, B = moved_copy(250, junk)
    given = {"max_contamination": 0.4}
    result = (
        solve_gromov_sample(A, B, **given)
        if from_points
        else solve_gromov(cdist(A, A), cdist(B, B), **given)
    )
    assert result.plan[:250, :250][cdist(A[:250], A[:250]) < 0.3].sum() > 0.93
    assert result.outliers_b[250:].sum() >= 0.9 * (len(B) - 250)
    assert result.outliers_b[:250].mean() < 0.02 and result.status == "Converged"


def test_a_tight_far_clump_is_rejected_unless_its_side_is_trusted():
    A, B = moved_copy()
    B = np.r_[B, B[:12] / 10 + 40]
    assert solve_gromov_sample(A, B).outliers_b.nonzero()[0].tolist() == [*range(80, 92)]
    assert not solve_gromov_sample(A, B, trusted="b").outliers_b.any()
    with pytest.warns(BetaOTWarning, match="keeps gross outliers"):
        assert solve_gromov_sample(A, B, max_contamination=0.06).outliers_b.sum() == 5
    given = solve_gromov_sample(A, B, contamination=(0, 0.2))
    assert given.outliers_b[80:].all() and given.outliers_b.sum() == 18


def test_clutter_that_both_sides_have_alike_is_warned_of():
    with pytest.warns(BetaOTWarning, match="without being far"):
        assert solve_gromov_sample(*moved_copy(200, (0.15, 0.15))).doubt_a > 0.1


def test_a_directed_graph_is_matched_with_its_shuffled_copy():
    generator = np.random.default_rng(0)
    graph, order = generator.random((25, 25)) ** 3, generator.permutation(25)
    result = solve_gromov(graph[np.ix_(order, order)], graph)
    assert (result.plan.argmax(axis=1) == order).all() and result.value < 1e-12
    other = solve_gromov(graph[:9, :9], graph[12:, 12:], symmetric=True)
    assert other.value == pytest.approx(definition(graph[:9, :9], graph[12:, 12:], other.plan))


@pytest.mark.parametrize("reg", [None, 5.0])
def test_the_objective_never_rises_and_a_short_run_says_so(reg):
    Ca, Cb = (x + x.T for x in np.random.default_rng(0).normal(size=(2, 30, 30)))
    start = {"plan_init": np.full((30, 30), 1), "reg": reg, "tol": 1e-9}
    losses = solve_gromov(Ca, Cb, **start).log["loss"]
    assert len(losses) > 2 and (np.diff(losses) <= 0).all()
    with pytest.warns(BetaOTWarning, match="max_iter reached"):
        assert not solve_gromov(Ca, Cb, max_iter=1, **start).converged


def test_plan_init_chooses_among_equal_optima():
    C = cdist(*[np.arange(8.0)[:, None]] * 2)
    for start in (np.eye(8), np.eye(8)[::-1]):
        assert l1(solve_gromov(C, C, plan_init=start).plan, start / 8) < 1e-12


def test_a_row_of_no_weight_is_absent():
    padded = solve_gromov_sample(np.r_[X, [[np.nan] * 2]], Y, a=[*weights(9), 0])
    assert padded.value == pytest.approx(solve_gromov_sample(X, Y, a=weights(9)).value)


@EACH_LIBRARY
@pytest.mark.parametrize("from_points", [False, True])
def test_gradients_match_finite_differences(gradients, from_points):
    start = solve_gromov(CA, CB, M, weights(9), weights(11)).plan
    arrays = ((X, Y, F, G) if from_points else (CA, CB, M)) + (weights(9), weights(11))
    solver = solve_gromov_sample if from_points else solve_gromov

    def value(*arrays):
        return solver(*arrays, plan_init=start, tol=1e-12).value

    assert_matches_finite_differences(value, arrays, gradients(value, *arrays))


def test_points_need_no_matrix_and_show_progress(capsys):
    A, B = moved_copy(3000)
    peak, result = traced(lambda: solve_gromov_sample(A, B, verbose=True))
    pairs = result.sparse_plan
    assert peak < 8 * 3000**2 and "Gromov" in capsys.readouterr().out
    assert pairs.data @ np.linalg.norm(A[pairs.row] - A[pairs.col], axis=1) < 0.05


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve_gromov(M, CB), "Ca must be a square matrix"),
        (lambda: solve_gromov(CA, CB * np.nan), r"Cb\[0, 0\] is NaN"),
        (lambda: solve_gromov(CA, CB * 1e200), r"Cb\[0, 1\] is too large"),
        (lambda: solve_gromov(shortest_path(np.eye(2)), CB), "inf in Ca split its nodes"),
        (lambda: solve_gromov(CA, CB, M.T), r"M must have shape \(9, 11\)"),
        (lambda: solve_gromov(CA, CB, M, alpha=1.5), "alpha must be a number from 0 to 1"),
        (lambda: solve_gromov(CA, CB, loss="KL"), "Choose from 'L2'"),
        (lambda: solve_gromov(CA, CB, plan_init=M.T), "plan_init must have shape"),
        (lambda: solve_gromov(CA, CB, a=weights(11)), "a has shape"),
        (lambda: solve_gromov_sample(X, Y, F), "both F_a and F_b"),
        (lambda: solve_gromov_sample(X, Y, G, G), "F_a has 11 rows, but X_a has 9"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_junk_that_shows_only_in_the_features_is_rejected():
    points, features = np.random.default_rng(0).normal(size=(2, 60, 2))
    spoiled = features + 100 * (np.arange(60) < 3)[:, None]
    result = solve_gromov_sample(points, points, features, spoiled)
    assert result.outliers_b.nonzero()[0].tolist() == [0, 1, 2]


KARATE = nx.to_numpy_array(nx.karate_club_graph(), weight=None)
PATHS, SHUFFLE = shortest_path(KARATE), np.ix_(*[np.random.default_rng(0).permutation(34)] * 2)


@pytest.mark.parametrize("unit", [0.2, 1, 10, 1e6])
def test_a_graph_is_matched_with_its_copy_in_any_unit(unit):
    result = solve_gromov(unit * PATHS, unit * PATHS[SHUFFLE])
    assert result.value < 1e-9 * unit**2 and not result.outliers_a.any()


def test_sparse_adjacency_matrices_are_their_dense_ones():
    sparse = solve_gromov(csr_array(KARATE), coo_matrix(KARATE[SHUFFLE].astype(int)))
    assert l1(sparse.plan, solve_gromov(KARATE, KARATE[SHUFFLE]).plan) == 0
    for form in lambda x: torch.tensor(x).to_sparse(), BCOO.fromdense:
        assert l1(solve_gromov(form(KARATE), form(KARATE[SHUFFLE])).plan, sparse.plan) == 0


@pytest.mark.parametrize("written", [np.asarray, np.nan_to_num])
def test_nodes_outside_the_heaviest_component_are_outliers(backend, written):
    graph = np.pad(KARATE, (3, 0))
    graph[0, 1] = graph[1, 0] = 1
    Ca, Cb = backend(PATHS), backend(written(shortest_path(graph)))
    result = solve_gromov(Ca, Cb)
    assert host(result.outliers_b).nonzero()[0].tolist() == [0, 1, 2] and result.value < 1e-9
    assert result.rejected_b == pytest.approx(3 / 37)
    with pytest.warns(BetaOTWarning, match="in spite of trusted"):
        solve_gromov(Ca, Cb, trusted="b")


def test_a_node_of_no_weight_may_hold_anything():
    Cb, fused = np.pad(CB, (0, 1), constant_values=np.nan), np.c_[M, np.full(9, np.nan)]
    padded = solve_gromov(CA, Cb, fused, b=[*weights(11), 0])
    assert padded.value == pytest.approx(solve_gromov(CA, CB, M, b=weights(11)).value)
    assert not padded.outliers_b[-1]


@pytest.mark.parametrize("alpha", [0.5, 1])
@pytest.mark.parametrize("size", [20, 220])
def test_forbidden_pairs_carry_no_mass(alpha, size):
    points, labels = np.random.default_rng(0).normal(size=(size + 1, 2)), np.arange(size) % 2
    forbidden = np.where(labels[:, None] == np.r_[labels[::-1], 2], 0, np.inf)
    Ca, Cb = (cdist(x, x) for x in (points[1:], points[::-1]))
    result = solve_gromov(Ca, Cb, forbidden, alpha=alpha)
    assert result.value < 1e-9 and not result.plan[forbidden > 0].any()
    assert result.outliers_b.nonzero()[0].tolist() == [size]


def test_sides_in_different_units_are_warned_of():
    with pytest.warns(BetaOTWarning, match="different units"):
        solve_gromov(PATHS, PATHS / 10)
    with pytest.warns(BetaOTWarning, match="in X_a but .* in X_b"):
        solve_gromov_sample(X, 10 * X, max_contamination=0)


def test_matrices_too_large_for_memory_are_refused_at_once():
    with pytest.raises(TooLargeError, match="solve_gromov_sample"):
        solve_gromov(*[csr_array((10**6, 10**6))] * 2)


@EACH_LIBRARY
@pytest.mark.parametrize("fused", [None, M])
def test_gradients_in_alpha_and_in_weights_of_any_total(gradients, fused):
    arrays = CA, 7 * weights(9), 7 * weights(11), np.array([0.3])
    start = solve_gromov(CA, CB, fused, *arrays[1:3], alpha=0.3).plan

    def value(Ca, a, b, alpha):
        Cb, M = (x if x is None else convert(x, Ca) for x in (CB, fused))
        return (
            solve_gromov(Ca, Cb, M, a, b, alpha=alpha[0], plan_init=start, tol=1e-12).value
            + 0 * alpha[0]
        )

    assert_matches_finite_differences(value, arrays, gradients(value, *arrays))
