"""Points as people keep them: tables, labelled arrays, padded batches and sparse counts."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import partial

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from ot_beta import (
    calibrate_outlier_cost,
    divergence,
    drift_test,
    free_support_barycenter,
    solve_gromov_sample,
    solve_sample,
)
from ot_beta.da import BetaTransport
from ot_beta.outlier import BetaOTDetector

from ..conftest import converter
from ..support.problems import clouds, costs, exact, host, weights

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


LIBRARIES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "Arrow table": pa.table,
    "Arrow batch": pa.record_batch,
}
ODD = {
    "dates": [date(2020, 1, 1)] * 30,
    "times": [datetime(2020, 1, 1, 9)] * 30,
    "durations": [timedelta(1)] * 30,
    "text": ["Kyoto"] * 30,
    "digits": ["7"] * 30,
    "lists": [[1.0, 2.0]] * 30,
}


def labelled(columns):
    return xr.DataArray(np.stack([*columns.values()], 1), {"band": [*columns]}, ("row", "band"))


def numbered(columns):
    return pd.DataFrame(columns).rename(columns=ord)


def table(kind, X, order="xy", **more):
    return kind({name: X[:, "xy".find(name)] * (1 + 8 * (name == "y")) for name in order} | more)


@pytest.mark.parametrize("odd", ODD)
@pytest.mark.parametrize("kind", LIBRARIES)
def test_a_column_that_is_not_numbers_is_named(kind, odd):
    with pytest.raises(TypeError, match=r"Column 'odd' of X_b.*OneHotEncoder"):
        solve_sample(np.c_[X_A, X_A[:, 0]], table(LIBRARIES[kind], X_B, odd=ODD[odd]))


@each_entry_point
@pytest.mark.parametrize("column", [pd.period_range("2020", periods=30), pd.Categorical(range(30))])
def test_every_entry_point_names_it(call, column):
    with pytest.raises(
        (TypeError, ValueError), match=r"Column 'odd' (of|is text that is nearly all)"
    ):
        call(*frames(column))


@each_entry_point
def test_a_lazy_frame_is_told_to_collect(call):
    with pytest.raises(TypeError, match="collect"):
        call(table(pl.LazyFrame, X_A), table(pl.LazyFrame, X_B))


@pytest.mark.parametrize("kind", [*LIBRARIES.values(), labelled, numbered])
def test_columns_are_matched_by_name(kind):
    A, B, swapped = table(kind, X_A), table(kind, X_B), table(kind, X_B, "yx")
    assert solve_sample(A, swapped).value == pytest.approx(exact(costs(X_A * [1, 9], X_B * [1, 9])))
    detector, transport = BetaOTDetector(random_state=0).fit(A), BetaTransport().fit(Xs=A, Xt=B)
    assert (detector.score_samples(swapped) == detector.score_samples(X_B * [1, 9])).all()
    assert (transport.transform(swapped) == transport.transform(X_B * [1, 9])).all()
    for call in partial(solve_sample, A), detector.predict, transport.transform:
        with pytest.raises(ValueError, match=r"lacks \[('y'|121)\] and also has \[('z'|122)\]"):
            call(table(kind, X_B, "xz"))


@pytest.mark.parametrize(
    "dtype", ["Int64", "boolean", "Float32", object, "int64[pyarrow]", "Sparse[int]"]
)
def test_any_type_of_number_is_read_and_a_missing_one_is_found(dtype):
    flags = np.arange(30) % 2
    A, B = frames(pd.Series(flags).astype(dtype))
    assert solve_sample(A, B).value == pytest.approx(
        exact(costs(np.c_[X_A, flags], np.c_[X_B, flags]))
    )
    A["odd"] = A["odd"].shift()
    with pytest.raises(ValueError, match="X_a has NaN or infinity in row 0"):
        solve_sample(A, B)


def test_series_and_repeated_names_go_by_position():
    A, B = (pd.DataFrame(x, columns=["x", "x"]) for x in (X_A, X_B))
    a = weights(30)
    assert solve_sample(A, B, pl.Series(a)).value == pytest.approx(
        exact(costs(X_A, X_B), a, weights(30, even=True))
    )


@pytest.mark.parametrize("library", ["numpy", "torch", "jax", "jax without float64"])
def test_unix_times_stay_apart(library):
    convert = converter(library.split()[0])
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(library == "jax"):
        times = convert(np.arange(50, dtype=np.int32) + 1_700_000_000)
        assert float(solve_sample(times, times + 3).value) == pytest.approx(9)
        assert float(solve_gromov_sample(times, times + 3).value) == pytest.approx(0, abs=1e-3)


def test_large_integers_keep_their_digits_beside_float32():
    times = np.arange(50) * 256 + 2**30
    assert solve_sample(times.astype(np.float32), times + 3).value == pytest.approx(9)
    tensor = converter("torch")(times.astype(np.float32))
    assert solve_sample(tensor, (times + 3).tolist()).value == pytest.approx(9)


@each_entry_point
def test_an_array_of_dates_is_refused(call):
    days = np.arange(60).reshape(30, 2).astype("datetime64[D]")
    with pytest.raises(TypeError, match="datetime64"):
        call(days, days)


def test_a_metric_that_is_a_dataclass_keeps_its_state(backend):
    @dataclass
    class Scaled:
        def __post_init__(self):
            self.scale = 1.0

        def __call__(self, x, y):
            return self.scale * ((x[:, None] - y[None]) ** 2).sum(-1)

    metric = Scaled()
    metric.scale = 10.0
    value = solve_sample(backend(X_A), backend(X_B), metric=metric).value
    assert float(value) == pytest.approx(10 * exact(costs(X_A, X_B)))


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


def test_the_axes_of_labelled_arrays_are_matched_by_name():
    A, B = (
        xr.DataArray(x * [1, 9], dims=("row", "band"), coords={"band": ["red", "nir"]})
        for x in (X_A, X_B)
    )
    expected = pytest.approx(exact(costs(A.values, B.values)))
    assert solve_sample(A, B.T, reg=0).value == expected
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
