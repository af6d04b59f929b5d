"""`BetaOTMappingAdapter` in SKADA's own pipelines and cross-validation."""

import numpy as np
import pytest
from skada import OTMappingAdapter, make_da_pipeline
from skada.metrics import PredictionEntropyScorer, SupervisedScorer
from skada.model_selection import SourceTargetShuffleSplit
from sklearn import config_context
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import StandardScaler

from ot_beta.skada import BetaOTMappingAdapter


@pytest.fixture(autouse=True)
def _routing():
    with config_context(enable_metadata_routing=True):
        yield


def domains(junk, classes=False):
    """The rows, the masked labels and the domains, and the target's clean rows and labels."""
    generator = np.random.default_rng(0)
    (source, target), w = generator.normal(size=(2, 200, 3)), np.array([1.0, -2.0, 0.5])
    ys, yt = ((x @ w > 0).astype(int) if classes else x @ w for x in (source, target))
    target = target + 3
    for name, rows in ("source", source), ("target", target):
        if name in junk:
            rows[:15] = generator.normal(0, 40, (15, 3))
    masked = np.r_[ys, np.full(200, -1 if classes else np.nan)]
    return np.r_[source, target], masked, np.repeat([1, -2], 200), target[15:], yt[15:]


def weighted(model):
    return model.set_fit_request(sample_weight=True)


@pytest.mark.parametrize("junk", ["", "source", "target", "source and target"])
@pytest.mark.parametrize("model", [Ridge, LogisticRegression, KNeighborsClassifier])
def test_a_pipeline_adapts_whatever_side_has_junk(junk, model):
    X, y, domain, target, truth = domains(junk, classes=model is not Ridge)
    final = model() if model is KNeighborsClassifier else weighted(model())
    pipeline = make_da_pipeline(BetaOTMappingAdapter(), final).fit(X, y, sample_domain=domain)
    assert pipeline.score(target, truth) > 0.85


def test_skadas_own_adapter_fails_on_that_junk():
    X, y, domain, target, truth = domains("target")
    plain = make_da_pipeline(OTMappingAdapter(), Ridge()).fit(X, y, sample_domain=domain)
    assert plain.score(target, truth) < 0.5


def test_target_rows_stay_and_rejected_source_rows_lose_their_weight():
    X, y, domain, *_ = domains("source")
    order, given = np.random.default_rng(0).permutation(400), np.linspace(1, 2, 400)
    moved, handed = BetaOTMappingAdapter().fit_transform(
        X[order], y[order], sample_domain=domain[order], sample_weight=given
    )
    assert (moved[order >= 200] == X[order][order >= 200]).all()
    assert (handed["sample_weight"] == given * (order >= 15)).all()


def test_a_pipelines_own_weights_reach_the_model():
    X, y, domain, target, truth = domains("source")
    y[100:200] *= -1
    given = 1.0 * (np.arange(400) < 100)
    pipeline = make_da_pipeline(BetaOTMappingAdapter(), weighted(Ridge()))
    assert pipeline.fit(X, y, sample_domain=domain, sample_weight=given).score(target, truth) > 0.85


def test_it_is_cross_validated_for_regression():
    X, y, domain, _, truth = domains("source")
    rows = np.r_[:200, 215:400]
    scores = cross_validate(
        make_da_pipeline(BetaOTMappingAdapter(), weighted(Ridge())),
        X[rows],
        y[rows],
        params={"sample_domain": domain[rows], "target_labels": np.r_[y[:200], truth]},
        cv=SourceTargetShuffleSplit(3, test_size=0.3, random_state=0),
        scoring=SupervisedScorer(),
        error_score="raise",
    )
    assert scores["test_score"].min() > 0.85


def test_its_settings_are_searched_for_classes():
    X, y, domain, target, truth = domains("source", classes=True)
    scaler = StandardScaler().set_fit_request(sample_weight=True)
    search = GridSearchCV(
        make_da_pipeline(BetaOTMappingAdapter(), scaler, weighted(LogisticRegression())),
        {"betaotmappingadapter__metric": ["sqeuclidean", "cityblock"]},
        cv=SourceTargetShuffleSplit(2, test_size=0.3, random_state=0),
        scoring=PredictionEntropyScorer(),
        error_score="raise",
    ).fit(X, y, sample_domain=domain)
    assert np.ptp(search.cv_results_["mean_test_score"]) > 0
    assert np.mean(search.predict(target) == truth) > 0.85


def test_target_rows_of_no_weight_draw_nothing():
    X, domain = np.array([[0.0], [1], [2], [3], [6], [7]]), np.array([1, 1, -1, -1, -1, -1])
    given = {"sample_domain": domain, "sample_weight": [1, 1, 1, 1, 0, 0]}
    assert BetaOTMappingAdapter().fit_transform(X, **given)[0][:2, 0] == pytest.approx([2, 3])


def test_a_last_step_must_say_whether_it_wants_weights_unless_none_are_returned():
    X, y, domain, target, truth = domains("")
    with pytest.raises(Exception, match="set_fit_request"):
        make_da_pipeline(BetaOTMappingAdapter(), Ridge()).fit(X, y, sample_domain=domain)
    pipeline = make_da_pipeline(BetaOTMappingAdapter(reweight=False), Ridge())
    assert pipeline.fit(X, y, sample_domain=domain).score(target, truth) > 0.85


def test_a_cached_pipeline_keeps_the_weights(tmp_path):
    X, y, domain, target, truth = domains("source")
    y[:15] = 1e3
    pipeline = make_da_pipeline(BetaOTMappingAdapter(), weighted(Ridge()), memory=str(tmp_path))
    assert pipeline.fit(X, y, sample_domain=domain).score(target, truth) > 0.85


def test_under_soft_marginals_a_row_weighs_as_the_mass_that_it_sent():
    X = np.repeat([[0.0], [5], [0], [5]], [30, 10, 10, 30], axis=0)
    X += np.random.default_rng(0).normal(0, 0.3, X.shape)
    adapter = BetaOTMappingAdapter(unbalanced=1.0)
    found = adapter.fit_transform(X, sample_domain=np.repeat([1, -1], 40))[1]["sample_weight"]
    # With no mass across, each class gets the geometric mean of its two shares.
    assert [found[:30].sum(), found[30:40].sum()] == pytest.approx([20, 20], rel=0.1)
    assert (found[40:] == 1).all()


def test_weights_can_go_to_the_last_step_alone():
    X, y, domain, target, truth = domains("")
    y[:50], weights = 1e3, np.r_[np.zeros(50), np.ones(350)]
    adapter = BetaOTMappingAdapter(reweight=False).set_fit_request(sample_weight=False)
    pipeline = make_da_pipeline(adapter, weighted(Ridge()))
    pipeline.fit(X, y, sample_domain=domain, sample_weight=weights)
    assert pipeline[0].get_estimator().ot_transport_.coupling_[:50].sum() == pytest.approx(0.25)
    assert pipeline.score(target, truth) > 0.85
