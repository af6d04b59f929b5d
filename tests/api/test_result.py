"""What a result gives on request."""

import numpy as np
import ot
import pytest

from ot_beta import solve, solve_sample

from ..support.problems import clouds, costs, exact, host, l1

X, Y = clouds(12, 12, far=0)
M, VALUE = costs(X, Y), exact(costs(X, Y))


@pytest.mark.parametrize("settings", [{}, {"reg": 0}, {"reg": 20.0}])
def test_pairs_are_drawn_as_the_plan_says(backend, settings):
    X_a, X_b = map(backend, clouds(4, 6, far=1))
    result = solve_sample(X_a, X_b, **settings)
    i, j = result.sample_pairs(20_000, random_state=0)
    drawn = np.bincount(6 * host(i) + host(j), minlength=24).reshape(4, 6) / 20_000
    assert type(i) is type(X_a) and l1(drawn, result.plan) < 0.04 and not drawn[:, -1].any()
    assert l1(result.sample_pairs(20_000, 0)[0], i) == 0


def test_each_problem_of_a_batch_gets_its_own_pairs():
    X = clouds(5)[0]
    i, j = solve_sample(np.stack([X, X[::-1]]), X).sample_pairs(30, 0)
    assert (i[0] == j[0]).all() and (i[1] == 4 - j[1]).all()


def test_pairs_follow_a_torch_generator():
    torch = pytest.importorskip("torch")
    result = solve_sample(torch.tensor(X), torch.tensor(Y))
    first, again, other = (
        torch.stack(result.sample_pairs(30, torch.Generator().manual_seed(k))) for k in (1, 1, 2)
    )
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert (result.plan[tuple(first)] > 0).all()


def test_a_result_from_vmap_has_its_plans():
    jax = pytest.importorskip("jax")
    plans = jax.vmap(solve)(jax.numpy.stack([M, M.T])).plan
    assert l1(plans, [ot.emd([], [], M), ot.emd([], [], M.T.copy())]) < 1e-9
