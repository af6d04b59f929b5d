"""`BetaTransport`, beside POT's own transports."""

import pickle

import dask.array
import numpy as np
import ot
import pandas as pd
import pytest
import torch
from scipy.sparse import csr_array
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsClassifier

from ot_beta import BetaOTWarning, solve_sample
from ot_beta.da import BetaTransport

from .support.problems import METHODS, clouds, costs, digit_halves, host, l1, weights, with_noise

XS, XT = clouds(40, 50, far=0)
YS, YT = np.arange(40) % 2, np.arange(50) % 2


def test_on_clean_data_an_exact_refit_is_pots_emd_transport(backend):
    ours = BetaTransport(method="refit_exact").fit(Xs=backend(XS), Xt=backend(XT))
    pots = ot.da.EMDTransport().fit(Xs=XS, Xt=XT)
    new = clouds(300, seed=1)[0]
    assert isinstance(ours, ot.da.BaseTransport)
    for X in (XS, new):
        assert l1(ours.transform(Xs=backend(X)), pots.transform(Xs=X)) < 1e-9
    for X in (XT, new):
        assert l1(ours.inverse_transform(Xt=backend(X)), pots.inverse_transform(Xt=X)) < 1e-9
    assert l1(ours.transform_labels(backend(YS)), pots.transform_labels(YS)) < 1e-9
    assert l1(ours.inverse_transform_labels(backend(YT)), pots.inverse_transform_labels(YT)) < 1e-9


@pytest.mark.parametrize("method", ["early_stop", "refit", "refit_exact"])
def test_a_rejected_point_follows_its_nearest_kept_one_and_has_no_label_mass(backend, method):
    Xs, Xt = XS.copy(), XT.copy()
    Xs[0], Xt[1] = -40, 40
    fitted = BetaTransport(method=method).fit(Xs=backend(Xs), Xt=backend(Xt))
    assert host(fitted.outliers_source_).nonzero()[0].tolist() == [0]
    assert host(fitted.outliers_target_).nonzero()[0].tolist() == [1]
    moved, back = (
        host(fitted.transform(Xs=backend(Xs))),
        host(fitted.inverse_transform(Xt=backend(Xt))),
    )
    assert moved[0] == pytest.approx(moved[costs(Xs[:1], Xs)[0].argsort()[1]], abs=1e-12)
    assert back[1] == pytest.approx(back[costs(Xt[1:2], Xt)[0].argsort()[1]], abs=1e-12)
    assert l1(fitted.transform(Xs=backend(Xs[:1] + 1)), moved[:1]) < 1e-12
    assert host(fitted.transform_labels(YS)).sum(axis=1) == pytest.approx(
        1.0 * (np.arange(50) != 1)
    )
    assert not host(fitted.inverse_transform_labels(YT))[0].any()


@pytest.mark.parametrize("method", METHODS)
def test_points_of_different_labels_are_kept_apart(backend, method):
    yt, Xt = np.where(np.arange(50) < 20, YT, -1), XT.copy()
    Xt[3] += 0 if method == "converged" else 40
    fitted = BetaTransport(method=method).fit(*map(backend, (XS, YS, Xt, yt)))
    plan = host(fitted.coupling_)
    assert not plan[(YS[:, None] != yt) & (yt != -1)].any()
    assert plan[:, 20:].sum() == pytest.approx(0.6, abs=0.05)
    assert host(fitted.outliers_target_).sum() == (method != "converged")


def test_classes_of_unlike_sizes_still_give_a_coupling():
    plan = BetaTransport().fit(XS, YS, XT, np.arange(50) < 10).coupling_
    assert l1(plan.sum(axis=0), np.full(50, 0.02)) < 1e-4


def test_a_corrupted_target_does_not_hurt_adapted_digits():
    Xs, Xt, ys, yt = digit_halves()
    Xt = 0.7 * Xt + 3
    corrupted, noisy = with_noise(Xt, 0.1)

    def accuracy(target):
        moved = BetaTransport().fit_transform(Xs=Xs, Xt=target)
        return KNeighborsClassifier(1).fit(moved, ys).score(Xt[~noisy], yt[~noisy])

    assert accuracy(corrupted) > accuracy(Xt) - 0.02 > 0.8


@pytest.mark.parametrize("shift", [0, 10, 100])
def test_a_translation_is_undone_however_long(shift):
    assert np.std(BetaTransport().fit_transform(Xs=XS, Xt=XS + shift) - XS) < 0.1


def test_dask_arrays_are_computed():
    moved = BetaTransport().fit_transform(Xs=dask.array.asarray(XS), Xt=dask.array.asarray(XT))
    assert l1(moved, BetaTransport().fit_transform(Xs=XS, Xt=XT)) < 1e-9


def test_a_fitted_transport_pickles_as_plain_data():
    fitted = BetaTransport().fit(Xs=XS, Xt=XT)
    stored = pickle.dumps(fitted)
    assert b"ot.backend" not in stored and b"ot_beta._" not in stored
    assert l1(pickle.loads(stored).transform(Xs=XS), fitted.transform(Xs=XS)) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.fit(XS, XT), "needs both domains"),
        (lambda x: x.transform(XS), "not fitted"),
        (lambda x: x.fit(XS, YS, XT, YT[1:]), "yt must have a label for each of 50"),
        (lambda x: x.fit(Xs=XS, Xt=XT).transform(XS[:, :2]), "same number of columns"),
        (lambda x: x.fit(Xs=XS, Xt=XT).inverse_transform(XT), "as Xt="),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(BetaTransport())


@pytest.mark.parametrize("norm", [None, "median", "log"])
def test_it_takes_the_weights_and_the_norm_that_pot_takes(norm):
    given = {"norm": norm, "distribution_estimation": lambda X: weights(len(X)), "log": True}
    ours = BetaTransport(method="refit_exact", max_iter=10**6, tol=1e-9, **given).fit(Xs=XS, Xt=XT)
    pots = ot.da.EMDTransport(**given).fit(Xs=XS, Xt=XT)
    assert l1(ours.coupling_, pots.coupling_) + l1(ours.cost_, pots.cost_) < 1e-9


def test_it_owns_its_fitted_points():
    Xs, Xt = XS.copy(), XT.copy()
    fitted = BetaTransport().fit(Xs=torch.from_numpy(Xs), Xt=torch.from_numpy(Xt))
    before = fitted.transform(Xs=torch.tensor(XS))
    Xs *= 9
    Xt *= 9
    assert l1(fitted.transform(Xs=torch.tensor(XS)), before) == 0


def test_minus_one_is_refused_where_it_may_be_a_class():
    with pytest.raises(ValueError, match="-1 may be a class or no label"):
        BetaTransport().fit(XS, 2 * YS - 1, XT, 2 * YT - 1)
    with pytest.warns(BetaOTWarning, match="-1 is read as unlabelled"):
        BetaTransport().fit(XS, YS - 2, XT, YT - 2)
    unlabelled = BetaTransport().fit(XS, 2 * YS - 1, XT, np.full(50, -1))
    assert l1(unlabelled.coupling_, ot.emd([], [], costs(XS, XT))) < 1e-9


@pytest.mark.parametrize("given", [{}, {"max_contamination": 0.2}])
def test_a_class_that_the_source_lacks_gets_no_label(given):
    Xs, Xt, ys, yt = digit_halves(800)
    fitted = BetaTransport(trusted="a", **given).fit(Xs=Xs[ys != 4], Xt=Xt)
    unlabelled = fitted.transform_labels(ys[ys != 4]).sum(axis=1) == 0
    assert unlabelled[yt == 4].mean() > 0.7 and unlabelled[yt != 4].mean() < 0.05


@pytest.mark.parametrize("blank", [np.nan, None, pd.NA, -1])
@pytest.mark.parametrize("names", [(0, 1), ("cat", "dog")])
def test_every_form_of_a_missing_label_is_unlabelled(blank, names):
    known, names = np.arange(50) < 20, np.array(names, object)
    expected = BetaTransport().fit(XS, YS, XT, np.where(known, YT, -1))
    yt = [label if is_known else blank for label, is_known in zip(names[YT], known, strict=True)]
    fitted = BetaTransport().fit(XS, names[YS], XT, yt)
    assert l1(fitted.coupling_, expected.coupling_) == 0
    assert fitted.inverse_transform_labels(yt).sum(axis=0) == pytest.approx([24, 8, 8], abs=0.01)


def test_a_regression_target_is_carried_over_as_its_mean(backend):
    ys, Xt = np.r_[-1, np.nan, XS[2:, 0]], np.r_[XT, np.full((1, XT.shape[1]), 99)]
    fitted = BetaTransport().fit(backend(XS), backend(ys), backend(Xt))
    plan = np.delete(ot.emd([], [], costs(XS, XT)), 1, axis=0).round(14)  # Less its rounding.
    with np.errstate(invalid="ignore"):
        means = np.r_[np.delete(ys, 1) @ plan / plan.sum(axis=0), np.nan]
    assert host(fitted.transform_labels(backend(ys))) == pytest.approx(means, nan_ok=True)
    assert host(fitted.transform_labels(np.c_[ys, ys]))[:, 1] == pytest.approx(means, nan_ok=True)


def test_continuous_labels_on_both_sides_leave_the_plan_alone_and_say_so():
    with pytest.warns(BetaOTWarning, match="do not constrain the plan"):
        fitted = BetaTransport().fit(XS, XS[:, 0], XT, XT[:, 0])
    assert l1(fitted.coupling_, ot.emd([], [], costs(XS, XT))) < 1e-9


def test_a_dirty_source_does_not_lever_a_linear_model():
    generator = np.random.default_rng(1)
    (source, target), w = generator.normal(size=(2, 300, 4)), generator.normal(size=4)
    ys, source[:15] = source @ w, generator.normal(0, 20, (15, 4))
    moved = BetaTransport().fit_transform(Xs=source, Xt=target + 3)
    assert Ridge().fit(moved, ys).score(target + 3, target @ w) > 0.9


@pytest.mark.parametrize("fitted_as", [np.asarray, csr_array])
@pytest.mark.parametrize("given_as", [np.asarray, csr_array])
def test_sparse_points_move_as_dense_ones_do(fitted_as, given_as):
    Xs, Xt, new = (
        np.c_[x, x * (x > 0)] for x in (np.r_[XS, XS[:1] + 60], XT, clouds(9, seed=1)[0])
    )
    dense, fitted = (BetaTransport().fit(Xs=f(Xs), Xt=f(Xt)) for f in (np.asarray, fitted_as))
    for points in Xs, new:
        moved = fitted.transform(Xs=given_as(points))
        assert type(moved) is type(given_as(points))
        assert l1(csr_array(moved).toarray(), dense.transform(Xs=points)) < 1e-9


@pytest.mark.parametrize("norm", [None, "median", "max", "loglog"])
def test_a_norm_works_on_any_array_and_changes_none(any_backend, norm):
    M = costs(XS, XT)
    given = any_backend(M.copy())
    mapping = BetaTransport(norm=norm, metric=lambda x, y: given[: x.shape[0], : y.shape[0]])
    fitted = mapping.fit(Xs=any_backend(XS), Xt=any_backend(XT))
    assert l1(given, M) == 0 and l1(fitted.cost_, ot.utils.cost_normalization(M, norm)) < 1e-9


def test_autocast_does_not_blur_the_moved_points():
    Xs, Xt = (torch.tensor(x + 1000).float() for x in (XS, XT))
    fitted = BetaTransport().fit(Xs=Xs, Xt=Xt)
    with torch.autocast("cpu", torch.bfloat16):
        assert host(fitted.transform(Xs)) == pytest.approx(
            host(BetaTransport().fit_transform(XS, Xt=XT)) + 1000, abs=0.05
        )


def test_a_new_point_goes_to_the_mean_of_its_equally_near_ones():
    fitted = BetaTransport().fit(Xs=[[0.0], [1], [1], [1]], Xt=[[2.0], [3], [4], [8]])
    assert fitted.transform(Xs=[[1.0], [1.25]])[:, 0] == pytest.approx([5, 5.25])


def test_the_weights_are_estimated_from_the_callers_own_arrays():
    a, b = np.linspace(1, 2, 40) / 60, ot.unif(50)
    fitted = BetaTransport(distribution_estimation=lambda X: a if X is XS else b).fit(Xs=XS, Xt=XT)
    assert fitted.coupling_.sum(axis=1) == pytest.approx(a)


def test_whole_numbers_that_mostly_differ_are_a_regression_target():
    fitted, prices = BetaTransport().fit(Xs=XS, Xt=XT), np.round(1000 * XS[:, 0]).astype(int)
    assert fitted.transform_labels(prices) == pytest.approx(50 * prices @ fitted.coupling_)


def test_a_coupling_that_cannot_be_held_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("ot_beta._engine.errors.available_bytes", lambda like: 1e9)
    with pytest.raises(MemoryError, match="40000 x 40000"):
        BetaTransport().fit(Xs=np.zeros((40_000, 1)), Xt=np.ones((40_000, 1)))


def test_soft_marginals_keep_the_classes_apart_when_their_shares_differ():
    generator, ys, yt = np.random.default_rng(0), np.arange(80) < 56, np.arange(80) < 24
    Xs, Xt = (generator.normal(6 * y[:, None], 1, (80, 2)) for y in (ys, yt))

    def right(**given):
        shares = BetaTransport(**given).fit(Xs=Xs, Xt=Xt).transform_labels(ys)
        return np.mean(shares.argmax(axis=1) == yt)

    assert right() < 0.65 and right(unbalanced="auto") > 0.95


def test_one_labelled_target_point_for_each_of_many_classes_constrains_the_plan():
    Xs, Xt = np.random.default_rng(0).normal(size=(2, 120, 2))
    ys, yt = np.arange(120) % 30, np.r_[np.arange(30), np.full(90, -1)]
    plan = BetaTransport().fit(Xs=Xs, ys=ys, Xt=Xt, yt=yt).coupling_[:, :30]
    assert plan[ys[:, None] != np.arange(30)].sum() == pytest.approx(0)


def test_a_categorical_type_is_classes_however_many_differ():
    import pandas as pd
    import pyarrow as pa

    fitted, labels = BetaTransport().fit(Xs=np.arange(40.0), Xt=np.arange(40.0)), np.arange(40) % 33
    for given in (
        pd.Categorical(labels),
        pd.Series(labels, dtype="category"),
        pa.array(labels).dictionary_encode(),
    ):
        assert fitted.transform_labels(given).argmax(axis=1).tolist() == labels.tolist()
    assert fitted.transform_labels(labels).shape == (40,)


def test_under_soft_marginals_a_kept_point_with_no_mass_gets_the_label_that_push_gives():
    Xs, Xt = np.random.default_rng(0).normal(size=(2, 60, 2))
    Xt[0], ys, given = 30, 1 * (Xs[:, 0] > 0), {"unbalanced": 0.3, "max_contamination": 0}
    fitted = BetaTransport(**given).fit(Xs=Xs, Xt=Xt)
    assert not fitted.coupling_[:, 0].any()
    assert fitted.transform_labels(ys) == pytest.approx(
        solve_sample(Xs, Xt, **given).push(np.eye(2)[ys])
    )


def test_points_on_a_line_are_sorted_at_any_size(monkeypatch):
    monkeypatch.setattr("ot_beta._engine.routes.FASTEST_EXACT", 0)
    Xs, Xt = np.random.default_rng(0).random((2, 50, 1))
    assert BetaTransport().fit_transform(Xs=np.sort(Xs, axis=0), Xt=Xt) == pytest.approx(
        np.sort(Xt, axis=0)
    )
