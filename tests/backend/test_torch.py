"""Torch as people train with it, on the host's path and on an accelerator's."""

from functools import partial

import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist

from ot_beta import beta_ot, beta_ot2, divergence, solve, solve_sample
from ot_beta._engine import Inputs, solve_inputs
from ot_beta._engine.settings import Settings
from ot_beta._geometry.dense import DenseCost
from ot_beta._geometry.from_points import read_points
from ot_beta._geometry.survey import survey_costs
from ot_beta._rejection.automatic import flag_automatically

from ..support.problems import clouds, costs, exact, host, l1, smooth_sample, two_clusters

torch = pytest.importorskip("torch")

REFIT = {"reg": 2.0, "tol": 1e-10}
EARLY = {"method": "early_stop", "reg": 0.5, "max_iter": 10}
each_loss = pytest.mark.parametrize("settings", [REFIT, EARLY], ids=["refit", "early_stop"])


def gradient_of(loss, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(loss(x), x)[0]


@pytest.mark.parametrize(
    "settings",
    [{}, {"reg": "auto"}, EARLY, {"outlier_cost": 50}, {"method": "partial", "contamination": 0.1}],
)
@pytest.mark.filterwarnings("ignore:The early stop's marginals")
@pytest.mark.parametrize("d", [2, 20])
def test_a_result_is_numpys_and_stays_on_the_device(tensor, settings, d):
    X_a, X_b = clouds(60, 70, d)
    expected, x = solve_sample(X_a, X_b, **settings), tensor(X_a)
    result = solve_sample(x, tensor(X_b), **settings)
    assert result.plan.device == result.value.device == result.scores_b.device == x.device
    assert l1(result.plan, expected.plan) < 1e-6
    assert np.array_equal(host(result.outliers_b), expected.outliers_b)


def test_a_working_set_on_the_device_gives_the_same_plan_and_gradient(tensor, resize):
    X_a, X_b = clouds(200, 220, 20)
    y = tensor(X_b)
    expected = gradient_of(lambda x: solve_sample(x, y, **REFIT).value, tensor(X_a))
    resize(tile=2**13, single_tile=2**13, small_problem=2**10, direct_solve=10)
    assert (
        l1(gradient_of(lambda x: solve_sample(x, y, **REFIT).value, tensor(X_a)), expected) < 1e-6
    )


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cosine"])
def test_autocast_lowers_neither_the_value_nor_the_gradient(on_accelerator, metric):
    """The smooth solver stays on the device, where an exact one would go to the host."""
    tensor, solve_sample = on_accelerator("torch"), partial(smooth_sample, method="converged")
    X_a, noise = np.random.default_rng(0).normal(size=(2, 100, 8))
    X_b = X_a + 0.3 * noise
    x, y = tensor(X_a).float(), tensor(X_b).float()
    expected = gradient_of(lambda x: solve_sample(x, y, metric=metric).value, x)
    with torch.autocast(x.device.type, torch.bfloat16):
        result = solve_sample(x, y, metric=metric)
        gradient = gradient_of(lambda x: solve_sample(x, y, metric=metric).value, x)
        assert torch.is_autocast_enabled(x.device.type)
    M = cdist(X_a, X_b, metric)
    assert float(result.value) == pytest.approx(exact(M), rel=0.02)
    assert host(result.scores_a) == pytest.approx(M.min(axis=1), rel=1e-4)
    assert l1(gradient, expected) < 1e-3 * float(expected.abs().sum())


class CoarseProducts(torch.utils._python_dispatch.TorchDispatchMode):
    """Does what a device with bfloat16 products does when it is allowed to. Most CPUs do not."""

    def __torch_dispatch__(self, function, _, given=(), named=None):
        if function.overloadpacket.__name__ in ("mm", "bmm") and given[0].dtype == torch.float32:
            given = [x.bfloat16().float() for x in given]
        return function(*given, **(named or {}))


def test_a_lowered_matmul_precision_is_neither_used_nor_changed(on_accelerator):
    tensor, (X_a, X_b) = on_accelerator("torch"), clouds(100, 100, 64, far=0)
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium")
    try:
        with CoarseProducts():
            result = smooth_sample(tensor(X_a).float(), tensor(X_b).float(), method="converged")
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision(before)
    # Without a rule, the scores are the least costs.
    assert host(result.scores_a) == pytest.approx(costs(X_a, X_b).min(axis=1), rel=1e-5)


def test_float32_clusters_far_apart_keep_their_costs(tensor):
    X_a, X_b = (x.astype("f") for x in two_clusters(64, 0, 1e4, d=6))
    value = solve_sample(tensor(X_a), tensor(X_b), reg=0).value
    assert float(value) == pytest.approx(exact(costs(X_a, X_b)), rel=1e-3)


@pytest.mark.parametrize("settings", [{}, REFIT, EARLY], ids=["exact", "refit", "early_stop"])
def test_the_functional_transforms_agree_with_backward(tensor, settings):
    X = tensor(np.stack([clouds(12, 15, 5, seed=seed)[0] for seed in range(3)]))
    y = tensor(clouds(12, 15, 5)[1])

    def loss(x):
        return solve_sample(x, y, **settings).value

    expected = torch.stack([gradient_of(loss, x) for x in X])
    assert l1(torch.func.grad(loss)(X[0]), expected[0]) < 1e-8
    slope = torch.func.jvp(loss, (X[0],), (X[1],))[1]
    assert float(slope) == pytest.approx(float((expected[0] * X[1]).sum()))
    assert host(torch.func.vmap(loss)(X)) == pytest.approx([float(loss(x)) for x in X])
    assert l1(torch.func.vmap(torch.func.grad(loss))(X), expected) < 1e-6


def test_adding_to_every_cost_adds_as_much_in_forward_mode(tensor):
    M = tensor(costs(*clouds()))
    with torch.autograd.forward_ad.dual_level():
        value = beta_ot2([], [], torch.autograd.forward_ad.make_dual(M, torch.ones_like(M)))
        assert float(torch.autograd.forward_ad.unpack_dual(value).tangent) == pytest.approx(1, 1e-3)


def test_vmap_applies_the_automatic_rule_to_each_problem(tensor):
    M = np.stack([costs(*clouds(far=k, seed=k)) for k in range(3)])
    values = torch.func.vmap(lambda x: beta_ot2([], [], x))(tensor(M))
    assert host(values) == pytest.approx([exact(M[k, :, : 40 - k].copy()) for k in range(3)], 0.02)


@each_loss
@pytest.mark.parametrize("output", ["value", "plan"])
def test_a_second_derivative_raises(tensor, settings, output):
    x, y = map(tensor, clouds(12, 15))
    loss = getattr(solve_sample(x.requires_grad_(), y, **settings), output).square().sum()
    (gradient,) = torch.autograd.grad(loss, x, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        gradient.square().sum().backward()


@each_loss
@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("size", [12, 200])
def test_a_callable_metric_passes_gradients_to_its_parameters(
    tensor, resize, settings, moving, size
):
    resize(tile=2**13, single_tile=2**13)
    x, y = map(tensor, clouds(size, size, 4, far=0))

    def learnt(scale):
        def metric(p, q):
            return ((scale * (p[:, None] - q)) ** 2).sum(-1)

        return solve_sample(x.clone().requires_grad_(moving), y, metric=metric, **settings).value

    scale = tensor([1.0, 0.5, 2.0, 1.0])
    expected = gradient_of(lambda s: solve_sample(s * x, s * y, **settings).value, scale)
    assert l1(gradient_of(learnt, scale), expected) < 1e-6


def test_a_ragged_batch_of_clouds_gives_each_its_own_value_and_gradient(tensor):
    X = np.stack([clouds(30, 40, 5, seed=seed)[0] for seed in range(3)])
    y, sizes = tensor(clouds(30, 40, 5)[1]), (30, 22, 9)
    a = tensor([(np.arange(30) < size) / size for size in sizes])
    together = gradient_of(lambda x: solve_sample(x, y, a).value.sum(), tensor(X))
    for k, size in enumerate(sizes):
        alone = gradient_of(lambda x: solve_sample(x, y).value, tensor(X[k, :size]))
        assert l1(together[k, :size], alone) < 1e-6 and not together[k, size:].any()


def test_deterministic_algorithms_give_one_result(on_accelerator):
    M = on_accelerator("torch")(costs(*clouds(100, 120)))
    torch.use_deterministic_algorithms(True)
    try:
        first, second = beta_ot([], [], M), beta_ot([], [], M)
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(first, second)
    assert l1(first, beta_ot([], [], host(M))) < 1e-6


@pytest.mark.parametrize("loss", [lambda x, y: solve_sample(x, y).value, divergence])
def test_under_torch_compile_the_loss_is_one_graph_break(loss):
    graphs, (x, y) = [], map(torch.tensor, clouds())

    def model(x):
        return loss(2 * x, y).sqrt()

    compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph)
    assert l1(gradient_of(compiled, x), gradient_of(model, x)) < 1e-12
    assert len(graphs) == 2


@pytest.mark.parametrize("apart", [0, 3000], ids=["one cluster", "beyond float32"])
def test_a_large_batch_on_the_cpu_is_as_right_as_one_problem(resize, apart):
    resize(tile=2**12)
    x, y = np.random.default_rng(0).normal(size=(2, 8, 30, 2))
    x[:, :15] += apart
    y[:, :14] += apart
    M = np.stack([cdist(*pair, "sqeuclidean") for pair in zip(x, y, strict=True)]).astype("f")
    result = solve(torch.tensor(M), reg="auto", method="converged")
    assert host(result.value) == pytest.approx([exact(x.astype(float)) for x in M], rel=0.021)
    assert host(result.marginal_a) == pytest.approx(1 / 30, rel=1e-2)


def test_a_default_solve_makes_few_operations_on_an_accelerator(on_accelerator):
    from ..support.launches import count  # It imports Torch.

    M = on_accelerator("torch")(costs(*clouds(256, 256, 32)).astype("f"))
    operations, reads, _ = count(lambda: beta_ot2([], [], M))
    assert 0 < operations <= 2500 and 0 < reads <= 20


@pytest.mark.parametrize("centres", [[[0]], [[0, 0], [9, 2], [-3, 8]]], ids=["line", "clusters"])
def test_an_accelerator_solves_hard_shapes_without_the_simplex(on_accelerator, centres):
    generator = np.random.default_rng(1)
    M = costs(*generator.normal(generator.choice(centres, (2, 300))))
    result = solve(on_accelerator("torch")(M.astype("f")), reg="auto", method="converged")
    assert result.status == "Converged" and result.log["niter"] < 50
    assert float(result.value) == pytest.approx(exact(M), rel=0.02)


def test_the_rule_reads_an_accelerator_three_times_and_an_exact_solve_once(on_accelerator):
    from ..support.launches import Launches, Transfers  # It imports Torch.

    X_a, X_b = clouds(300, 320, 8, far=40)
    geom = read_points("sqeuclidean", *map(on_accelerator("torch"), (X_a, X_b)))
    weights = tuple(on_accelerator("torch")(ot.unif(size)[None]) for size in (300, 320))
    survey = survey_costs(DenseCost(geom.fill()), *weights, 10)
    with Transfers() as transfers, Launches() as launches:
        found = flag_automatically(DenseCost(geom.fill()), survey, weights, Settings().limits)
    assert transfers.reads + launches.reads == 3 and host(found.outliers[1]).sum() == 40

    inputs = Inputs((geom.fill()[0],), *weights)
    with Transfers() as transfers, Launches() as launches:
        solve_inputs(inputs, Settings())
    assert transfers.reads + launches.reads == 1


def test_both_paths_take_the_same_steps(on_accelerator):
    """An accelerator tries all the lengths of a step at once, and the host tries them in turn."""
    M, settings = costs(*clouds(90, 70, 16, far=0)), {"reg": 0.05, "method": "converged"}
    errors = solve(on_accelerator("torch")(M), **settings).log["err"]
    assert errors == pytest.approx(solve(M, **settings).log["err"], rel=1e-3)


def test_just_the_share_of_the_far_points_converges_in_float32(tensor):
    x, y = clouds(60, 60, 4, far=6)
    M = costs(x, y)
    result = solve(tensor(M.astype("f")), reg="auto", contamination=0.1)
    wanted = ot.partial.partial_wasserstein2(ot.unif(60), ot.unif(60), M, 0.9 - 1e-12) / 0.9
    assert result.converged and float(result.value) == pytest.approx(wanted, rel=0.02)


def test_a_device_that_is_neither_cpu_nor_cuda_gets_no_float64():
    dtypes = set()

    class Dtypes(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, function, _, given=(), named=None):
            result = function(*given, **(named or {}))
            dtypes.update([result.dtype] if torch.is_tensor(result) and result.is_meta else [])
            return result

    torch.set_float32_matmul_precision("high")
    try:
        with Dtypes():
            solve_sample(*torch.empty(2, 30, 8, device="meta"))
    finally:
        torch.set_float32_matmul_precision("highest")
    assert torch.float32 in dtypes and torch.float64 not in dtypes
