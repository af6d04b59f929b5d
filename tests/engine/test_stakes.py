"""A selection is doubted by its effect on the value, whether points were dropped or kept."""

import re
import warnings

import numpy as np
import pytest

from ot_beta import solve, solve_sample

from ..rejection.test_shared import the_warning
from ..support.problems import clouds, costs, exact, host


def real_tail(seed=800):
    generator = np.random.default_rng(seed)
    return generator.uniform(-1.7, 1.7, (800, 3)), generator.laplace(0, 0.7, (800, 3))


def slipped_decimals():
    X, Y = np.random.default_rng(0).normal([170, 70, 40], [9, 12, 12], (2, 300, 3))
    clean = exact(costs(X[6:], Y[12:]))
    for rows in X[:6], Y[:12]:
        rows[np.arange(len(rows)), np.arange(len(rows)) % 3] *= 10
    return X, Y, clean


@pytest.mark.parametrize("given", [{}, {"reg": "auto"}])
def test_a_few_points_of_a_real_tail_go_with_a_warning_that_gives_their_stake(given):
    X, Y = real_tail()
    result, message = the_warning(lambda: solve_sample(X, Y, **given))
    stake = float(re.search(r"about (\S+) times", message)[1]) - 1
    assert 0 < result.rejected_b <= 0.02 + 1e-9 and result.doubt_b > 0
    assert stake == pytest.approx(exact(costs(X, Y)) / result.value - 1, rel=0.3)


@pytest.mark.parametrize("from_points", [True, False])
def test_junk_that_stays_on_both_sides_is_warned_of_and_the_advice_removes_it(from_points):
    X, Y, clean = slipped_decimals()

    def call(**given):
        return solve_sample(X, Y, **given) if from_points else solve(costs(X, Y), **given)

    result, message = the_warning(call)
    assert result.value > 10 * clean and "of the value" in message and result.doubt_b > 0
    shares = tuple(map(float, re.search(r"contamination=\((.*), (.*?)\)", message).groups()))
    with warnings.catch_warnings(action="error"):
        assert call(contamination=shares).value < 0.1 * result.value
        assert call(max_contamination=0.3).value == result.value


def test_gross_junk_goes_in_silence_however_much_it_would_add():
    with warnings.catch_warnings(action="error"):
        assert solve_sample(*clouds(200, 200, far=3)).doubt_b == 0


def test_a_rare_code_on_both_sides_goes_in_silence():
    X, Y = np.random.default_rng(0).normal(size=(2, 600, 3))
    X[:1, 0] = Y[:10, 0] = -999
    with warnings.catch_warnings(action="error"):
        assert solve_sample(X, Y).outliers_b.sum() == 10


def test_the_doubt_survives_a_trace():
    jax = pytest.importorskip("jax")
    X, Y, _ = slipped_decimals()
    assert host(jax.jit(lambda x, y: solve_sample(x, y).doubt_b)(X, Y)) == pytest.approx(0.04)


def test_the_warning_for_rows_with_no_allowed_pair_names_them():
    M = costs(*clouds(far=0))
    M[:10] = np.inf
    assert "dropped 33% of a, which has only forbidden" in the_warning(lambda: solve(M))[1]
