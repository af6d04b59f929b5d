"""`compare` ranks flawed models behind a perfect one, and says how sure it is."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from ot_beta import BetaOTWarning, compare

from ..support.problems import costs, exact, host

CENTRES = 8 * np.eye(12)[:4]


def draw(generator, n, classes=4):
    return generator.normal(CENTRES[generator.integers(classes, size=n)])


def with_junk(generator, X, count):
    return np.r_[generator.normal(0, 40, (count, 12)), X[count:]]


def test_each_flaw_counts_against_a_model_though_the_reference_has_junk():
    g = np.random.default_rng(0)
    models = {
        "perfect": draw(g, 900),
        "lacks a class": draw(g, 400, classes=3),
        "shrunk": 0.6 * draw(g, 400),
        "noisy": g.normal(draw(g, 400), 1.5),
        "repeats": g.choice(draw(g, 20), 400),
        "garbage": with_junk(g, draw(g, 400), 20),
    }
    result = compare(with_junk(g, draw(g, 421), 20), models, random_state=0)
    assert np.flatnonzero(result.outliers_reference).tolist() == list(range(20))
    assert (
        result.names == list(models) and result.n_samples == 400 and not np.any(result.outliers[5])
    )
    assert (result.pvalues[0, 1:] < 0.05).all() and (result.pvalues[1:, 0] > 0.95).all()
    assert abs(result.values[0]) < 2 * result.standard_errors[0]
    assert repr(pickle.loads(pickle.dumps(result))).splitlines()[2].split()[0] == "perfect"


def test_two_perfect_models_of_unlike_sizes_are_seldom_told_apart():
    g, alarms = np.random.default_rng(0), []
    for _ in range(40):
        reference, *models = (g.normal(size=(n, 6)) for n in (100, 60, 300))
        alarms.append(
            compare(reference, models, random_state=g, max_contamination=0).pvalues[0, 1] < 0.05
        )
    assert np.mean(alarms) <= 0.05


def test_a_shift_gives_about_its_square():
    X, Y = np.random.default_rng(0).normal(size=(2, 400, 2))
    result = compare(X, [Y + 2], max_contamination=0, random_state=0)
    assert result.values[0] == pytest.approx(exact(costs(X, Y + 2)), rel=0.03)
    assert result.standard_errors[0] == pytest.approx(np.sqrt(2 * 32 / 400), rel=0.25)


@pytest.mark.parametrize("trusted", ["candidates", None])
def test_a_class_that_every_candidate_lacks_is_warned_of(trusted):
    g = np.random.default_rng(0)
    reference, models = np.r_[draw(g, 270, 3), draw(g, 30, 1) - 25], [draw(g, 300, 3) for _ in "ab"]
    with pytest.warns(BetaOTWarning, match="compact group of 10%"):
        cleaned = compare(reference, models, trusted=trusted, random_state=0)
    kept = compare(reference, models, trusted="reference", random_state=0)
    assert kept.values.min() > 100 > cleaned.values.max()


@pytest.mark.parametrize("trusted", ["reference", None])
def test_a_candidates_garbage_goes_if_it_is_not_trusted(trusted):
    g = np.random.default_rng(0)
    result = compare(draw(g, 200), [with_junk(g, draw(g, 200), 8)], trusted=trusted)
    assert result.outliers[0].sum() == 8 and result.values[0] < 20


@pytest.mark.parametrize("metric", ["cosine", "seuclidean"])
def test_any_form_of_points_gives_the_same_values(backend, metric):
    X, Y = np.random.default_rng(0).normal(size=(2, 60, 3))
    expected = compare(X, [Y], metric, random_state=0).values
    frames = (pd.DataFrame(z, columns=list("abc")) for z in (X, Y))
    forms = [(backend(X), backend(Y)), (next(frames), next(frames)[list("cab")])]
    for x, y in forms + [(csr_array(X), Y)] * (metric == "cosine"):
        assert host(compare(x, [y], metric, random_state=0).values) == pytest.approx(expected)


def test_large_samples_share_one_reg_and_show_progress(monkeypatch, capsys):
    monkeypatch.setattr("ot_beta._engine.routes.FASTEST_EXACT", 0)
    reference, *models = np.random.default_rng(0).normal(size=(3, 200, 5))
    result = compare(reference, models, random_state=0, verbose=True)
    assert (
        np.abs(result.values) < 2 * result.standard_errors
    ).all() and "2/2" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("models", "given", "words"),
    [
        ({"few": np.ones((7, 2))}, {}, r"candidates\['few'\] has only 7 points"),
        (np.ones((30, 2)), {}, "Put a single sample in a list"),
        ([], {}, "at least one"),
        ([np.ones((30, 3))], {}, "same number of columns"),
        ([np.full((30, 2), np.nan)], {}, r"candidates\[0\] has NaN"),
        ([np.ones((30, 2, 2))], {}, "Flatten"),
        ([np.ones((30, 2))], {"trusted": "a"}, "Unknown trusted"),
    ],
)
def test_misuse_is_explained(models, given, words):
    with pytest.raises((TypeError, ValueError), match=words):
        compare(np.ones((30, 2)), models, **given)
