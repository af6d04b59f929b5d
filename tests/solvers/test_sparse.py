"""The parts of the host's solver that work on lists of pairs, against their dense twins."""

import numpy as np
import ot
import pytest
from scipy.sparse import block_diag, csr_array

from ot_beta import beta_ot2, solve_sample
from ot_beta._geometry.dense import DenseCost
from ot_beta._geometry.embedding import low_dimensional
from ot_beta._solvers.pot_simplex import has_sparse_simplex
from ot_beta._solvers.simplex import sparse_simplex
from ot_beta._solvers.sparse_system import SparseSystem

from ..support.problems import clouds, costs, exact, l1, weights

needs_sparse_simplex = pytest.mark.skipif(not has_sparse_simplex(), reason="POT is too old")
A, B, M = weights(120, 1), weights(150, 2), costs(*clouds(120, 150, 2, far=0))
FAR_OFF = np.zeros((1, 120)), np.zeros((1, 150))


@needs_sparse_simplex
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("forbidden", [None, 1e12, np.inf])
def test_column_generation_finds_the_optimum_from_poor_potentials(dtype, forbidden):
    barred = np.random.default_rng(0).random(M.shape) < (0.3 if forbidden else 0)
    given = np.where(barred, forbidden or 0, M).astype(dtype)
    vertex = sparse_simplex(DenseCost(given[None]), A, B, FAR_OFF)
    value = vertex.masses @ given[vertex.rows, vertex.columns]
    assert value == pytest.approx(exact(np.where(barred, 1e4, M), A, B), rel=1e-6)
    assert l1(np.bincount(vertex.rows, vertex.masses), A) < 1e-9
    assert l1(np.bincount(vertex.columns, vertex.masses), B) < 1e-9
    assert (vertex.u[:, None] + vertex.v <= given + 1e-6).all()
    assert A @ vertex.u + B @ vertex.v == pytest.approx(value)


@needs_sparse_simplex
def test_column_generation_gives_no_plan_if_the_allowed_pairs_have_none():
    apart = (np.arange(120) < 60)[:, None] != (np.arange(150) < 20)
    assert sparse_simplex(DenseCost(np.where(apart, np.inf, M)[None]), A, B, FAR_OFF) is None


@needs_sparse_simplex
def test_column_generation_gives_up_past_its_budget():
    assert sparse_simplex(DenseCost(M[None]), A, B, FAR_OFF, budget=M.size / 10) is None
    assert sparse_simplex(DenseCost(M[None]), A, B, FAR_OFF, budget=10 * M.size) is not None


@pytest.mark.parametrize("batch", [1, 2])
@pytest.mark.parametrize("held", [0.0, 0.01])
def test_newtons_sparse_system_is_solved_on_a_long_weak_chain(batch, held):
    generator, n = np.random.default_rng(0), 700
    band = np.abs(np.arange(n)[:, None] - np.arange(n)) <= 1
    kernels = band * generator.lognormal(0, 2, (batch, n, n))
    diagonal = (1 + 1e-6) * np.c_[kernels.sum(axis=2), kernels.sum(axis=1)]
    free, right = generator.random((batch, 2 * n)) >= held, generator.normal(size=(batch, 2 * n))
    system = SparseSystem(csr_array(block_diag([csr_array(x) for x in kernels])), batch)
    # Without the aggregates, this many steps leave an error of over 1%.
    found = system.solve(free, diagonal, right, 1e-9, 150)
    for k, kernel in enumerate(kernels):
        whole = np.block([[0 * kernel, kernel], [kernel.T, 0 * kernel]]) + np.diag(diagonal[k])
        expected = np.linalg.solve(whole[free[k]][:, free[k]], right[k, free[k]])
        assert l1(found[k, free[k]], expected) < 1e-5 * np.abs(expected).sum()
        assert not found[k, ~free[k]].any()


def clustered(generator, n):
    return generator.normal(size=(2, n, 30)) + 100 * np.eye(30)[generator.integers(0, 9, (2, n))]


def heavy_tailed(generator, n):
    return generator.standard_cauchy((2, n, 8))


def test_only_costs_of_few_dimensions_get_coordinates():
    def coordinates(X_a, X_b):
        return low_dimensional(DenseCost(costs(X_a, X_b)[None]))

    assert coordinates(*clouds(800, 800, 2, far=0)) is not None
    assert coordinates(*clouds(800, 800, 20, far=0)) is None
    assert coordinates(*(x + 1e3 * (x[:, :1] > 0) for x in clouds(800, 800, 20, far=0))) is None


def test_a_slow_problem_of_a_batch_is_rescued_as_it_is_alone():
    line = np.arange(100.0)[:, None] / 99
    a, *B = (ot.datasets.make_1D_gauss(100, mean, 5) for mean in (20, 40, 60, 90))
    values, log = beta_ot2(a, np.transpose(B), costs(line, line), log=True)
    assert values == pytest.approx([exact(costs(line, line), a, b) for b in B], rel=0.02)
    assert log["converged"].all() and log["niter"].max() < 20


@pytest.mark.parametrize("draw", [clustered, heavy_tailed])
def test_clusters_and_heavy_tails_in_many_dimensions_are_solved_from_coarse_versions(draw, levels):
    X_a, X_b = draw(np.random.default_rng(0), 800)
    result = solve_sample(X_a, X_b, reg="auto", method="converged")
    assert levels[0] < 400 and levels[-1] == 800
    assert result.converged and result.log["niter"] < 50
    assert result.value == pytest.approx(exact(costs(X_a, X_b)), rel=0.02)
    assert l1(result.marginal_a, ot.unif(800)) + l1(result.marginal_b, ot.unif(800)) < 1e-3
