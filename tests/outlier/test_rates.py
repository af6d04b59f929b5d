"""The detector's stated rates, on data that is awkward for it."""

import numpy as np
import pytest
from scipy.signal import lfilter

from ot_beta import BetaOTWarning
from ot_beta.outlier import BetaOTDetector

KINDS = {
    "ties": lambda g, n: g.normal(size=(n, 4)).round(),
    "counts": lambda g, n: g.poisson(1.5, (n, 5)) * 1.0,
    "flags": lambda g, n: 1.0 * (g.random((n, 8)) < 0.2),
    "mostly zero rows": lambda g, n: g.normal(size=(n, 5)) * (g.random((n, 1)) < 0.4),
    "mostly zero entries": lambda g, n: g.exponential(size=(n, 5)) * (g.random((n, 5)) < 0.2),
    "normal": lambda g, n: g.normal(size=(n, 6)),
}
REPEATS = {
    "as drawn": lambda g, X: X,
    "copies": lambda g, X: np.repeat(X, 3, axis=0),
    "drawn again": lambda g, X: g.choice(X, 3 * len(X)),
    "near copies": lambda g, X: np.repeat(X, 3, axis=0) + 1e-4 * g.normal(size=(3 * len(X), 1)),
}
CASES = [(kind, "as drawn") for kind in KINDS] + [
    ("normal", "copies"),
    ("counts", "drawn again"),
    ("normal", "near copies"),
    ("counts", "near copies"),
]


def rates(kind, repeat, size, draws):
    """The mean shares of false alarms, of false discoveries, and of the junk that is found."""
    found = []
    for g in map(np.random.default_rng, range(draws)):
        clean, batch = REPEATS[repeat](g, KINDS[kind](g, size)), KINDS[kind](g, 200)
        fitted = BetaOTDetector(random_state=0).fit(clean)
        alarms = fitted.predict(batch) == -1
        batch[:20] = 30 + 5 * g.normal(size=batch[:20].shape)
        caught = fitted.predict(batch)[:20] == -1
        flagged = fitted.set_params(false_discovery_rate=0.1).predict(batch) == -1
        found.append((alarms.mean(), flagged[20:].sum() / max(flagged.sum(), 1), caught.mean()))
    return np.mean(found, axis=0)


@pytest.mark.filterwarnings("ignore:Nothing was flagged")  # Flags have few distinct rows.
@pytest.mark.parametrize(("kind", "repeat"), CASES)
def test_both_rates_hold_and_junk_is_found(kind, repeat):
    alarms, discoveries, caught = rates(kind, repeat, 300, draws=3)
    assert alarms < 0.085 and discoveries < 0.16 and caught == 1


@pytest.mark.filterwarnings("ignore::ot_beta.BetaOTWarning")  # They are too few for the rates.
@pytest.mark.parametrize("size", [5, 40])
def test_a_tiny_set_keeps_both_rates_and_flags_gross_junk(size):
    alarms, discoveries, caught = rates("normal", "as drawn", size, draws=5)
    assert alarms < 0.085 and discoveries < 0.16 and caught == 1


@pytest.mark.filterwarnings("ignore::ot_beta.BetaOTWarning")
def test_with_one_distinct_row_only_other_rows_are_flagged():
    fitted = BetaOTDetector().fit(np.ones((25, 2)))
    assert fitted.predict([[1, 1], [1, 1], [1, 4]]).tolist() == [1, 1, -1]


def test_a_batch_that_has_moved_is_called_drift():
    clean, batch = np.random.default_rng(1).normal(size=(2, 200, 10))
    with pytest.warns(BetaOTWarning, match="drift_test"):
        BetaOTDetector().fit(clean).predict(batch + 2)


@pytest.mark.parametrize("batch", [True, False])
def test_the_rate_holds_on_overlapping_windows_of_one_series(batch):
    alarms = []
    for g in map(np.random.default_rng, range(6)):
        series = lfilter([1], [1, -0.95], g.normal(size=(2, 620)))[:, 100:]
        clean, later = np.lib.stride_tricks.sliding_window_view(series, 20, axis=1)
        alarms.append(
            np.mean(BetaOTDetector(batch=batch, random_state=0).fit(clean).predict(later) == -1)
        )
    assert 0.02 < np.mean(alarms) <= 0.08


@pytest.mark.parametrize("d", [1, 2, 8])
@pytest.mark.parametrize("in_blocks", [False, True], ids=["sorted by a column", "by class"])
def test_independent_rows_get_the_same_p_values_in_any_order(d, in_blocks):
    g, classes = np.random.default_rng(0), 6 * in_blocks * (np.arange(400) // 100)[:, None]
    clean, batch = g.normal(classes, size=(2, 400, d))
    ordered = clean if in_blocks else clean[clean[:, 0].argsort()]
    found, expected = (
        BetaOTDetector(batch=False).fit(x).p_values(batch) for x in (ordered, g.permutation(clean))
    )
    assert np.abs(found - expected).mean() < 0.01  # Of near-copies, the first one is kept.
