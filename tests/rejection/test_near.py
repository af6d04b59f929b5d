"""Junk that is not far, and the rule's doubts. Each test needs one part of the rule."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from ot_beta import BetaOTWarning, drift_test, solve, solve_sample

from ..support import polluted
from ..support.problems import costs, exact, host, l1

LOOSE = {"reg": 1e4, "tol": 0.5}  # These tests are about the flags alone.


def ring(generator, n):
    turn = generator.uniform(0, 2 * np.pi, n)
    return generator.normal(np.c_[np.cos(turn), np.sin(turn), np.sin(2 * turn) / 3], 0.01)


def cluttered(counts, n=400, seed=0):
    generator = np.random.default_rng(seed)
    return [np.r_[ring(generator, n), generator.uniform(-1.5, 1.5, (k, 3))] for k in counts]


def assert_finds(mask, n, caught=0.85, lost=0.01):
    assert host(mask)[n:].mean() > caught and host(mask)[:n].mean() <= lost


@pytest.mark.parametrize("form", ["matrix", "tree", "sparse", "dask", "cityblock", "many columns"])
def test_clutter_on_both_sides_is_found_however_the_costs_are_held(form):
    X_a, X_b = cluttered((30, 100))
    if form == "matrix":
        result = solve(costs(X_a, X_b), **LOOSE)
    else:
        convert = {
            "sparse": csr_array,
            "dask": lambda x: pytest.importorskip("dask.array").from_array(x),
            "many columns": lambda x: np.c_[x, x] + 5,
        }.get(form, np.asarray)
        metric = "cityblock" if form == "cityblock" else "sqeuclidean"
        result = solve_sample(convert(X_a), convert(X_b), metric=metric, **LOOSE)
    assert_finds(result.outliers_a, 400, 0.75)
    assert_finds(result.outliers_b, 400)


def test_every_backend_and_a_batch_give_the_same_flags_of(any_backend):
    X_a, X_b = cluttered((0, 30), n=150)
    expected = solve_sample(X_a, X_b, **LOOSE)
    assert_finds(expected.outliers_b, 150, 0.75)
    result = solve_sample(any_backend(np.stack([X_a, X_a])), any_backend(X_b), **LOOSE)
    assert (host(result.outliers_b) == expected.outliers_b).all()


def test_clutter_that_both_sides_have_alike_goes_with_a_warning_that_survives_jit():
    jax, clouds = pytest.importorskip("jax"), cluttered((45, 45), n=250)
    with pytest.warns(BetaOTWarning, match="1.% of a and 1.% of b went without being far"):
        expected = solve_sample(*clouds, **LOOSE)
    assert_finds(expected.outliers_a, 250)
    result = jax.jit(lambda x, y: solve_sample(x, y, **LOOSE))(*clouds)
    assert result.doubt_a == pytest.approx(expected.doubt_a) and expected.doubt_a > 0.13
    assert solve_sample(*clouds, max_contamination=0.3, **LOOSE).doubt_b == 0


def test_a_large_sparse_part_that_both_sides_have_is_kept():
    X_a, X_b = np.random.default_rng(0).random((2, 500, 2))
    X_a[:340] *= 0.25
    X_b[:320] *= 0.25
    assert solve_sample(X_a, X_b, **LOOSE).rejected_b < 0.01
    assert solve_sample(X_a, X_b, trusted="a", **LOOSE).rejected_b < 0.01


@pytest.mark.parametrize("kind", [polluted.embeddings, polluted.factors, polluted.word_counts])
@pytest.mark.parametrize("size", [400, 200])
def test_near_junk_in_many_dimensions_leaves_the_clean_value(kind, size):
    rows, junk = kind(np.random.default_rng(3), 400 + size)
    X_a, X_b = rows[:400], np.r_[rows[400:], junk[: size // 4]]
    result = solve_sample(X_a, X_b, reg=0, max_contamination=0.5)
    assert result.value == pytest.approx(exact(costs(X_a, X_b[:size])), rel=0.05)
    assert result.scores_b[result.outliers_b].min() > result.scores_b[~result.outliers_b].max()


@pytest.mark.parametrize(("d", "width"), [(2, 1.3), (3, 1.5), (20, 1.5), (20, 2), (50, 1.1)])
def test_a_wider_sample_is_no_junk(d, width):
    X_a, X_b = np.random.default_rng(d).normal(size=(2, 400, d))
    result = solve_sample(X_a, width * X_b + 0.5, **LOOSE)
    assert result.rejected_a + result.rejected_b == 0


def test_a_pile_of_copies_inside_a_ring_is_rejected():
    X_a, X_b = cluttered((0, 0))
    assert_finds(solve_sample(X_a, np.r_[X_b, np.zeros((90, 3))], **LOOSE).outliers_b, 400, 0.99)


def test_counts_as_weights_act_as_repeated_rows():
    X_a, X_b = cluttered((0, 60))
    counts = np.random.default_rng(0).integers(1, 5, len(X_b))
    weighted = solve_sample(X_a, X_b, b=counts / counts.sum(), **LOOSE)
    repeated = solve_sample(X_a, X_b.repeat(counts, axis=0), **LOOSE)
    assert_finds(weighted.outliers_b, 400)
    assert np.array_equal(weighted.outliers_b.repeat(counts), repeated.outliers_b)


@pytest.mark.parametrize("seed", range(4))
def test_rows_that_are_mostly_zero_keep_their_real_ones(seed):
    X_a, X_b = np.zeros((2, 300, 3))
    X_a[:40], X_b[:50] = np.split(np.random.default_rng(seed).normal(size=(90, 3)), [40])
    assert solve_sample(X_a, X_b).value == pytest.approx(exact(costs(X_a, X_b)), rel=0.02)
    assert not drift_test(X_a, X_b, trusted="a", n_resamples=1).outliers_b.any()


@pytest.mark.parametrize("trusted", ["a", "b"])
def test_against_a_trusted_side_most_of_the_other_may_go(trusted):
    clean, dirty = np.random.default_rng(0).normal(size=(2, 200, 10))
    dirty[60:] += 10
    clouds = (clean, dirty) if trusted == "a" else (dirty, clean)
    result = solve_sample(*clouds, trusted=trusted, max_contamination=0.8)
    assert result.value == pytest.approx(exact(costs(clean, dirty[:60])), rel=0.02)


def test_a_given_share_is_marked_though_copies_lose_only_part_of_their_mass(backend):
    X_a, X_b = cluttered((0, 0), n=50)
    result = solve_sample(
        backend(X_a), backend(np.r_[X_b, np.zeros((50, 3))]), reg="auto", contamination=(0, 0.3)
    )
    assert host(result.outliers_b).sum() == 30 and not host(result.outliers_b)[:50].any()
    assert l1(host(result.marginal_b)[50:], np.full(50, 0.4 / 70)) < 1e-3
