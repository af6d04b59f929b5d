"""A group goes only if the other side lacks it, and the one warning says what went."""

import warnings

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import shortest_path
from scipy.stats import wasserstein_distance

from ot_beta import BetaOTWarning, Reason, drift_test, solve, solve_gromov, solve_sample
from ot_beta.da import BetaTransport

from ..support.polluted import mixture
from ..support.problems import clouds, costs, digit_halves, exact

LAWS = {
    "normal": lambda g, shape: g.normal(size=shape),
    "exponential": lambda g, shape: g.exponential(size=shape),
    "Cauchy": lambda g, shape: g.standard_cauchy(shape),
    "log-normal": lambda g, shape: g.lognormal(0, 2, shape),
    "counts": lambda g, shape: g.poisson(0.7, shape),
    "mixture": lambda g, shape: mixture(g, *shape)[0],
}


def the_warning(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    (found,) = caught
    assert found.category is BetaOTWarning
    return result, str(found.message)


@settings(max_examples=120)
@given(
    law=st.sampled_from(list(LAWS)),
    shape=st.tuples(st.integers(2, 250), st.sampled_from([1, 2, 5, 30])),
    from_costs=st.booleans(),
    seed=st.integers(0, 999),
)
def test_a_sample_loses_nothing_against_its_shuffled_copy(law, shape, from_costs, seed):
    generator = np.random.default_rng(seed)
    X = LAWS[law](generator, shape)
    Y = generator.permutation(X)
    result = solve(costs(X, Y)) if from_costs else solve_sample(X, Y)
    assert result.rejected_a == result.rejected_b == 0


@pytest.mark.filterwarnings("ignore::ot_beta.BetaOTWarning")
@pytest.mark.parametrize("from_costs", [False, True])
def test_two_samples_of_a_random_mixture_lose_almost_nothing(from_costs):
    lost = []
    for seed in range(80):
        X, Y = mixture(np.random.default_rng(seed), 200, d=[1, 2, 5, 20][seed % 4])
        result = solve(costs(X, Y)) if from_costs else solve_sample(X, Y)
        lost.append(max(result.rejected_a, result.rejected_b))
    assert np.mean(lost) < 0.003 and np.mean(np.greater(lost, 0.01)) <= 0.05


@pytest.mark.filterwarnings("ignore::ot_beta.BetaOTWarning")
def test_the_drift_test_keeps_its_level_on_random_mixtures():
    samples = (mixture(np.random.default_rng(seed), 100, d=1 + seed % 3) for seed in range(100))
    found = np.array([drift_test(*x, n_resamples=9, random_state=0).pvalue for x in samples])
    assert 0.03 <= np.mean(found <= 0.1) <= 0.17


@pytest.mark.parametrize("d", [1, 2, 10])
def test_a_mode_in_unlike_weights_is_kept_and_is_drift(d):
    X, Y = np.random.default_rng(d).normal(size=(2, 200, d))
    X[:12, 0] += 20
    Y[:40, 0] += 20
    for result in solve_sample(X, Y), solve(costs(X, Y)):
        assert result.value == pytest.approx(exact(costs(X, Y)), rel=0.03)
    assert not BetaTransport().fit(Xs=X, Xt=Y).outliers_target_[:40].any()
    assert drift_test(X, Y, n_resamples=19, random_state=0).pvalue == 0.05


@pytest.mark.filterwarnings("ignore::ot_beta.BetaOTWarning")
def test_histograms_keep_their_upper_bins():
    bins = 3.0 ** np.arange(12)
    a, b = (w / w.sum() for w in (bins**-0.4, bins**-0.5))
    result = solve_sample(bins, bins, a, b, metric="euclidean")
    assert result.value == pytest.approx(wasserstein_distance(bins, bins, a, b))


@pytest.mark.parametrize(
    "graph", [nx.lollipop_graph(15, 6), nx.star_graph(30), nx.barbell_graph(9, 4)]
)
def test_a_graph_loses_no_node_against_itself(graph):
    paths = shortest_path(nx.to_numpy_array(graph))
    result = solve_gromov(paths, paths[::-1, ::-1])
    assert result.rejected_a == result.rejected_b == 0 and result.value < 1e-9


@pytest.mark.parametrize("columns", [slice(None), 1])
def test_a_code_for_missing_values_goes_from_both_sides(columns):
    X, Y = clouds(200, 200, far=0)
    X[:15, columns] = Y[:35, columns] = -999
    result, message = the_warning(lambda: solve_sample(X, Y))
    assert result.value == pytest.approx(exact(costs(X[15:], Y[35:])))
    assert "8% of a and 18% of b went without being far" in message
    assert (result.reasons_b == Reason.CODE * (np.arange(200) < 35)).all()


def test_a_compact_twentieth_that_goes_is_warned_of_and_less_is_not():
    result, message = the_warning(lambda: solve_sample(*clouds(200, 200, far=10)))
    assert result.outliers_b.sum() == 10 and "5% of b" in message and "real mode" in message
    with warnings.catch_warnings(action="error"):
        assert solve_sample(*clouds(200, 200, far=9)).outliers_b.sum() == 9


def test_a_bound_that_keeps_gross_junk_says_so():
    X, Y = clouds(200, 200, far=0)
    Y[:16] = -999
    result, message = the_warning(lambda: solve_sample(X, Y, max_contamination=0.05))
    assert result.outliers_b.sum() == 10 and "keeps gross outliers" in message
    assert result.doubt_b == pytest.approx(0.03)


def test_a_bound_of_zero_skips_the_rule(monkeypatch):
    monkeypatch.setattr("ot_beta._engine.selection.flag_automatically", None)
    X, Y = clouds()
    assert solve_sample(X, Y, max_contamination=0).value == pytest.approx(exact(costs(X, Y)))


def test_a_class_among_the_others_does_not_come_back_for_its_mutual_neighbours():
    Xs, Xt, ys, yt = digit_halves(850, seed=2)
    assert solve_sample(Xs[ys != 1], Xt, trusted="a").outliers_b[yt == 1].mean() > 0.45
