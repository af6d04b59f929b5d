"""What was written against a release, or stored by one, keeps working."""

import io
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import fisher_exact

import ot_beta

from .signatures import public_api
from .store import X_A, X_B, M, answers

STORED = sorted(Path(__file__).parent.glob("*/*.pickle"))
each_stored = pytest.mark.parametrize("file", STORED, ids=lambda x: f"{x.parent.name}/{x.stem}")


def nearest_kept(transport, images):
    costs = np.where(transport.outliers_target_, np.inf, cdist(X_B, X_B))
    return images[costs.argmin(axis=1)]


def assert_gives_its_answers(stored, file):
    found, stored = answers(stored), getattr(stored, "ot_transport_", stored)
    with np.load(file.with_suffix(".npz")) as wanted:
        for name, x in wanted.items():
            if name == "back":  # A rejected point now goes where its nearest kept point goes.
                x = np.where(stored.outliers_target_[:, None], nearest_kept(stored, x), x)
            assert (found[name].dtype, found[name].shape) == (x.dtype, x.shape), name
            if x.dtype.kind == "f":
                within = 1e-5 if x.dtype == np.float32 else 1e-9
                np.testing.assert_allclose(found[name], x, within, within / 100, err_msg=name)
            else:
                np.testing.assert_array_equal(found[name], x, name)


@each_stored
def test_a_stored_object_gives_the_answers_that_it_gave(file):
    assert_gives_its_answers(pickle.loads(file.read_bytes()), file)


@pytest.mark.parametrize("release", ["ffcb24e", "6ff2c1a", "14b8121", "abca081", "bcd5f79"])
def test_released_arguments_keep_their_names_positions_and_defaults(release):
    released = json.loads((Path(__file__).parent / release / "signatures.json").read_text())
    current = public_api()
    for name, parameters in released.items():
        positional = [x for x in parameters if "POSITIONAL" in x]
        assert current[name][: len(positional)] == positional, name
        assert set(parameters) <= set(current[name]), name
        assert not any(x.endswith("'-'") for x in set(current[name]) - set(parameters)), name


@pytest.mark.parametrize("method", ["early_stop", "converged", "refit", "refit_exact"])
def test_released_names_and_log_keys_are_there(method):
    keys = "err niter method reg outlier_cost mass outliers_a outliers_b potentials"
    result = ot_beta.solve(M, method=method)
    assert set(keys.split()) <= set(result.log)
    assert isinstance(result, ot_beta.BetaOTResult)
    assert issubclass(ot_beta.BetaOTWarning, UserWarning)


@pytest.mark.parametrize("release", ["ffcb24e", "abca081"])
def test_the_outliers_of_an_older_result_have_no_known_reason(release):
    stored = pickle.loads((Path(__file__).parent / release / "points_refit.pickle").read_bytes())
    assert stored.reasons_b.tolist() == [0] * 18 + [ot_beta.Reason.UNKNOWN] * 2
    assert "10% unknown" in repr(stored)


class PublicUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.split(".")[0] in ("numpy", "torch", "collections", "builtins") or (
            module in ("ot_beta", "ot_beta.da", "ot_beta.outlier", "ot_beta.skada")
            and not name.startswith("_")
        ), (module, name)
        return super().find_class(module, name)


@each_stored
def test_stored_again_it_names_only_public_classes_and_plain_data(file):
    again = pickle.dumps(pickle.loads(file.read_bytes()))
    assert_gives_its_answers(PublicUnpickler(io.BytesIO(again)).load(), file)


def test_an_old_result_opens_where_nothing_has_been_imported():
    file = Path(__file__).parent / "ffcb24e" / "working_set.pickle"
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).plan.sum().round(3))"
    light = os.environ | {"POT_BACKEND_DISABLE_PYTORCH": "1", "POT_BACKEND_DISABLE_JAX": "1"}
    command = [sys.executable, "-c", script, file]
    assert subprocess.check_output(command, env=light, text=True) == "1.0\n"


def test_a_plan_that_is_read_after_a_step_is_the_one_that_was_solved():
    torch = pytest.importorskip("torch")

    def plan_and_gradient(factor):
        x = torch.tensor(X_A, requires_grad=True)
        result = ot_beta.solve_sample(x, torch.tensor(X_B), reg="auto")
        with torch.no_grad():
            x *= factor
        return result.plan, torch.autograd.grad(result.plan.square().sum(), x)[0]

    assert all(map(torch.equal, plan_and_gradient(2), plan_and_gradient(1)))


def test_a_plan_outlives_changes_to_its_costs_or_its_metric():
    costs, scale = M.copy(), np.ones(1)
    results = (
        ot_beta.solve(costs, reg="auto"),
        ot_beta.solve_sample(
            X_A, X_B, None, None, lambda p, q: scale * ((p[:, None] - q) ** 2).sum(-1), "auto"
        ),
    )
    costs *= 2
    scale *= 2
    for result in results:
        assert (result.plan * M).sum() == pytest.approx(result.value)


@pytest.mark.parametrize("release", ["ffcb24e", "6ff2c1a", "14b8121"])
def test_a_stored_detector_has_the_newer_parameters_at_their_defaults(release):
    stored = pickle.loads((Path(__file__).parent / release / "detector_score.pickle").read_bytes())
    assert stored.get_params() == type(stored)(random_state=0).get_params()
    stored.set_params(false_discovery_rate=0.2)
    assert (stored.predict(X_A[:10] + 50) == -1).all()


@pytest.mark.parametrize(
    "file",
    [x for x in STORED if x.stem.startswith(("matrix", "points", "working", "soft_p"))],
    ids=lambda x: f"{x.parent.name}/{x.stem}",
)
def test_an_old_result_carries_values_and_has_an_error_bar_if_it_can(file):
    stored = pickle.loads(file.read_bytes())
    assert stored.push(X_A, normalize=False) == pytest.approx(stored.plan.T @ X_A)
    assert np.isnan(stored.push(X_A)[-1, 0]) == stored.outliers_b[-1]
    if file.stem == "points_refit_exact":
        fresh = ot_beta.solve_sample(X_A, X_B, method="refit_exact")
        assert stored.standard_error == pytest.approx(fresh.standard_error, rel=0.1)


def test_an_old_drift_result_has_the_test_of_its_outliers():
    stored = pickle.loads((Path(__file__).parent / "bcd5f79" / "drift.pickle").read_bytes())
    assert stored.outlier_pvalue == pytest.approx(fisher_exact([[0, 24], [2, 18]]).pvalue)
    assert stored.reasons_b[-1] == ot_beta.Reason.UNKNOWN and "10.0% of b" in repr(stored)
