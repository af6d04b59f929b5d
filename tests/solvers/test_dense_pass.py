"""Algorithm 1 on all the pairs, by the array API and by Numba's kernel."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ot_beta import beta_ot, beta_ot2, solve_sample

from ..support.memory import traced
from ..support.printed import algorithm_1
from ..support.problems import clouds, costs, exact, l1, weights

pytestmark = pytest.mark.usefixtures("dense_pass")

X_A, X_B = clouds(31, 42)  # Neither size is a multiple of the rows that the kernel takes at once.
A, B, M = weights(31, 1), weights(42, 2), costs(X_A, X_B)


def assert_is_printed(plan, M=M, a=A, b=B, beta=1.2, tolerance=1e-8):
    expected = algorithm_1(a, b, M, 1.5, beta, 12)
    has_mass = expected > 1e-40  # The printed form rounds 0 to a power of the precision.
    assert 0.02 < has_mass.mean() < 0.95
    assert l1(plan, expected) < tolerance
    assert ((plan > 0) == has_mass).all()


@pytest.mark.parametrize("beta", [1.2, 1.37, 1.5, 2.0])
def test_the_plan_and_its_zeros_are_the_printed_ones(beta):
    assert_is_printed(beta_ot(A, B, M, 1.5, beta, 12, warn=False), beta=beta)


@pytest.mark.parametrize("beta", [1.2, 1.37])
def test_float32_gives_them_too(beta):
    plan = beta_ot(A, B, M.astype(np.float32), 1.5, beta, 12)
    assert plan.dtype == np.float32
    assert_is_printed(plan, beta=beta, tolerance=1e-4)


def test_forbidden_pairs_and_points_of_no_weight_carry_nothing():
    forbidden = np.where(np.random.default_rng(0).random(M.shape) < 0.3, np.inf, M)
    padded = np.pad(forbidden, ((2, 0), (0, 3)))
    plan = beta_ot(np.pad(A, (2, 0)), np.pad(B, (0, 3)), padded, 1.5, 1.2, 12)
    assert_is_printed(plan[2:, :-3], forbidden)
    assert np.count_nonzero(plan) == np.count_nonzero(plan[2:, :-3])


@pytest.mark.parametrize("tile", [2**16, 2**2])
@pytest.mark.parametrize(
    "layout", [np.asarray, np.asfortranarray, lambda x: x.repeat(2, -1)[..., ::2]]
)
def test_a_batch_is_right_in_any_layout_and_any_tiles(resize, monkeypatch, layout, tile):
    resize(tile=tile, single_tile=tile)
    monkeypatch.setattr("ot_beta._solvers.early_stop.worth_screening", lambda *_: False)
    batch = np.stack([M, M[::-1] / 2])
    for plan, own in zip(beta_ot(A, B, layout(batch), 1.5, 1.2, 12), batch, strict=True):
        assert_is_printed(plan, own)
    assert_is_printed(beta_ot(A, B, layout(M), 1.5, 1.2, 12))
    assert_is_printed(solve_sample(X_A, X_B, A, B, reg=1.5, max_iter=12, method="early_stop").plan)


def test_calls_from_several_threads_do_not_mix():
    matrices = [M * scale for scale in np.linspace(0.5, 1, 8)]
    with ThreadPoolExecutor(4) as pool:
        plans = pool.map(lambda x: beta_ot(A, B, x, 1.5, 1.2, 12), matrices)
    for plan, own in zip(plans, matrices, strict=True):
        assert_is_printed(plan, own)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_newtons_method_is_right_with_it(dtype):
    value = beta_ot2(A, B, M.astype(dtype), method="converged")
    assert value == pytest.approx(exact(M, A, B), rel=0.02)


def test_the_pass_needs_no_copy_of_the_costs():
    large = costs(*clouds(2500, 2500, 2))
    beta_ot2(A, B, M, 1.5, 1.2, 12)  # Compiling is not the solver's memory.
    assert traced(lambda: beta_ot2([], [], large, 2, 1.2, 3, warn=False))[0] < large.nbytes
