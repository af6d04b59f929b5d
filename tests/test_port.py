"""The module that is produced for POT, run through POT's own backends."""

import importlib.util
import inspect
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
    ],
)
def test_it_gives_the_plan_of_beta_ot(ported, nx, settings):
    a, b, M = 2 * np.r_[0, weights(29)], 2 * weights(40), costs(*clouds(far=0)) - 1
    M[3, 4] = np.inf
    plan = ported.beta_ot(*nx.from_numpy(a, b, M), 3.0, **settings)
    assert l1(nx.to_numpy(plan), ot_beta.beta_ot(a, b, M, 3.0, **settings)) < 1e-8


@each_pot_backend
def test_its_own_tests_pass(folder, ported, nx):
    found = runpy.run_path(folder / "test" / "test_beta.py")
    tests = [test for name, test in found.items() if name.startswith("test_")]
    assert len(tests) == 4
    for test in tests:
        test(*[nx for _ in inspect.signature(test).parameters])


def test_its_example_runs(folder, ported, monkeypatch):
    monkeypatch.setattr(plt, "show", plt.close)
    plans = runpy.run_path(folder / "examples" / "others" / "plot_beta_ot.py")["plans"]
    assert plans["Sinkhorn"][:3].any() and not plans["beta-potential"][:3].any()


def test_it_needs_only_pot_and_leaves_no_name_undefined(folder):
    module = folder / "ot" / "beta.py"
    assert "import ot_beta" not in module.read_text() and "from ot_beta" not in module.read_text()
    subprocess.run([sys.executable, "-m", "ruff", "check", "--select=F", module], check=True)
