"""What each odd or bad matrix, weight and setting gets."""

import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import ot_beta
from ot_beta import BetaOTWarning, beta_ot, beta_ot2, solve

from ..support.problems import METHODS, SMALL, clouds, costs, host, l1, weights

each_method = pytest.mark.parametrize("method", METHODS)
THIRDS = np.full(3, 1 / 3)


@pytest.mark.parametrize("blank", [[], (), None, np.array([]), torch.empty(0)])
def test_blank_weights_are_uniform_with_the_other_total(blank):
    assert l1(beta_ot(blank, blank, SMALL), np.eye(3) / 3) < 1e-3
    assert l1(beta_ot(blank, [2, 2, 2], SMALL), 2 * np.eye(3)) < 1e-3


@pytest.mark.parametrize("form", [list, tuple, np.array, lambda x: pd.Series(x, index=[2, 0, 1])])
def test_counts_in_any_form_scale_the_plan(form):
    expected = 4 * beta_ot(np.array([0.5, 0.25, 0.25]), np.array([0.25, 0.25, 0.5]), SMALL)
    assert l1(beta_ot(form([2, 1, 1]), form([1, 1, 2]), pd.DataFrame(SMALL)), expected) < 1e-12


def test_rounded_weights_are_normalized(backend):
    plan = beta_ot([0.333] * 3, [0.335] * 3, backend(SMALL))
    assert l1(plan, 0.999 * beta_ot(THIRDS, THIRDS, SMALL)) < 1e-9


@each_method
def test_a_point_of_no_weight_is_absent(backend, method):
    M, a = costs(*clouds()), weights(30)
    padded = np.concatenate([np.zeros((1, 40)), M])
    plan, log = beta_ot(backend(np.r_[0, a]), [], backend(padded), method=method, log=True)
    assert not host(plan)[0].any() and not host(log["outliers_a"])[0]
    assert l1(plan[1:], beta_ot(a, [], M, method=method)) < 1e-8


@pytest.mark.parametrize(
    ("a", "message"),
    [
        ([2, 2, 2], "a sums to 6 but b sums to 3"),
        ([-1, 2, 2], r"a\[0\] is -1"),
        ([1, np.nan, 2], r"a\[1\] is nan"),
        ([0, 0, 0], "a is all zero"),
        ([3], r"a has shape \(1,\)"),
        ([1, 2], r"a has shape \(2,\)"),
        (["x", "y", "z"], "a must be a rectangular array of real numbers"),
    ],
)
def test_bad_weights_are_refused(backend, a, message):
    with pytest.raises((ValueError, TypeError), match=message):
        beta_ot(a, [1, 1, 1], backend(SMALL))


def test_several_histograms_give_several_losses(backend):
    b = np.stack([weights(3, seed) for seed in range(4)], axis=1)
    expected = [beta_ot2(THIRDS, column, SMALL) for column in b.T]
    assert host(beta_ot2([], backend(b), backend(SMALL))) == pytest.approx(expected)
    assert beta_ot2([], b[:, :1].tolist(), backend(SMALL)).shape == (1,)
    with pytest.raises(ValueError, match="beta_ot2"):
        beta_ot([], backend(b), backend(SMALL))


@pytest.mark.parametrize("bad", [np.nan, -np.inf])
@pytest.mark.parametrize("a", [[], [1, 0, 1]])
def test_nan_and_minus_infinity_are_located(backend, bad, a):
    M = SMALL.copy()
    M[1, 2] = bad
    with pytest.raises(ValueError, match=r"M\[1, 2\]"):
        beta_ot(a, [], backend(M), outlier_cost=3)


@each_method
@pytest.mark.parametrize("forbidden", [np.inf, 1e12, np.finfo(float).max])
def test_a_forbidden_pair_gets_no_mass(backend, method, forbidden):
    M = costs(*clouds(far=0))
    banned = np.random.default_rng(0).random(M.shape) < 0.2
    given = backend(np.where(banned, forbidden, M))
    assert not host(beta_ot([], [], given, method=method))[banned].any()
    expected = beta_ot2([], [], np.where(banned, 1e3, M), method="refit_exact")
    within = 0.2 if method == "early_stop" else 0.02
    assert float(beta_ot2([], [], given, method=method)) == pytest.approx(expected, rel=within)


@each_method
def test_a_row_of_forbidden_pairs_is_an_outlier(backend, method):
    M = backend(np.concatenate([SMALL, np.full((1, 3), np.inf)]))
    if method == "converged":
        with pytest.raises(ValueError, match="Row 3"):
            beta_ot([], [], M, method=method)
    else:
        value, log = beta_ot2([], [], M, method=method, log=True)
        assert host(log["outliers_a"]).tolist() == [False, False, False, True]
        assert np.isfinite(float(value))


@pytest.mark.parametrize("outlier_cost", [None, 3.0])
def test_negative_costs_are_shifted(backend, outlier_cost):
    expected = beta_ot([], [], SMALL, outlier_cost=outlier_cost)
    shifted = {"M": backend(SMALL - 7), "outlier_cost": outlier_cost and outlier_cost - 7}
    assert l1(beta_ot([], [], **shifted), expected) < 1e-8
    assert float(beta_ot2([], [], **shifted)) == pytest.approx((expected * (SMALL - 7)).sum())


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("M", [np.zeros((3, 4)), SMALL[:1] + 5, SMALL[:, :1] + 5, np.ones((1, 1))])
def test_degenerate_costs_give_the_product_plan(backend, method, M):
    assert l1(beta_ot([], [], backend(M), method=method), np.full(M.shape, 1 / M.size)) < 1e-3


@pytest.mark.parametrize("shape", [(0, 3), (3,), (), (1, 1, 3, 3)])
def test_a_wrong_shape_of_costs_is_named(backend, shape):
    with pytest.raises(ValueError, match="Its shape is"):
        beta_ot([], [], backend(np.ones(shape)))


@pytest.mark.parametrize("dtype", [int, np.uint8, bool])
def test_integer_costs_are_computed_in_floating_point(backend, dtype):
    assert l1(beta_ot([], [], backend(SMALL.astype(dtype))), np.eye(3) / 3) < 1e-3


@each_method
@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_the_result_follows_the_precision_of_the_costs(backend, method, dtype):
    arguments = backend(THIRDS), backend(THIRDS), backend(SMALL.astype(dtype)), np.float64(0.1)
    for function in (beta_ot, beta_ot2):
        assert host(function(*arguments, method=method)).dtype == np.float32


def test_bfloat16_is_computed_in_float32():
    assert beta_ot([], [], torch.tensor(SMALL).bfloat16()).dtype == torch.float32
    assert beta_ot([], [], jax.numpy.asarray(SMALL, "bfloat16")).dtype == np.float32


@pytest.mark.parametrize("settings", [{}, {"reg": 1.0, "numItermax": 20}])
def test_the_layout_in_memory_does_not_matter(tmp_path, settings):
    M = costs(*clouds(300, 900, 20))
    np.save(tmp_path / "M.npy", M)
    expected = beta_ot([], [], M, **settings)
    strided = np.repeat(M[::-1], 2, axis=1)[::-1, ::2]
    mapped = np.load(tmp_path / "M.npy", mmap_mode="r")
    for form in (np.asfortranarray(M), strided, mapped, torch.tensor(M.T.copy()).T):
        assert l1(beta_ot([], [], form, **settings), expected) < 1e-8


@each_method
def test_inputs_are_not_modified(method):
    given = [
        torch.tensor(x) for x in (3 * weights(200), 3 * weights(200), costs(*clouds(200, 200)))
    ]
    copies = [x.clone() for x in given]
    beta_ot(*given, method=method)
    assert all(map(torch.equal, given, copies))


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, np.ma.masked_array])
def test_sparse_and_masked_costs_point_to_inf(form):
    with pytest.raises(TypeError, match="written inf"):
        beta_ot([], [], form(SMALL))


def test_two_libraries_or_devices_are_named():
    with pytest.raises(TypeError, match="M is a Torch array but a is a NumPy array"):
        beta_ot(THIRDS, [], torch.tensor(SMALL))
    with pytest.raises(TypeError, match=r"cpu.*meta"):
        beta_ot(torch.tensor(THIRDS, device="meta"), [], torch.tensor(SMALL))


@pytest.mark.parametrize("settings", [{}, {"reg": 1.0, "numItermax": 5}, {"outlier_cost": 9.0}])
def test_no_value_is_needed_on_the_host(settings):
    # A meta tensor has no values, and refuses to mix with a tensor of any other device.
    M = torch.empty(300, 400, device="meta")
    plan = beta_ot([], [1] * 400, M, **settings)
    assert (plan.device, plan.shape) == (M.device, M.shape)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"beta": 1}, "ot.sinkhorn"),
        ({"beta": 0.5}, "beta must be greater than 1"),
        ({"beta": np.nan}, "beta must be a finite"),
        ({"reg": 0}, "reg must be positive"),
        ({"reg": np.nan}, "reg must be a finite"),
        ({"reg": "1"}, "reg must be a single number"),
        ({"numItermax": 0}, "numItermax must be a whole number"),
        ({"numItermax": np.nan}, "numItermax must be a finite"),
        ({"outlier_cost": 0}, "outlier_cost must be above 0"),
        ({"stopThr": -1}, "stopThr must not be negative"),
        ({"method": "sinkhorn"}, "'early_stop', 'converged', 'refit', 'refit_exact'"),
        ({"grad": "implicit"}, "'autodiff', 'envelope', 'detach'"),
        ({"max_iter": 5}, "unexpected keyword argument 'max_iter'"),
        ({"method": "converged", "outlier_cost": 3}, "cannot honour outlier_cost"),
        ({"numItermax": 5, "warmstart": ([0] * 3, [0] * 3)}, "warmstart would void"),
        ({"warmstart": ([0] * 2, [0] * 3)}, "warmstart must be the pair"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        beta_ot2([], [], SMALL, **settings)


def test_a_large_beta_runs_with_a_warning():
    with pytest.warns(BetaOTWarning, match="converges slowly"):
        assert l1(beta_ot([], [], SMALL, beta=3), np.eye(3) / 3) < 1e-3


def test_a_plan_too_large_for_memory_points_to_the_sparse_one(monkeypatch):
    monkeypatch.setattr(ot_beta._engine.errors, "available_bytes", lambda like: 10)
    result = solve(SMALL)
    assert result.sparse_plan.sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="sparse_plan"):
        _ = result.plan
    monkeypatch.setattr(ot_beta._api.classic, "run", None)  # It must come before the work.
    with pytest.raises(ValueError, match="sparse_plan"):
        beta_ot([], [], SMALL)


def test_the_papers_call_and_its_rule_import_no_heavy_library():
    """The problem is large enough for tiles, a working set and each of the rule's tests."""
    script = (
        "import sys, numpy, ot_beta; x, y = numpy.random.default_rng(0).normal(size=(2, 1100, 9));"
        "M = ((x[:, None] - y) ** 2).sum(2); ot_beta.beta_ot([], [], M, 0.2, 1.2, 50);"
        "ot_beta.beta_ot([], [], M);"
        "print({'ot', 'torch', 'jax', 'sklearn', 'dask', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
