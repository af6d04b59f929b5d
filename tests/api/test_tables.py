"""Points as people keep them: tables, labelled arrays, padded batches and sparse counts."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from ot_beta import (
    BetaOTWarning,
    calibrate_outlier_cost,
    divergence,
    drift_test,
    free_support_barycenter,
    solve_gromov_sample,
    solve_sample,
)
from ot_beta.da import BetaTransport
from ot_beta.outlier import BetaOTDetector

from ..problems import clouds, costs, exact, host

X_A, X_B = clouds(30, 30, 2, far=0)
each_entry_point = pytest.mark.parametrize(
    "call",
    [
        solve_sample,
        divergence,
        solve_gromov_sample,
        lambda x, y: drift_test(x, y, n_resamples=1),
        lambda x, y: free_support_barycenter([x], None, y, numItermax=1),
        lambda x, _: calibrate_outlier_cost(x),
        lambda x, y: BetaTransport().fit(Xs=x, Xt=y),
        lambda x, _: BetaOTDetector().fit(x),
    ],
)


def frames(column):
    return [pd.DataFrame(x, columns=["x", "y"]).assign(odd=column) for x in (X_A, X_B)]


@pytest.mark.parametrize(
    "column",
    [pd.date_range("2020", periods=30), pd.to_timedelta(range(30), "D"), pd.Categorical(range(30))],
    ids=["dates", "durations", "categories"],
)
def test_a_column_that_is_read_as_numbers_is_named(column):
    with pytest.warns(BetaOTWarning, match="Column 'odd' of X_.*ColumnTransformer"):
        assert np.isfinite(solve_sample(*frames(column), method="converged").value)


@each_entry_point
def test_a_column_of_text_is_named(call):
    with pytest.raises(TypeError, match=r"Column 'odd' of .* holds text"):
        call(*frames("Kyoto"))


class Annotated:
    """Like an AnnData object, each item of which is another."""

    shape = 30, 2

    def __len__(self):
        return 30

    def __getitem__(self, _):
        return self


@each_entry_point
def test_a_container_that_is_no_array_is_refused_at_once(call):
    with pytest.raises(TypeError, match="Pass the array in it"):
        call(Annotated(), X_B)
    with pytest.raises(TypeError, match=r"Pass its \.X"):
        call(type("AnnData", (Annotated,), {"obsm": {}})(), X_B)


def test_labelled_arrays_are_matched_by_name():
    A, B = (
        xr.DataArray(x * [1, 9], dims=("row", "band"), coords={"band": ["red", "nir"]})
        for x in (X_A, X_B)
    )
    expected = pytest.approx(exact(costs(A.values, B.values)))
    assert solve_sample(A, B.T, reg=0).value == expected
    with pytest.warns(BetaOTWarning, match=r"\['nir', 'red'\].*matched by name"):
        assert solve_sample(A, B[:, ::-1], reg=0).value == expected


@pytest.mark.parametrize("filling", [0, np.nan, np.inf])
@pytest.mark.parametrize("metric", ["cosine", "seuclidean"])
def test_a_row_of_no_weight_is_absent_whatever_it_holds(backend, filling, metric):
    padded, a = np.r_[np.full((3, 2), filling), X_A], np.r_[0, 0, 0, np.full(30, 1 / 30)]
    value = solve_sample(backend(padded), backend(X_B), backend(a), metric=metric, reg=0).value
    assert float(value) == pytest.approx(exact(cdist(X_A, X_B, metric)))


@pytest.mark.parametrize("share", [0.3, 1])
def test_sparse_counts_keep_their_digits_beside_a_huge_column(share):
    X, Y = np.random.default_rng(0).poisson(0.5, (2, 60, 20)).astype(float)
    X[: round(60 * share), 0] = Y[: round(60 * share), 0] = 1.7e9
    result = solve_sample(csr_array(X), csr_array(Y), method="converged", reg=1.0, tol=1e9)
    assert result.scores_a == pytest.approx(costs(X, Y).min(axis=1))


@pytest.mark.parametrize("metric", ["seuclidean", "mahalanobis"])
def test_a_column_in_which_only_outliers_vary_takes_its_scale_from_them(metric):
    X, Y = (np.c_[x, np.zeros(len(x))] for x in clouds(60, 55, 2, far=5))
    Y[50:, 2] = 1, -1, 2, 0.5, -2
    expected = exact(cdist(X[:, :2], Y[:50, :2], metric))
    assert solve_sample(X, Y, metric=metric).value == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock"])
@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_the_drift_test_says_which_column_moved(metric, form):
    X = clouds(40, 40, 3)[0]
    metric = metric if form is np.asarray else "sqeuclidean"
    result = drift_test(form(X), form(X + np.array([0, 30, 10])), metric=metric, n_resamples=1)
    expected = [0, 0.9, 0.1] if metric == "sqeuclidean" else [0, 0.75, 0.25]
    assert host(result.by_column) == pytest.approx(expected, abs=0.03)
    assert drift_test(X, X, metric="euclidean", n_resamples=1).by_column is None
