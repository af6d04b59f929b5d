"""The drift test, column by column."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from scipy.stats import chisquare, wasserstein_distance

from ot_beta import drift_test
from ot_beta._jobs.column_drift import _rank_costs, pvalues

from ..support.problems import clouds, costs, exact, host


def table(generator, n):
    """A normal column, a flag, counts, a constant and a column that is mostly 0."""
    normal, rare = generator.normal(size=(2, n))
    flag, counts = generator.random(n) < 0.3, generator.poisson(2, n)
    return np.c_[normal, flag, counts, np.full(n, 7), rare * (generator.random(n) < 0.2)]


def splits(generator, m, n, count):
    orders = [np.arange(m + n), *(generator.permutation(m + n) for _ in range(count))]
    return np.argsort(orders, axis=1).T < m


def test_a_column_that_moves_is_named_and_the_junk_is_counted():
    before, after = np.random.default_rng(0).normal(size=(2, 100, 12))
    before[:, 3], after[:, 3] = before[:, 3] / 10, (after[:, 3] + 0.8) / 10
    after[:2] += 60
    names = list("abcdefghijkl")
    frames = pd.DataFrame(before, columns=names), pd.DataFrame(after, columns=names)[names[::-1]]
    result = drift_test(*frames, n_resamples=39, random_state=0)
    assert result.pvalue <= 0.05 and result.columns == names
    assert np.flatnonzero(result.column_pvalues <= 0.05).tolist() == [3]
    assert "drifted: d (" in repr(result) and "2.0% of b" in repr(result)
    joint = np.mean(np.r_[result.statistic, result.null_distribution] >= result.statistic)
    assert joint > 0.05  # So it is the column that raised the alarm.


def test_a_broken_correlation_is_drift_of_no_column():
    before, after = np.random.default_rng(0).normal(size=(2, 100, 2))
    before[:, 1] = before[:, 0]
    result = drift_test(before, after, n_resamples=39, random_state=0, max_contamination=0)
    assert result.pvalue <= 0.05 < result.column_pvalues.min() and result.columns is None


def test_the_level_holds_with_tied_and_constant_columns():
    generator, alarms = np.random.default_rng(0), []
    for _ in range(400):
        whole, columns = pvalues(
            generator.random(20), table(generator, 60), splits(generator, 25, 35, 19)
        )
        assert columns[3] == 1
        alarms.append((whole <= 0.1, columns.min() <= 0.1))
    assert np.mean(alarms, axis=0) == pytest.approx([0.1, 0.1], abs=0.04)


def test_a_columns_statistic_is_the_transport_between_its_ranks():
    generator = np.random.default_rng(0)
    ranks, is_first = generator.permutation(16), splits(generator, 6, 10, 5)
    ((_, found),) = _rank_costs(ranks[:, None] ** 3 - 90.0, is_first.astype("f"))
    expected = [wasserstein_distance(ranks[x], ranks[~x]) for x in is_first.T]
    assert found[0] == pytest.approx(np.multiply(expected, 6 * 10 / 16))


def test_sparse_rows_give_the_p_values_of_dense_ones():
    generator = np.random.default_rng(0)
    samples = table(generator, 40), table(generator, 50) * [1, 1, 1, 1, -3]
    given = {"n_resamples": 19, "random_state": 0, "max_contamination": 0}
    dense, sparse = drift_test(*samples, **given), drift_test(*map(csr_array, samples), **given)
    assert sparse.column_pvalues.tolist() == dense.column_pvalues.tolist()


def test_the_drift_test_tells_drift_from_junk(backend):
    X_a, X_b = clouds(40, 40)
    result = drift_test(backend(X_a), backend(X_b + 0.5), n_resamples=19, random_state=0)
    assert result.pvalue == 0.05 and host(result.null_distribution).shape == (19,)
    assert result.statistic == pytest.approx(exact(costs(X_a, X_b[:-2] + 0.5)), rel=0.03)
    assert host(result.outliers_b).nonzero()[0].tolist() == [38, 39]


def test_under_junk_alone_the_drift_tests_p_values_are_uniform():
    samples = (clouds(20, 22, seed=seed) for seed in range(100))
    found = [drift_test(x, y - 0.5, n_resamples=9, random_state=0).pvalue for x, y in samples]
    assert chisquare(np.histogram(found, np.linspace(0.05, 1.05, 11))[0]).pvalue > 0.01


def test_the_drift_test_shows_progress_on_request(capsys):
    drift_test(*clouds(), n_resamples=3)
    assert not capsys.readouterr().out
    drift_test(*clouds(), n_resamples=3, verbose=True)
    assert "4/4" in capsys.readouterr().out


def test_on_a_line_the_drift_statistic_is_that_of_sorting():
    x, y = np.random.default_rng(0).normal(size=(2, 1000))
    assert drift_test(x, y, n_resamples=1).statistic == pytest.approx(
        np.mean((np.sort(x) - np.sort(y)) ** 2)
    )
