"""Triton's kernels beside the array code: on a GPU, or else in Triton's interpreter."""

import os
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from ot_beta import beta_ot, solve_sample
from ot_beta._backend import kernels
from ot_beta._backend.moments import Moment
from ot_beta._geometry.base import Duals
from ot_beta._geometry.dense import DenseCost
from ot_beta._geometry.from_points import read_points
from ot_beta._geometry.screened import ScreenedCloud
from ot_beta.da import BetaTransport

from ..geometry.test_screened import copies, far_clusters, tied, wild
from ..support.problems import clouds, costs, digit_halves, exact, host, l1, with_noise

torch = pytest.importorskip("torch")
pytest.importorskip("triton")
# The interpreter computes with NumPy, which warns of the lanes that are masked.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture
def fused(on_accelerator, resize, monkeypatch):
    """A function that makes float32 tensors for the kernels. Its `launches` count them."""
    from ot_beta._backend import on_triton

    def convert(x):
        return on_accelerator("torch")(np.asarray(x, np.float32))

    def noting(kernel, *arguments, **constants):
        convert.launches[kernel.fn.__name__] += 1
        launch(kernel, *arguments, **constants)

    convert.launches, convert.module, launch = Counter(), on_triton, on_triton._launch
    monkeypatch.setattr(on_triton, "_launch", noting)
    resize(small_problem=2**8, direct_solve=10)
    return convert


@pytest.fixture
def large_tiles(fused, monkeypatch):
    """The interpreter's time goes with the number of tiles."""
    if not fused([0]).is_cuda:
        monkeypatch.setattr(fused.module, "TILE", {"ROWS": 256, "WIDTH": 128})
        monkeypatch.setattr(fused.module, "PAIRED", 2**17)
        monkeypatch.setattr(fused.module, "ALONG_MEMORY", (256, 256))
        monkeypatch.setattr(fused.module, "ACROSS_MEMORY", (256, 256))


LAYOUTS = {
    "rows": lambda x: x,
    "columns": lambda x: x.mT.contiguous().mT,
    "strided": lambda x: x.repeat_interleave(2, -1)[..., ::2],
    "shared": lambda x: x[:1].expand(x.shape),
}


@pytest.mark.parametrize(("layout", "p"), list(zip(LAYOUTS, (5.0, 2.5, 20.0, 0.5), strict=True)))
def test_the_moments_of_a_batch_are_the_array_codes(fused, monkeypatch, layout, p):
    monkeypatch.setattr(fused.module, "ALONG_MEMORY", (16, 8))  # Long sums are then split.
    generator = np.random.default_rng(0)
    M, u, v = (generator.integers(6, size=x) / 3 for x in ((2, 21, 133), (2, 21), (2, 133)))
    M[:, 3], M[0, :, 5], M[:, 7, 7], u[1, 2], v[0, 9] = np.inf, 1e30, np.nan, -np.inf, -np.inf
    M, duals = LAYOUTS[layout](fused(M)), Duals(fused(u), fused(v), fused([[2], [3]]))
    wanted = tuple((moment, side) for moment in Moment for side in (0, 1))
    found = DenseCost(M).moments(p, duals, wanted)
    assert fused.launches == {"_moments": 2}
    expected = DenseCost(host(M)).moments(p, Duals(*map(host, duals)), wanted)
    for x, y in zip(found, expected, strict=True):
        np.testing.assert_allclose(host(x), y, rtol=1e-5)


@pytest.mark.parametrize(
    ("metric", "d", "kind"),
    [
        ("sqeuclidean", 3, np.asarray),
        ("sqeuclidean", 70, np.asarray),
        ("euclidean", 9, np.asarray),
        ("cosine", 20, np.asarray),
        ("cosine", 3, np.asarray),
        ("sqeuclidean", 20, tied),
        ("euclidean", 2, tied),
        ("sqeuclidean", 20, copies),
        ("euclidean", 20, wild),
        ("sqeuclidean", 9, far_clusters),
    ],
)
def test_pairs_and_neighbours_are_those_of_the_exact_costs(fused, monkeypatch, metric, d, kind):
    for name, size in {"STRIP": 2**13, "LISTED": 300, "PAIRED": 2**15}.items():
        monkeypatch.setattr(fused.module, name, size)
    X_a, X_b = (kind(x).astype("f") for x in clouds(71, 133, d, far=0))
    geom = read_points(metric, LAYOUTS["strided"](fused(X_a)), LAYOUTS["columns"](fused(X_b)))
    M, close = cdist(X_a, X_b, metric), {"rtol": 2e-5, "atol": 2e-6}
    u, v = np.zeros(71), np.random.default_rng(0).integers(2, size=133) / 8
    u[4] = v[5] = -np.inf
    reduced = M - u[:, None] - v

    lists = geom.smallest(5, (0, 1), fused([u]), fused([v]))
    for lines, (indices, least) in zip((reduced, reduced.T), lists, strict=True):
        expected = np.sort(lines)[:, :5]
        np.testing.assert_allclose(host(least)[0], expected, **close)
        np.testing.assert_allclose(
            np.take_along_axis(lines, host(indices)[0], 1), expected, **close
        )

    u = np.where(u < 0, u, np.sort(M - v)[:, 9]).astype("f")  # Each row's tenth is at the edge.
    pairs, found = geom.select(fused([u]), fused([v])), np.zeros(M.shape, bool)
    found[host(pairs.rows), host(pairs.columns)] = True
    is_clear = (M == u[:, None] + v) & (kind is tied) | ~np.isclose(M, u[:, None] + v, **close)
    assert found.sum() == len(pairs) and (found == (M < u[:, None] + v))[is_clear].all()
    np.testing.assert_allclose(host(pairs.costs), M[host(pairs.rows), host(pairs.columns)], **close)
    assert len(fused.launches) == 3
    assert geom.select(fused([u + 1]), fused([v]), 10) is None


def test_the_margin_keeps_a_pair_that_passes_by_a_hair(fused):
    X_a, X_b = (x.astype("f") for x in clouds(100, 100, 64, far=0))
    u = costs(X_a, X_b).min(axis=1) * (1 + 1e-5)
    pairs = read_points("sqeuclidean", fused(X_a), fused(X_b)).select(fused([u]), fused([0 * u]))
    assert host(pairs.rows).tolist() == list(range(100))


def test_ties_are_not_all_listed(fused):
    geom = read_points("sqeuclidean", fused(np.zeros((30, 8))), fused(np.ones((600, 8))))
    assert (host(geom.smallest(3, (0,))[0].costs) == 8).all()
    assert len(geom.select(fused([[8] * 30]), fused([[0] * 600]))) == 0
    assert fused.launches["_candidate_bits"] == 2 and not fused.launches["_paired_squares"]


@pytest.mark.usefixtures("large_tiles")
@pytest.mark.filterwarnings("ignore::ot_beta.BetaOTWarning")
def test_a_tracked_or_wrapped_operand_in_any_place_takes_the_array_code(fused, monkeypatch):
    monkeypatch.setattr("ot_beta._engine.routes.FASTEST_EXACT", 0)
    X, Y = clouds(30, 30, 6, far=0)
    x, y, uniform = fused(X), fused(Y), fused(np.full((2, 30), 1 / 30))
    moved = BetaTransport().fit(Xs=x, Xt=y.clone().requires_grad_()).transform(Xs=x)
    assert host(moved).mean(axis=0) == pytest.approx(Y.mean(axis=0), abs=1e-3)
    by_cloud = torch.func.vmap(lambda y: solve_sample(x, y).value)(torch.stack([y, y]))
    by_weights = torch.func.vmap(lambda a: solve_sample(x, y, a).value)(uniform)
    assert host(torch.cat([by_cloud, by_weights])) == pytest.approx(exact(costs(X, Y)), rel=0.02)
    early = solve_sample(x, y, method="early_stop", max_iter=3)
    drawn = torch.func.grad(lambda w: (w * x[early.sample_pairs(4, 0)[0]]).sum())(x[0])
    assert l1(drawn, x[early.sample_pairs(4, 0)[0]].sum(0)) < 1e-5


def test_a_nan_is_reported(fused):
    X_a, X_b = clouds(30, 40, 8)
    geom = read_points("cosine", fused(X_a), fused(X_b))
    assert (geom.smallest(2, (0,), v=fused([np.r_[np.nan, np.zeros(39)]]))[0].costs < -1e30).all()
    X_b[7] = 0
    with pytest.raises(ValueError, match="NaN between point 0 of the first cloud and point 7"):
        solve_sample(fused(X_a), fused(X_b), metric="cosine", reg="auto")


def test_places_beyond_the_range_of_32_bits_are_read(fused):
    """Only the pages that are written take memory on a CPU."""
    step = 2**30 + 1
    M = fused([0]).new_empty(2 * step + 3).as_strided((1, 3, 3), (0, step, 1))
    M.copy_(fused(np.arange(9).reshape(3, 3)))
    duals = Duals(fused([[9] * 3]), fused([[0] * 3]), fused([[1]]))
    found = DenseCost(M).moments(1.0, duals, ((Moment.MASS, 0), (Moment.MASS, 1)))
    assert [x.tolist() for x in found] == [[[24, 15, 6]], [[18, 15, 12]]] and fused.launches


def test_a_search_over_more_pairs_than_32_bits_count(fused):
    if not fused([0]).is_cuda:
        pytest.skip("The interpreter would take hours")
    X = np.random.default_rng(0).normal(size=(70_000, 8))
    (nearest,) = read_points("sqeuclidean", fused(X), fused(X[::-1].copy())).smallest(1, (0,))
    assert (host(nearest.indices).ravel() == np.arange(len(X))[::-1]).all()


def test_what_no_kernel_covers_takes_the_array_code(fused, monkeypatch):
    x, y = map(fused, clouds(30, 40, 8))
    assert isinstance(read_points("euclidean", x, y), ScreenedCloud)
    others = [("cityblock", x, y), ("euclidean", x.double(), y.double())]
    others += [("euclidean", x.clone().requires_grad_(), y)]
    assert not any(isinstance(read_points(*x), ScreenedCloud) for x in others)
    assert not fused.module.works_on(torch.device("meta"))
    monkeypatch.setattr(kernels, "triton_tools", lambda device: None)
    assert solve_sample(x, y, reg="auto", trusted="a").converged and not fused.launches


def digits_with_junk():
    X_a, X_b, *_ = digit_halves(150)
    X_b, is_junk = with_noise(X_b, 0.1)
    return X_a / 16, X_b / 16, is_junk


@pytest.mark.usefixtures("large_tiles")
def test_the_papers_call_on_digits_gives_the_hosts_plan(fused):
    X_a, X_b, is_junk = digits_with_junk()
    M = np.stack([costs(X_a, X_b), costs(X_a[::-1], X_b)]).astype("f")
    plan, expected = (host(beta_ot([], [], x, 0.2, 1.2, 10)) for x in (fused(M), M))
    assert fused.launches["_moments"] == 22 and not plan[:, :, is_junk].any()
    assert l1(plan, expected) < 1e-4 and np.array_equal(plan > 0, expected > 0)


@pytest.mark.usefixtures("large_tiles")
def test_a_default_solve_on_digits_gives_the_hosts_outliers_value_and_gradient(fused, monkeypatch):
    monkeypatch.setattr("ot_beta._engine.routes.FASTEST_EXACT", 0)
    X_a, X_b, is_junk = digits_with_junk()
    x = fused(X_a).requires_grad_()
    result, expected = solve_sample(x, fused(X_b), trusted="a"), solve_sample(X_a, X_b, trusted="a")
    assert result.converged and fused.launches["_candidate_bits"] > result.log["niter"]
    assert np.array_equal(host(result.outliers_b), expected.outliers_b)
    assert expected.outliers_b[is_junk].all()
    assert result.value.item() == pytest.approx(expected.value, rel=5e-3)
    # Transport keeps the means, so the gradient in a shift has a closed form.
    result.value.backward()
    shift = X_a.mean(axis=0) - X_b[~expected.outliers_b].mean(axis=0)
    assert host(x.grad).sum(axis=0) == pytest.approx(2 * shift, abs=2e-3)


BUILD = """
import sys, torch, triton
from ot_beta._backend import on_triton

NAMES = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int32: "*i32", torch.int64: "*i64"}
capability, kilobytes = map(int, sys.argv[1:])

def build(kernel, programs, *arguments, **constants):
    given = dict(zip(kernel.arg_names, arguments))
    types = {k: NAMES[x.dtype] if torch.is_tensor(x) else "i32" for k, x in given.items()}
    constants |= {k: 1 for k, x in given.items() if types[k] == "i32" and x == 1}
    types |= dict.fromkeys(constants, "constexpr")
    target = triton.backends.compiler.GPUTarget("cuda", capability, 32)
    # A real launch tells the compiler what is aligned, and it then uses more shared memory.
    aligned = [k for k, x in enumerate(arguments) if torch.is_tensor(x) or x % 16 == 0]
    hints = {(k,): [["tt.divisibility", 16]] for k in aligned}
    source = triton.compiler.ASTSource(kernel, types, constants, hints)
    built = triton.compile(source, target, on_triton._OPTIONS)
    assert built.asm["cubin"] and built.metadata.shared <= 1024 * kilobytes
    print(kernel.__name__)

on_triton._launch = build
for side, p, dtype in (0, 5.0, torch.float32), (1, 1000.0, torch.float64):
    M = torch.ones((1, 4, 4), dtype=dtype)
    on_triton.moments(M, M[:, 0], M[:, 0, :1], M[:, 0], p, side)
on_triton.Tiles._listed = lambda *_: ()
for d, takes_root in (3, True), (9, False), (256, False):
    points, zeros = torch.ones(2, 64, d), torch.zeros(64)
    tiles = on_triton.screen_tiles(*points, takes_root)
    list(tiles.group_minima(0, tiles.norms, zeros, 1, 4))
    list(tiles.candidates(0, tiles.norms, zeros, zeros, 1))
    on_triton.paired_squares(*points, zeros.long(), zeros.long())
"""


# An sm_86 has 99 kB of shared memory, of which a quarter is to stay free.
@pytest.mark.parametrize("device", [("86", "74"), ("90", "170")], ids=["sm_86", "H100"])
def test_every_kernel_builds(device, tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", BUILD, *device]
    built = subprocess.check_output(command, env=environment, text=True).split()
    assert len(built) == 11 and len(set(built)) == 4
