"""The advice of each error and warning, followed on the input that raised it, gives a result."""

import re
import warnings
from functools import partial

import numpy as np
import ot
import pytest
from scipy.sparse import csr_array

import ot_beta
from ot_beta import BetaOTWarning, beta_ot, solve, solve_sample
from ot_beta.da import BetaTransport
from ot_beta.outlier import BetaOTDetector

from ..support.problems import clouds, costs

X, Y = clouds(far=0)
M, DIRTY, inf = costs(X, Y), costs(*clouds(60, 60, far=12)), np.inf
GRID = costs(*[np.arange(100.0)[:, None] / 99] * 2)
BUMPS = ot.datasets.make_1D_gauss(100, 20, 5), ot.datasets.make_1D_gauss(100, 60, 10)
BLOCKS = np.where((np.arange(30) < 15)[:, None] == (np.arange(40) < 30), M, inf)
BARRED = np.r_[np.full((3, 40), inf), M[3:]]
ONES, NO_ROWS = (np.ones(30), np.ones(40)), 1.0 * (np.arange(30) >= 3)
UNIFORM, REFIT = {"a": ot.unif(30), "b": ot.unif(40)}, {"method": "refit", "numItermax": None}
FLAT, FLAGS = np.c_[X, X[:, 0]], np.random.default_rng(0).binomial(1, 0.5, (600, 8)) * 1.0


def early(M, a=None, b=None, **given):
    return partial(beta_ot, a, b, M, **given)


def labelled(ys, yt):
    return partial(BetaTransport().fit, Xs=X, Xt=X, ys=ys, yt=yt)


def detector(rows, **given):
    return partial(lambda rows, **given: BetaOTDetector(**given).fit(rows), rows=rows, **given)


def standard_error(**given):
    return solve(M, **given).standard_error


# The words of a message, a call that raises it, and the keywords that each part of it advises.
CASES = [
    ("times the mass", early(GRID, *BUMPS, reg=1e-3, numItermax=50), [REFIT, {"numItermax": 500}]),
    (
        "marginals are far",
        early(GRID, *BUMPS, reg=1e-4, numItermax=50),
        [REFIT, {"numItermax": 4000}],
    ),
    ("of the mass was moved", early(M + 500, reg=2, numItermax=10), [REFIT, {"numItermax": 200}]),
    ("Raise outlier_cost", early(M, outlier_cost=0.5, method="early_stop"), [{"outlier_cost": 50}]),
    (
        "ran long enough",
        early(DIRTY, reg=50, numItermax=99),
        [
            {"method": "refit", "trusted": "a"},
            {"numItermax": None, "method": "early_stop", "reg": 5},
        ],
    ),
    ("or leave reg out", early(M, reg=99, outlier_cost=30), [{"reg": None}]),
    (
        "max_iter was reached",
        partial(solve, M, reg=0.1, max_iter=2),
        [{"max_iter": 200}, {"tol": 2}],
    ),
    ("rounding stopped it", partial(solve, M, reg=0.1, tol=1e-17), [{"tol": 1e-6}]),
    ("a finite unbalanced", partial(solve, BLOCKS, reg=1), [{"unbalanced": 1}]),
    ("leave mass behind", partial(solve, BLOCKS), [{"method": "partial", "outlier_cost": 50}]),
    (
        "Next to no mass",
        partial(solve, M + 3000, unbalanced=1),
        [{"unbalanced": "auto"}, {"unbalanced": 1e3}],
    ),
    (
        "A compact group",
        partial(solve, DIRTY),
        [{"max_contamination": 0}, {"trusted": "a"}, {"max_contamination": 0.3}],
    ),
    (
        "keeps gross outliers",
        partial(solve, DIRTY, max_contamination=0.1),
        [{"max_contamination": 0.2}],
    ),
    ("the weight 0", partial(solve, BARRED), [{"a": NO_ROWS}]),
    (
        "must place every point",
        partial(solve, BARRED, method="converged"),
        [{"a": NO_ROWS}, {"method": "refit", "trusted": "b"}],
    ),
    (
        "Every point was rejected|must be above",
        partial(solve, M + 9, outlier_cost=5),
        [{"outlier_cost": 90}, {"outlier_cost": None}],
    ),
    (
        "sum, or use.*, or unbalanced",
        partial(solve, M, a=ONES[0], b=ONES[1]),
        [UNIFORM, {"method": "partial", "outlier_cost": 9}, {"unbalanced": 1}],
    ),
    (
        "sum, or use.*outlier_cost.$",
        partial(beta_ot, M=M, a=ONES[0], b=ONES[1]),
        [UNIFORM, {"method": "partial", "outlier_cost": 9}],
    ),
    ("by its sum.$", partial(ot_beta.solve_gromov_sample, X, Y, a=ONES[0], b=ONES[1]), [UNIFORM]),
    (
        "a finite penalty",
        partial(solve, M, b=0 * ONES[1], unbalanced=(inf, 1)),
        [{"unbalanced": 1}],
    ),
    ("no exact solver", partial(solve, M, reg=0, unbalanced=1), [{"reg": None}]),
    (
        "two ways",
        partial(solve, M, unbalanced=1, contamination=0.1),
        [{"contamination": None, "outlier_cost": 90}],
    ),
    (
        "linear penalty",
        partial(solve, M, unbalanced_type="TV"),
        [{"unbalanced_type": "KL", "method": "partial", "outlier_cost": 9}],
    ),
    ("goes by cost", early(M, numItermax=99, contamination=0.1), [{"method": "refit"}]),
    ("every trusted point", early(M, numItermax=99, trusted="a"), [{"method": "refit"}]),
    (
        "cannot honour",
        partial(solve, M, method="converged", outlier_cost=90),
        [{"method": "refit"}],
    ),
    (
        "needs either",
        partial(solve, M, method="partial"),
        [{"method": "refit"}, {"contamination": 0.1}],
    ),
    (
        "in its place",
        partial(solve, M, method="partial", outlier_cost=90, trusted="a"),
        [{"method": "refit"}, {"outlier_cost": None, "contamination": 0.1}],
    ),
    ("slowly", partial(solve, M, beta=3), [{"beta": 1.5}]),
    ("Leave p out", partial(solve_sample, X, Y, p=3), [{"p": 2}, {"metric": "minkowski"}]),
    ("toarray", partial(solve_sample, X_a=csr_array(X), X_b=Y, metric="cityblock"), [{"X_a": X}]),
    (
        "can be inverted",
        partial(solve_sample, FLAT, FLAT, metric="mahalanobis"),
        [{"metric": "seuclidean"}],
    ),
    (
        "or give them the weight 0",
        partial(solve_sample, np.r_[np.full((3, 3), np.nan), X[3:]], Y),
        [{"a": NO_ROWS}],
    ),
    ("Solve again with", partial(standard_error, unbalanced="auto"), [{"unbalanced": 0.6}]),
    ("The refit has one", partial(standard_error, method="early_stop"), [{"method": "refit"}]),
    (
        "regression target",
        labelled(X[:, 0], X[:, 1]),
        [{"yt": None}, {"ys": X[:, 0].round() % 2, "yt": X[:, 1].round() % 2}],
    ),
    (
        "write NaN",
        labelled(*[np.sign(X[:, 0])] * 2),
        [{"ys": np.sign(X[:, 0]) + 1, "yt": np.sign(X[:, 0]) + 1}],
    ),
    (
        "discrete data",
        detector(FLAGS, rule="zero_mass", random_state=0),
        [{"rule": "score"}, {"outlier_cost": 2}],
    ),
    ("which needs 99", detector(X, false_alarm_rate=0.01), [{"rows": clouds(99)[0]}]),
    (
        "needs p-values",
        detector(X, rule="zero_mass", false_discovery_rate=0.1),
        [{"rule": "score"}],
    ),
    (
        "drop the duplicates",
        partial(ot_beta.calibrate_outlier_cost, X=np.tile(X, (20, 1))),
        [{"X": X}],
    ),
]


@pytest.mark.parametrize(("words", "call", "advice"), CASES, ids=[x[0] for x in CASES])
def test_the_advice_works(words, call, advice):
    with warnings.catch_warnings():
        warnings.simplefilter("error", BetaOTWarning)
        with pytest.raises((BetaOTWarning, TypeError, ValueError), match=words) as raised:
            call()
        assert not re.search("float64", str(raised.value))  # These all are in float64.
        for keywords in advice:
            call(**keywords)
