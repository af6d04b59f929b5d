"""`BetaOTDetector`, mostly on scikit-learn's digits."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from scipy.stats import false_discovery_control
from sklearn.base import clone
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import LocalOutlierFactor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from ot_beta import BetaOTWarning, calibrate_outlier_cost, iteration_budget
from ot_beta.outlier import BetaOTDetector

from ..support.printed import algorithm_1
from ..support.problems import costs, digit_halves, weights, with_noise

CLEAN, FRESH, CLEAN_LABELS, FRESH_LABELS = digit_halves(500)
BATCH, NOISY = with_noise(FRESH, 0.1)
VARIANTS = [{"rule": rule, "batch": x} for rule in ("score", "zero_mass") for x in (True, False)]
each_variant = pytest.mark.parametrize("variant", VARIANTS, ids=str)


def detector(**settings):
    return BetaOTDetector(random_state=0, **settings)


def expected_failures(estimator):
    failures = {"check_outliers_fit_predict": "fit_predict lets no point be its own reference"}
    if estimator.batch:
        failures["check_methods_subset_invariance"] = "a batch is scored jointly"
    if estimator.rule == "zero_mass":
        failures["check_outliers_train"] = "the paper's rule keeps every copy of a clean point"
    return failures


@pytest.mark.filterwarnings("ignore::ot_beta.BetaOTWarning")  # The checks fit on a few points.
@parametrize_with_checks(
    [detector(**x) for x in VARIANTS], expected_failed_checks=expected_failures
)
def test_scikit_learns_checks_pass(estimator, check):
    check(estimator)


@each_variant
def test_noise_images_are_flagged_and_most_digits_are_not(variant):
    fitted = detector(**variant).fit(CLEAN)
    flagged = fitted.predict(BATCH) == -1
    assert flagged[NOISY].all() and flagged[~NOISY].mean() < 0.2
    assert ((fitted.decision_function(BATCH) < 0) == flagged).all()


def test_a_class_that_the_clean_set_lacks_is_found_better_than_by_lof():
    clean, new = CLEAN[CLEAN_LABELS != 8], FRESH_LABELS == 8
    peers = detector(), LocalOutlierFactor(novelty=True)
    ours, lof = (roc_auc_score(new, -x.fit(clean).score_samples(FRESH)) for x in peers)
    assert ours > max(lof, 0.9)


def test_zero_mass_is_the_papers_rule():
    fitted = detector(rule="zero_mass", reg=20.0).fit(CLEAN)
    cost = calibrate_outlier_cost(CLEAN, 97.5, overlap=True, random_state=0)
    even, count = weights(500, even=True), iteration_budget(500, 500, 20.0, 1.2, cost)
    plan = algorithm_1(even, even, costs(CLEAN, BATCH), 20.0, 1.2, count)
    assert fitted.outlier_cost_ == pytest.approx(cost)
    assert ((fitted.predict(BATCH) == -1) == ~plan.any(axis=0)).all()


@pytest.mark.parametrize("batch", [True, False])
def test_false_alarms_come_at_the_rate_asked_for(batch):
    found = []
    for seed in range(12):
        clean, fresh, *_ = digit_halves(800, seed)
        found.append(detector(batch=batch).fit(clean).p_values(with_noise(fresh, 0.05)[0])[40:])
    for rate, within in ((0.01, 0.007), (0.05, 0.015)):
        assert np.mean(np.array(found) <= rate) == pytest.approx(rate, abs=within)


@pytest.mark.parametrize("rate", [0.01, 0.2])
def test_predictions_are_the_p_values_at_the_rate(rate):
    fitted = detector(false_alarm_rate=rate).fit(CLEAN)
    assert ((fitted.predict(BATCH) == -1) == (fitted.p_values(BATCH) <= rate)).all()
    assert not hasattr(detector(rule="zero_mass"), "p_values")


def test_too_few_clean_points_for_the_rate_are_warned_of():
    detector(false_alarm_rate=0.01).fit(CLEAN[:99])
    with pytest.warns(BetaOTWarning, match="needs 99"):
        fitted = detector(false_alarm_rate=0.01).fit(CLEAN[:98])
    assert (fitted.predict(BATCH) == 1).all()
    assert fitted.score_samples(BATCH)[NOISY].max() < np.median(fitted.score_samples(BATCH))


def shifted_batch(seed, junk, trusted=300, size=300, shift=2.5):
    rows = np.random.default_rng(seed).normal(size=(trusted + size, 5))
    rows[trusted : trusted + junk] += shift
    return rows[:trusted], rows[trusted:]


@pytest.mark.filterwarnings("ignore:Nothing was flagged")
@pytest.mark.parametrize("junk", [0, 30])
def test_about_the_stated_share_of_what_is_flagged_is_good(junk):
    wrong, found = [], []
    for seed in range(40):
        trusted, batch = shifted_batch(seed, junk)
        flagged = detector(false_discovery_rate=0.2, batch=False).fit(trusted).predict(batch) < 0
        wrong.append(flagged[junk:].sum() / max(flagged.sum(), 1))
        found.append(flagged[:junk].sum())
    assert np.mean(wrong) < 0.25 and np.mean(found) >= 0.9 * junk


def test_discoveries_are_those_of_benjamini_and_hochberg_or_a_few_more():
    trusted, batch = shifted_batch(0, 40, trusted=600, shift=1.5)
    fitted = detector(false_discovery_rate=0.1).fit(trusted)
    p, flagged = fitted.p_values(batch), fitted.predict(batch) < 0
    assert p.min() == 1 / 601
    assert flagged[false_discovery_control(p) <= 0.1].all()
    assert not flagged[false_discovery_control(p) > 0.14].any() and flagged.sum() > 20


def test_a_trusted_set_too_small_to_show_the_junk_is_told_a_size_that_would():
    trusted, batch = shifted_batch(0, 30, trusted=2000, size=1000, shift=30)
    with pytest.warns(BetaOTWarning, match="too few") as caught:
        assert (detector(false_discovery_rate=0.1).fit(trusted[:200]).predict(batch) == 1).all()
    size = int(str(caught[0].message).split("about ")[1].split()[0])
    flagged = detector(false_discovery_rate=0.1).fit(trusted[:size]).predict(batch) < 0
    assert size < 600 and flagged[:30].all()


def test_a_false_discovery_rate_needs_p_values_and_a_trusted_set():
    with pytest.raises(ValueError, match="needs p-values"):
        detector(false_discovery_rate=0.1, rule="zero_mass").fit(CLEAN)
    with pytest.raises(ValueError, match="needs a trusted set"):
        detector(false_discovery_rate=0.1).fit_predict(CLEAN)


def test_batches_of_any_size_behave():
    fitted = detector().fit(CLEAN[:100])
    assert fitted.predict(BATCH[:1]) == -1
    with pytest.warns(BetaOTWarning, match="drift"):
        assert (fitted.predict(BATCH[NOISY]) == -1).all()
    assert np.mean([fitted.predict(x[None]) == -1 for x in FRESH[:20]]) <= 0.2
    flagged = fitted.predict(np.concatenate([BATCH, CLEAN[100:]])) == -1
    assert flagged[:50].all() and flagged[50:].mean() < 0.12


@pytest.mark.parametrize("size", [1, 5, 25, 100])
def test_small_batches_find_near_outliers_as_well_as_points_scored_alone(size):
    clean, fresh, clean_labels, fresh_labels = digit_halves(850)
    clean, new = clean[clean_labels != 3], fresh_labels[:400] == 3
    fitted, batches = detector().fit(clean), np.split(fresh[:400], 400 // size)
    flagged = np.concatenate([fitted.predict(x) for x in batches]) == -1
    alone = detector(batch=False).fit(clean).predict(fresh[:400]) == -1
    assert flagged[new].mean() > alone[new].mean() - 0.1 > 0.5
    assert flagged[~new].mean() == pytest.approx(0.05, abs=0.025)


@pytest.mark.parametrize("rule", ["score", "zero_mass"])
@pytest.mark.parametrize("metric", ["sqeuclidean", "cosine"])
def test_without_batch_a_score_ignores_the_other_points(rule, metric):
    fitted = detector(rule=rule, batch=False, metric=metric).fit(CLEAN)
    assert fitted.score_samples(BATCH[45:55]) == pytest.approx(fitted.score_samples(BATCH)[45:55])


@each_variant
def test_fit_predict_needs_no_clean_set(variant):
    flagged = detector(percentile=80, **variant).fit_predict(with_noise(FRESH, 0.05)[0]) == -1
    assert flagged[:25].all()
    assert flagged[25:].mean() < (0.08 if variant["rule"] == "score" else 0.7)


def test_copies_of_an_outlier_do_not_hide_each_other():
    X = np.concatenate([np.repeat(BATCH[:1], 8, axis=0), FRESH])
    assert (detector().fit_predict(X)[:8] == -1).all()


@pytest.mark.parametrize("size", [25, 300])
def test_copies_in_the_clean_set_leave_the_neighbours_of_the_distinct_points(size):
    X = np.random.default_rng(0).normal(size=(size, 6))
    plain, copied = (BetaOTDetector(random_state=0).fit(x) for x in (X, np.r_[X[:1], X, X[5:9]]))
    assert copied.calibration_costs_ == pytest.approx(plain.calibration_costs_)
    known = np.isfinite(plain.calibration_costs_)
    assert (copied.calibration_neighbours_ == plain.calibration_neighbours_)[known].all()


def test_outlier_cost_flags_under_the_score_rule_too():
    far = costs(FRESH, CLEAN).min(axis=1) >= 300.5
    assert (detector(outlier_cost=300.5).fit(CLEAN).decision_function(FRESH)[far] < 0).all()
    assert far.mean() > 0.5


@each_variant
def test_every_form_of_input_gives_the_same_scores(resize, backend, variant):
    # Jitter breaks the ties between whole-number costs, which rounding would decide.
    clean, batch = (x[:150] + np.random.default_rng(0).random((150, 64)) for x in (CLEAN, BATCH))
    expected = pytest.approx(detector(**variant).fit(clean).score_samples(batch), abs=1e-6)
    assert detector(**variant).fit(backend(clean)).score_samples(backend(batch)) == expected
    fitted = detector(metric="precomputed", **variant).fit(backend(costs(clean, clean)))
    assert fitted.score_samples(backend(costs(batch, clean))) == expected
    resize(tile=2**10, single_tile=2**10)
    assert detector(metric=costs, **variant).fit(clean).score_samples(batch) == expected


def test_the_unit_of_the_data_does_not_matter():
    clean, batch = np.random.default_rng(0).normal(size=(2, 100, 5))
    scores = [detector().fit(k * clean).score_samples(k * batch) for k in (1e-6, 1e6)]
    assert scores[0] == pytest.approx(scores[1], abs=1e-6)


def test_it_works_in_a_pipeline_on_data_frames():
    clean, batch = (pd.DataFrame(x).add_prefix("pixel") for x in (CLEAN, BATCH))
    pipeline = clone(make_pipeline(StandardScaler(with_std=False), detector()))
    assert (pipeline.fit(clean).predict(batch)[NOISY] == -1).all()
    assert list(detector().fit(clean).feature_names_in_) == list(clean.columns)


@each_variant
def test_the_fitted_state_is_plain_and_pickles(variant):
    fitted = detector(**variant).fit(CLEAN)
    assert all(isinstance(x, np.ndarray | int | float | str | None) for x in vars(fitted).values())
    assert (pickle.loads(pickle.dumps(fitted)).predict(BATCH) == fitted.predict(BATCH)).all()


@pytest.mark.parametrize(
    ("settings", "X", "message"),
    [
        ({"rule": "mass"}, CLEAN, "Choose from 'score', 'zero_mass'"),
        ({"false_alarm_rate": 5}, CLEAN, "between 0 and 1"),
        ({"batch": 64}, CLEAN, "True or False"),
        ({"beta": 1}, CLEAN, "ot.sinkhorn"),
        ({"metric": "precomputed"}, CLEAN, "square matrix"),
        ({"metric": "cosine"}, np.concatenate([CLEAN, np.zeros((1, 64))]), "NaN"),
    ],
)
def test_bad_settings_and_costs_are_refused(settings, X, message):
    with pytest.raises(ValueError, match=message):
        detector(**settings).fit(X)


DISCRETE = {
    "sparse bits": lambda generator: generator.random((1200, 30)) < 0.03,
    "bits": lambda generator: generator.random((1200, 8)) < 0.5,
    "counts": lambda generator: generator.poisson(1, (1200, 3)),
    "half zeros": lambda generator: (
        generator.normal(size=(1200, 5)) * (generator.random((1200, 1)) < 0.4)
    ),
}


@pytest.mark.parametrize("kind", DISCRETE)
@pytest.mark.parametrize("batch", [True, False])
def test_the_false_alarm_rate_holds_on_tied_data(kind, batch):
    clean, fresh = np.split(1.0 * DISCRETE[kind](np.random.default_rng(0)), 2)
    assert np.mean(detector(batch=batch).fit(clean).predict(fresh) == -1) < 0.08
    assert np.mean(detector(batch=batch).fit_predict(clean) == -1) < 0.08


@pytest.mark.parametrize("kind", ["sparse bits", "bits", "counts"])
def test_the_papers_rule_holds_on_tied_data_or_says_so_at_fit(kind):
    clean, fresh = np.split(1.0 * DISCRETE[kind](np.random.default_rng(0)), 2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fitted = detector(rule="zero_mass").fit(clean)
    flagged = np.mean(fitted.predict(fresh) == -1)
    assert flagged < 0.1 or "On such discrete data" in str(caught[0].message)


@each_variant
def test_sparse_rows_get_the_scores_of_dense_ones(variant):
    clean, batch = (x[:150] * np.random.default_rng(0).random((150, 64)) for x in (CLEAN, BATCH))
    expected = pytest.approx(detector(**variant).fit(clean).score_samples(batch), abs=1e-6)
    assert detector(**variant).fit(csr_array(clean)).score_samples(csr_array(batch)) == expected


@pytest.mark.filterwarnings("ignore:.*too few", "error::RuntimeWarning")
def test_three_points_leak_no_warning_from_numpy():
    assert BetaOTDetector().fit_predict([[0.0], [1.0], [2.0]])[1] == 1
