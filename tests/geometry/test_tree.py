"""The tree must give what the tiles give."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from ot_beta import solve
from ot_beta._geometry.metrics import Metric
from ot_beta._geometry.tree import TreeCloud

from ..support.problems import clouds, costs, exact, l1, two_clusters, weights
from ..support.problems import smooth_sample as solve_sample

SHAPES = {
    "blob": lambda x: x,
    "grid": lambda x: (3 * x).round(),
    "surface": lambda x: x / np.linalg.norm(x, axis=1, keepdims=True),
    "line": lambda x: x[:, :1] * np.ones_like(x),
    "far clusters": lambda x: x + 1e6 * (x[:, :1] > 0),
}


@settings(max_examples=30)
@given(
    seed=st.integers(0, 999),
    d=st.integers(1, 3),
    shape=st.sampled_from(list(SHAPES)),
    metric=st.sampled_from(["sqeuclidean", "euclidean"]),
    sizes=st.sampled_from([(200, 1100), (1500, 1450)]),
)
def test_the_tree_answers_as_the_dense_costs_do(seed, d, shape, metric, sizes):
    generator = np.random.default_rng(seed)
    X_a, X_b = (SHAPES[shape](generator.normal(size=(size, d))) for size in sizes)
    X_b = 2 * X_b[:, ::-1] + seed % 3
    tree, M = TreeCloud(Metric(metric), X_a, X_b), cdist(X_a, X_b, metric)
    v = np.where(generator.random(sizes[1]) < 0.1, -np.inf, np.sin(X_b[:, 0]))[None]
    touch = (M - v).min(axis=1)[None]
    assert np.allclose(tree.c_transform(v, 0), touch, rtol=1e-12, atol=1e-12)
    u = touch + 0.2 * generator.random(sizes[0])
    pairs = tree.select(u, v)
    assert np.array_equal(
        np.sort(pairs.rows * sizes[1] + pairs.columns), np.flatnonzero(M - u.T < v)
    )
    assert np.allclose(tree.smallest(4, (1,))[0].costs[0], np.sort(M, axis=0)[:4].T, rtol=1e-12)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("duplicates", [False, True])
@pytest.mark.parametrize("given", [{"tol": 1e-10}, {"method": "early_stop", "max_iter": 60}])
def test_a_plan_from_the_tree_is_that_of_the_dense_solver(resize, metric, duplicates, given):
    X_a, X_b = (x.round(1) if duplicates else x for x in clouds(420, 450, 2))
    a = weights(420, even=duplicates) * (np.arange(420) % 50 > 0)
    result = solve_sample(X_a, X_b, a, metric=metric, reg=0.1, **given)
    resize(small_problem=10**9, direct_solve=10**9)
    assert l1(result.plan, solve(cdist(X_a, X_b, metric), a, reg=0.1, **given).plan) < 1e-8


def test_images_on_a_grid_give_the_exact_value():
    grid = np.indices((24, 24)).reshape(2, -1).T
    a, b = (np.exp(-(((grid - centre) / 6.0) ** 2).sum(axis=1)) for centre in (8, 14))
    a, b = a / a.sum(), b / b.sum()
    assert solve_sample(grid, grid, a, b).value == pytest.approx(
        exact(costs(grid, grid), a, b), 0.02
    )


def test_a_large_cloud_is_solved_without_visiting_all_pairs(monkeypatch):
    X, visited = np.random.default_rng(0).random((6000, 2)), []
    evaluate = TreeCloud.evaluate
    monkeypatch.setattr(
        TreeCloud, "evaluate", lambda *x: visited.append((y := evaluate(*x)).size) or y
    )
    result = solve_sample(X, X[::-1] + 0.1)
    assert result.value == pytest.approx(0.02, rel=0.02)
    assert sum(visited) < 0.2 * 6000**2


def test_many_copies_of_a_few_points_are_solved_as_those_few():
    X_a, X_b = clouds(20, 25, 2, far=0)
    result = solve_sample(np.repeat(X_a, 1000, axis=0), np.repeat(X_b, 800, axis=0))
    assert result.value == pytest.approx(exact(costs(X_a, X_b)), rel=0.02)


@pytest.mark.parametrize("d", [2, 6])
@pytest.mark.parametrize("size", [100, 300])
def test_far_clusters_and_wild_rows_leave_the_costs_their_precision(d, size):
    X_a, X_b = (x.astype("f") for x in two_clusters(size, 0, 1e4, d))
    assert solve_sample(X_a, X_b).value == pytest.approx(exact(costs(X_a, X_b)), rel=0.02)
    X_a, X_b = clouds(size, size, d, far=0)
    expected = exact(costs(np.delete(X_a, np.s_[::10], 0), X_b))
    X_a[::10] = 1e9
    assert solve_sample(X_a, X_b).value == pytest.approx(expected, rel=0.02)
