"""The working set must never change a result."""

import numpy as np
import pytest

from ot_beta import beta_ot, beta_ot2, solve_sample
from ot_beta._geometry import working_set as _screening

from ..support.memory import traced
from ..support.printed import algorithm_1
from ..support.problems import clouds, costs, l1, weights

pytestmark = pytest.mark.usefixtures("small_tiles")


@pytest.fixture
def repairs(monkeypatch):
    """A list that grows each time that a working set is repaired."""
    calls, repair = [], _screening.WorkingSet._repair
    monkeypatch.setattr(_screening.WorkingSet, "_repair", lambda *x: (calls.append(1), repair(*x)))
    return calls


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize(("d", "reg", "count"), [(40, 1.0, 30), (8, 0.1, 60), (2, 2.0, 10)])
def test_large_problems_give_the_printed_plan(backend, d, reg, count, even):
    a, b, M = weights(300, 1, even), weights(350, 2, even), costs(*clouds(300, 350, d))
    plan = beta_ot(backend(a), backend(b), backend(M), reg, 1.2, count)
    assert l1(plan, algorithm_1(a, b, M, reg, 1.2, count)) < 1e-8


def test_a_first_working_set_that_is_too_small_is_repaired(backend, repairs, monkeypatch):
    monkeypatch.setattr("ot_beta._solvers.early_stop.RISING_SHARE", 1 / 4)
    # The heavy rows soon use up their nearest columns and must look much further.
    a = np.where(np.arange(400) < 3, 40.0, 1.0)
    a, b, M = a / a.sum(), weights(400, even=True), costs(*clouds(400, 400, 30))
    plan = beta_ot(backend(a), backend(b), backend(M), 0.3, 1.2, 150)
    assert repairs
    assert l1(plan, algorithm_1(a, b, M, 0.3, 1.2, 150)) < 1e-8


@pytest.mark.parametrize(
    "settings",
    [
        {"reg": 2.0, "stopThr": 1e-10},
        {"reg": 0.3, "numItermax": 60},
        {"numItermax": 100, "outlier_cost": 90},
    ],
)
@pytest.mark.parametrize("batch", [(), (2,)])
def test_screened_and_dense_runs_agree(monkeypatch, resize, settings, batch):
    M = np.stack([costs(*clouds(300, 320, 20, seed=k)) for k in (0, 1)])
    M = M if batch else M[0]
    screened = beta_ot([], [], M, **settings)
    resize(tile=2**30, small_problem=2**30)
    monkeypatch.setattr(_screening.WorkingSet, "_rebuild", None)  # The second run must be dense.
    assert l1(screened, beta_ot([], [], M, **settings)) < 1e-8


def test_the_value_needs_no_copy_of_the_costs():
    M = costs(*clouds(2000, 2000, 40))
    assert traced(lambda: beta_ot2([], [], M, 1.0, outlier_cost=80))[0] < M.nbytes / 2


@pytest.mark.parametrize("settings", [{}, {"method": "early_stop", "reg": 1.0, "max_iter": 30}])
def test_points_and_their_sparse_plan_need_no_matrix(settings):
    X_a, X_b = clouds(5000, 5000, 32)
    solve_sample(X_a[:5], X_b[:5])  # Imports are not the solver's memory.
    peak, _ = traced(lambda: solve_sample(X_a, X_b, tol=1e-2, **settings).sparse_plan)
    assert peak < 5000 * 5000 * 8 * 0.6
