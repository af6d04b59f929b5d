"""The float32 screen on the host finds just what exact costs give."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from ot_beta._backend import screen_tiles
from ot_beta._geometry.clouds import PointCloud
from ot_beta._geometry.from_points import read_points
from ot_beta._geometry.screened import ScreenedCloud

from ..support.problems import clouds

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def tied(x):
    return x.round()


def copies(x):
    return x[np.arange(len(x)) % 3]


def wild(x):
    return x * np.where(np.arange(len(x)) % 20 == 1, 1e7, 1)[:, None]


def far_clusters(x):
    return x + 1e3 * (x[:, :1] > 0)


def clusters(x):
    return x + 12 * np.eye(x.shape[1])[np.arange(len(x)) % 5]


@pytest.fixture(autouse=True)
def _small(resize, monkeypatch):
    resize(single_tile=2**10)
    for name, size in {
        "_HEIGHT": 32,
        "_WIDTH": 64,
        "_FEWEST_TESTED": 100,
        "_EXACT_PAIR": 4,
    }.items():
        monkeypatch.setattr(screen_tiles, name, size)


@pytest.mark.parametrize("unit", [1.0, 2.0**-200, 2.0**200])
@pytest.mark.parametrize("kind", [np.asarray, tied, copies, wild, far_clusters, clusters])
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cosine"])
def test_pairs_and_neighbours_are_those_of_the_exact_costs(metric, kind, unit):
    X, Y = (unit * kind(x) for x in clouds(230, 310, 9, far=0))
    geom = read_points(metric, X, Y)
    everything = np.indices((230, 310)).reshape(2, -1)
    M, scale = geom.costs_at(None, *everything).reshape(230, 310), np.median(cdist(X, Y, metric))
    assert isinstance(geom, ScreenedCloud)
    np.testing.assert_allclose(
        M, cdist(X, Y, metric), 1e-9, 1e-12 * scale + 1e-15 * (metric == "cosine")
    )

    v = np.median(np.sort(M)[:, 5]) * (np.random.default_rng(0).integers(2, size=310) / 4 - 1e3)
    v[5] = -np.inf
    close = {"rtol": 1e-9, "atol": 1e-9 * scale}
    for lines, (indices, least) in zip(
        (M - v, (M - v).T), geom.smallest(5, (0, 1), v=v[None]), strict=True
    ):
        np.testing.assert_allclose(least[0], np.sort(lines)[:, :5], **close)
        np.testing.assert_allclose(np.take_along_axis(lines, indices[0], 1), least[0], **close)

    u = np.sort(M - v)[:, 9]  # Each row's tenth pair is at the edge.
    u[:3] = -np.inf, np.inf, 1e300
    pairs, found = geom.select(u[None], v[None]), np.zeros(M.shape, bool)
    found[pairs.rows, pairs.columns] = True
    # The exact tiles, which take over among ties, round in their own way.
    is_clear = ~np.isclose(M, u[:, None] + v, 1e-9, 1e-11 * np.abs(v[0]))
    assert found.sum() == len(pairs) and (found == (M - u[:, None] < v))[is_clear].all()
    assert geom.select(u[None], v[None], 10) is None


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
def test_a_pair_that_passes_by_one_rounding_is_found_without_exact_tiles(
    monkeypatch, metric, dtype
):
    geom = read_points(metric, *(clusters(x).astype(dtype) for x in clouds(200, 300, 40, far=0)))
    monkeypatch.setattr(PointCloud, "evaluate", None)
    (nearest,) = geom.smallest(1, (0,))
    least, zeros = nearest.costs[:, :, 0], np.zeros((1, 300), dtype)
    assert len(geom.select(least, zeros)) == 0
    assert sorted(geom.select(np.nextafter(least, np.inf), zeros).rows) == list(range(200))


def test_a_row_that_float32_cannot_hold_and_a_nan_go_to_the_exact_tiles():
    X, Y = clouds(60, 70, 9, far=0)
    X[3] *= 1e40
    least = read_points("sqeuclidean", X, Y).c_transform(np.zeros((1, 70)), 0)
    np.testing.assert_allclose(least[0], cdist(X, Y, "sqeuclidean").min(axis=1))
    assert np.isnan(read_points("sqeuclidean", Y, Y).c_transform(np.full((1, 70), np.nan), 0)).all()
