"""The drift test: as a whole, column by column, and on raw tables."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.sparse import csr_array
from scipy.special import xlogy
from scipy.stats import chi2_contingency, chisquare, fisher_exact

from ot_beta import BetaOTWarning, Reason, drift_test, solve_sample
from ot_beta._jobs.drift.columns import _ratio, _Splits, pvalues
from ot_beta._jobs.drift.tables import Column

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
    for _ in range(300):
        columns = (Column(np.flatnonzero(x), x[x != 0]) for x in table(generator, 60).T)
        whole, columns = pvalues(
            generator.random(20), columns, splits(generator, 25, 35, 19), generator
        )
        assert columns[3] == 1
        alarms.append((whole <= 0.1, columns.min() <= 0.1))
    assert np.mean(alarms, axis=0) == pytest.approx([0.1, 0.1], abs=0.04)


def test_the_likelihood_ratio_is_scipys():
    table, counts = np.array([[5, 9], [12, 3], [0, 4]]), np.arange(34)
    found = _ratio(
        table[:, :1], table.sum(axis=1, keepdims=True), _Splits(None, 1, xlogy(counts, counts))
    )
    assert found == pytest.approx(chi2_contingency(table, lambda_="log-likelihood").statistic)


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


def drift(*samples, **given):
    return drift_test(*samples, n_resamples=39, random_state=0, **given)


def drifted(result):
    return [
        result.columns[k] if result.columns else k
        for k in np.flatnonzero(result.column_pvalues <= 0.05)
    ]


def orders(generator, n=150, cities=(0.6, 0.35, 0.05, 0), gaps=0.05, paid=0.8):
    def with_gaps(values, share):
        return [None if generator.random() < share else x for x in values.tolist()]

    return {
        "price": with_gaps(generator.normal(40, 10, n), gaps),
        "city": with_gaps(generator.choice(list("abcd"), n, p=cities), 0.1),
        "paid": with_gaps(generator.random(n) < paid, 0.05),
        "items": generator.poisson(3, n).tolist(),
    }


@pytest.mark.parametrize(
    ("change", "columns"),
    [
        ({}, []),
        ({"gaps": 0.3}, ["price"]),
        ({"cities": (0.55, 0.3, 0, 0.15)}, ["city"]),
        ({"paid": 0.5}, ["paid"]),
    ],
)
def test_a_raw_table_has_one_p_value_for_each_column_in_any_library(change, columns):
    generator = np.random.default_rng(1)
    tables = orders(generator), orders(generator, **change)
    kinds = (
        pd.DataFrame,
        pl.DataFrame,
        pa.table,
        lambda x: pd.DataFrame(x).astype({"city": "category"}),
    )
    first, *others = (drift(*map(kind, tables)) for kind in kinds)
    assert drifted(first) == columns and first.by_column.shape == (4,)
    assert not first.outliers_a.any() and not first.outliers_b.any()
    assert all(x.column_pvalues.tolist() == first.column_pvalues.tolist() for x in others)


def test_text_alone_is_tested():
    result = drift(pd.Series(["x"] * 50 + ["y"] * 10), pd.Series(["x"] * 10 + ["y"] * 50))
    assert drifted(result) == [0] and result.outlier_pvalue == 1


def test_a_gap_makes_no_row_an_outlier_though_the_columns_are_tied_together(backend):
    A, B = np.random.default_rng(0).normal([[[1000]]] * 2, 100, (2, 200, 1)) * [1, 1, 2]
    B[:40, 1], B[:3, 0], B[50] = np.nan, np.nan, np.nan
    result = drift(backend(A), backend(B))
    assert not host(result.outliers_b).any() and drifted(result) == [1]


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ([f"id{k}" for k in range(30)], "such as an id. Drop it"),
        (pd.date_range("2020", periods=30), "dates.*Drop it"),
    ],
)
def test_ids_and_dates_are_refused_by_name(column, words):
    table = pd.DataFrame({"x": np.arange(30.0), "odd": column})
    with pytest.raises((TypeError, ValueError), match=f"'odd'.*{words}"):
        drift(table, table)


@pytest.mark.parametrize("offset", [0, 1e5])
@pytest.mark.parametrize("rounded", [np.float32, lambda x: x * 3 / 3 + 0.1 - 0.1])
def test_rounding_is_no_drift(offset, rounded):
    X, Y = offset + np.random.default_rng(0).integers(1, [4, 4, 2], (2, 100, 3)) / 10
    assert drift(X, rounded(Y)).column_pvalues.tolist() == drift(X, Y).column_pvalues.tolist()


def test_large_numbers_that_differ_are_not_taken_for_rounding():
    X, Y = 1.7e9 + np.random.default_rng(0).integers(0, 100, (2, 100))
    assert drifted(drift(X, Y + 40)) == [0]


def test_rare_levels_a_change_of_spread_and_a_column_among_rare_flags_are_found():
    levels = (np.repeat([0.0, 1, 2, 3], k) for k in ((200, 30, 4, 200), (200, 4, 30, 200)))
    assert drifted(drift(*levels)) == [0]
    generator = np.random.default_rng(1)
    assert drifted(
        drift(generator.normal(size=(150, 3)), generator.normal(0, [1, 1.7, 1], (150, 3)))
    ) == [1]
    X, Y = (
        np.c_[generator.normal(s, size=n), generator.random((n, 200)) < 0.01]
        for s, n in ((0, 200), (1.2, 20))
    )
    assert drifted(drift(X, Y, max_contamination=0)) == [0]


def test_a_code_and_a_moved_group_read_differently_and_a_large_group_is_warned_of():
    A, B = np.random.default_rng(0).normal(size=(2, 150, 5))
    coded, moved = B.copy(), B.copy()
    coded[:12, 1], moved[:60, 2] = -999, B[:60, 2] + 15
    result = drift(A, coded, trusted="a")
    assert result.outlier_pvalue == pytest.approx(fisher_exact([[0, 150], [12, 138]]).pvalue)
    assert (
        "b has more outliers" in repr(result)
        and repr(result).endswith(")")
        and "1 (all -999," in repr(result)
    )
    assert set(result.reasons_b[:12]) <= {Reason.FAR, Reason.CODE} and not result.reasons_a.any()
    with pytest.warns(BetaOTWarning, match="compact group of 40% of b"):
        assert "in: 2 (around 1" in repr(drift(A, moved, trusted="a"))


def test_rows_of_many_rare_flags_stay_if_the_smaller_sample_has_them_too():
    generator, dropped = np.random.default_rng(0), []
    for _ in range(12):
        X, Y = (
            np.c_[generator.normal(size=n), generator.random((n, 200)) < 0.01] for n in (200, 20)
        )
        with warnings.catch_warnings(action="ignore"):
            found = drift_test(X, Y, n_resamples=1), solve_sample(X, Y)
        dropped.append([x.outliers_a.any() for x in found])
    here, by_the_rule = np.sum(dropped, axis=0)
    assert here <= 1 and by_the_rule >= 3
