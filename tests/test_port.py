"""The module for POT, run through POT's own backends."""

import doctest
import importlib.util
import runpy
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import ot
import pytest

import ot_beta
from port.__main__ import write_port

from .support.problems import clouds, costs, l1, weights

CONFTEST = """
import os, pathlib, pytest
os.environ.update(POT_BACKEND_DISABLE_JAX="1")
import ot
ot.__path__.append(str(pathlib.Path(__file__).parent / "ot"))
nx = pytest.fixture(lambda: ot.backend.NumpyBackend(), name="nx")
"""
each_pot_backend = pytest.mark.parametrize("nx", ot.backend.get_backend_list(), ids=str)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pot")
    write_port(folder)
    return folder


@pytest.fixture
def ported(folder, monkeypatch):
    spec = importlib.util.spec_from_file_location("ot.beta", folder / "ot" / "beta.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "ot.beta", module)
    spec.loader.exec_module(module)
    return module


@each_pot_backend
@pytest.mark.parametrize(
    "settings",
    [
        {"numItermax": 12, "outlier_cost": 1e3},
        {"outlier_cost": 60, "beta": 1.37},
    ],
    ids=str,
)
def test_it_gives_the_plan_of_beta_ot(ported, nx, settings):
    a, b, M = 2 * np.r_[0, weights(19)], 2 * weights(25), costs(*clouds(20, 25, far=0))
    M[3, 4] = np.inf
    plan = ported.beta_ot(*nx.from_numpy(a, b, M), 3.0, **settings)
    assert l1(nx.to_numpy(plan), ot_beta.beta_ot(a, b, M, 3.0, **settings)) < 1e-8


def test_its_own_tests_and_doctests_pass(folder, ported, monkeypatch):
    monkeypatch.setattr(ot, "beta", ported, raising=False)
    assert doctest.testmod(ported) == (0, 6)
    (folder / "conftest.py").write_text(CONFTEST)
    # The installed POT lacks the patch for ot.solve.
    command = [sys.executable, "-m", "pytest", "-q", "test", "-k", "not solve_reaches"]
    subprocess.run(command, cwd=folder, check=True)


@pytest.mark.parametrize(("seed", "error"), [(0, 0.01), (1, 0.01), (2, 0.02)])
def test_four_arguments_give_the_clean_value_of_the_toy_problem(ported, seed, error):
    X_a, X_b, outliers, _ = ot_beta.datasets.make_toy_2d(random_state=seed)
    M = ot.dist(X_a, X_b)
    assert ported.beta_ot2([], [], M, 2) == pytest.approx(ot.emd2([], [], M[~outliers]), rel=error)


def test_its_example_runs(folder, ported, monkeypatch):
    monkeypatch.setattr(plt, "show", plt.close)
    plans = runpy.run_path(folder / "examples" / "others" / "plot_beta_ot.py")["plans"]
    assert plans["Sinkhorn"][:3].any() and not plans["Beta-potential"][:3].any()


def test_it_is_short_and_passes_the_linter_that_pot_uses(folder):
    module = folder / "ot" / "beta.py"
    assert len(module.read_text().splitlines()) <= 250
    for command in (["check", "--select=E4,E7,E9,F,NPY201"], ["format", "--check"]):
        subprocess.run(
            [sys.executable, "-m", "ruff", *command, "--isolated", folder / "ot"], check=True
        )
