"""The divergence, the drift test and the barycentre."""

import numpy as np
import ot
import pytest

from ot_beta import drift_test, free_support_barycenter

from ..support.problems import clouds, costs, exact, host, l1


@pytest.mark.parametrize("given", [{}, {"contamination": 0.1}, {"max_contamination": 0.2}])
def test_a_barycentre_from_far_away_is_pots_of_the_clean_clouds(backend, given):
    generator = np.random.default_rng(0)
    clean = [generator.normal(k, [1, k + 1], (45, 2)) for k in range(3)]
    polluted = [
        np.r_[x, generator.normal(size=(5, 2)) + 80 * np.cos([k, 2 * k + 1])]
        for k, x in enumerate(clean)
    ]
    start, shares = generator.normal(1000, size=(45, 2)), [0.5, 0.25, 0.25]
    expected = ot.lp.free_support_barycenter(
        clean, [ot.unif(45)] * 3, start, weights=np.array(shares)
    )
    X, log = free_support_barycenter(
        [backend(x) for x in polluted], None, backend(start), weights=shares, log=True, **given
    )
    ours, pots = (np.dot(shares, [exact(costs(host(x), y)) for y in clean]) for x in (X, expected))
    assert ours == pytest.approx(pots, rel=0.03) and type(X) is type(backend(start))
    assert all(l1(mask, 1.0 * (np.arange(50) >= 45)) == 0 for mask in log["outliers"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: drift_test(x, x, n_resamples=0), "n_resamples must be a whole number"),
        (lambda x: drift_test(x[None], x), "Flatten"),
        (lambda x: free_support_barycenter([x], [None] * 2, x), "has 1 clouds and"),
        (lambda x: free_support_barycenter([x], [[1, 2]], x), r"measures_weights\[0\] has shape"),
        (lambda x: free_support_barycenter([x], None, x[:, :2]), "same number of columns"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(clouds()[0])


@pytest.mark.parametrize("distinct", [1, 3])
def test_equal_rows_of_a_start_part(distinct):
    shapes = [np.random.default_rng(k).normal(k, 1, (60, 2)) for k in range(3)]
    start = np.resize(np.arange(2.0 * distinct), (18, 2))
    pots = ot.lp.free_support_barycenter(shapes, [ot.unif(60)] * 3, start)
    ours, theirs = (
        sum(exact(costs(x, y)) for y in shapes)
        for x in (free_support_barycenter(shapes, None, start), pots)
    )
    assert ours < 1.03 * theirs
