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

from .problems import clouds, costs, l1, weights

CONFTEST = """
import os, pathlib, pytest
os.environ.update(POT_BACKEND_DISABLE_PYTORCH="1", POT_BACKEND_DISABLE_JAX="1")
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
        {"numItermax": 12},
        {"outlier_cost": 60, "beta": 1.37},
        {"method": "converged", "stopThr": 1e-10},
        {"method": "partial", "outlier_cost": 4, "stopThr": 1e-10},
        {"method": "partial", "contamination": 0.2, "beta": 1.5, "stopThr": 1e-10},
    ],
    ids=str,
)
def test_it_gives_the_plan_of_beta_ot(ported, nx, settings):
    a, b, M = 2 * np.r_[0, weights(19)], 2 * weights(25), costs(*clouds(20, 25, far=0)) - 1
    M[3, 4] = np.inf
    plan = ported.beta_ot(*nx.from_numpy(a, b, M), 3.0, **settings)
    assert l1(nx.to_numpy(plan), ot_beta.beta_ot(a, b, M, 3.0, **settings)) < 1e-8


def test_its_own_tests_and_doctests_pass(folder, ported, monkeypatch):
    monkeypatch.setattr(ot, "beta", ported, raising=False)
    assert doctest.testmod(ported) == (0, 6)
    (folder / "conftest.py").write_text(CONFTEST)
    subprocess.run([sys.executable, "-m", "pytest", "-q", "test"], cwd=folder, check=True)


def test_its_example_runs(folder, ported, monkeypatch):
    monkeypatch.setattr(plt, "show", plt.close)
    plans = runpy.run_path(folder / "examples" / "others" / "plot_beta_ot.py")["plans"]
    assert plans["Sinkhorn"][:3].any() and not (plans["Early stop"] + plans["Partial"])[:3].any()


def test_it_is_short_and_passes_the_linter_that_pot_uses(folder):
    module = folder / "ot" / "beta.py"
    assert len(module.read_text().splitlines()) <= 400
    for command in (["check", "--select=E4,E7,E9,F,NPY201"], ["format", "--check"]):
        subprocess.run(
            [sys.executable, "-m", "ruff", *command, "--isolated", folder / "ot"], check=True
        )
