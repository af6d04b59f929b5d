"""The estimator: its checks, its calibration and its two rules."""

import math
from functools import partial
from itertools import permutations
from typing import Any, Self

import numpy as np

from .._api.calibrate import halves
from .._api.inputs import check_metric
from .._api.settings import check_choice, check_number, check_percentile, check_settings
from .._api.tables import check_container, read_table, with_columns
from .._api.validate import check_points
from .._backend.conversion import to_host
from .._backend.dispatch import is_numpy, is_scipy_sparse
from .._backend.ops import ignore_fp_errors
from .._backend.random import random_generator
from .._engine import least_costs
from .._engine.errors import needs_extra, warn
from .._engine.settings import Settings
from .._geometry.base import COLUMNS, ROWS
from .._geometry.clouds import SPARSE_METRICS, PointCloud, sparse_cloud
from .._geometry.dense import DenseCost
from .._geometry.from_points import fitted_metric
from .._geometry.full import FullGeometry
from .._geometry.metrics import ANGULAR, EUCLIDEAN, MetricLike
from .._geometry.passes import Neighbours
from .._geometry.screened import ScreenedCloud
from .._rejection.far import far_multiple
from . import _scores as scores
from ._copies import distinct_points, sampled_costs
from ._discoveries import discovery_level, rows_for
from ._margins import calibrated_cost, mass_margins, negative_at, own_margins
from ._order import apart_in_time, dependent_lag
from ._scores import lists_of, nearest_columns

with needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, OutlierMixin
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.validation import check_array, check_is_fitted


_FOLDS = 20  # A twentieth of the clean set is held out at a time.
_FEWEST_MOVED = 20  # A smaller batch may well be mostly outliers.


class BetaOTDetector(OutlierMixin, BaseEstimator):
    """Flag the points of a batch that a clean set cannot cheaply supply with mass.

    No m × n array is held. Work is done on the host in float64, and results are NumPy arrays.
    SciPy sparse matrices are not made dense, and take the Euclidean and cosine metrics.

    Parameters
    ----------
    rule : {"score", "zero_mass"}, default "score"
        ``"score"`` ranks each point's potential among those of clean points. ``"zero_mass"`` is
        the paper's rule: a point is an outlier if an early stop leaves its column empty.
    false_alarm_rate : float, default 0.05
        For ``"score"``, the share of good points that may be flagged. It needs at least
        ``1 / false_alarm_rate - 1`` distinct clean points. With fewer, `fit` warns and only gross
        outliers are flagged.
    false_discovery_rate : float, optional
        For ``"score"``, the share of the flagged points that may be good, on average. It replaces
        `false_alarm_rate`. A point's label then depends on the rest of its batch.
    percentile : float, default 97.5
        For ``"zero_mass"``, the percentile at which `outlier_cost` is calibrated, with
        ``overlap=True`` as in the paper.
    batch : bool, default True
        Score a batch jointly, which finds more. If False, a point's label does not depend on the
        other points; ``"zero_mass"`` then flags just those with no cost under `outlier_cost`.
    beta : float, default 1.2
        The exponent, as in :func:`ot_beta.beta_ot`.
    reg : float, optional
        The regularization, by default automatic. For ``"score"`` it is in units of log cost.
    outlier_cost : float, optional
        A point whose every cost to the clean set is at least this is flagged, under either rule.
    metric : str or callable, default "sqeuclidean"
        As in :func:`ot_beta.solve_sample`, or "precomputed". Then `fit` takes the square matrix of
        costs within the clean set, and the other methods a row of costs to it for each point.
    random_state : int or numpy.random.Generator, optional
        The seed of the choice of calibration points.

    Attributes
    ----------
    offset_ : float
        Always 0, since `score_samples` is measured from the batch's threshold.
    outlier_cost_ : float
        The given or calibrated `outlier_cost`, or inf.
    clean_indices_ : ndarray of int
        The rows of the fitted data that are trusted: all of them, except after `fit_predict`.
    fit_scores_ : ndarray
        Only after `fit_predict`: the score of each point, negative for the outliers.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        Their names, if a table with names of text was fitted.
    columns_ : list or None
        Their names, of any type. The columns of later tables are matched to them by name.
    clean_ : array, sparse matrix or None
        The trusted points, or None for precomputed costs.
    lowest_cost_, unit_cost_, local_scales_ : float, float and ndarray
        For ``"score"``: the origin and unit of costs, and the spacing round each clean point.
    scale_power_ : float
        For ``"score"``: the power of that spacing by which a point's costs are divided.
    distinct_indices_, copy_counts_ : ndarray
        For ``"score"``: the clean points that stand for their copies and near-copies, and for how
        many. The other arrays of that rule go by these points alone.
    calibration_indices_, calibration_folds_ : ndarray
        For ``"score"``: the clean points that p-values are ranks among, and the fold of each.
    calibration_neighbours_, calibration_costs_ : ndarray
        For ``"score"``: the nearest other clean points of each of those, and their costs.

    Examples
    --------
    >>> import numpy as np
    >>> from ot_beta.outlier import BetaOTDetector
    >>> clean = np.random.default_rng(0).normal(size=(200, 2))
    >>> detector = BetaOTDetector(false_alarm_rate=0.01, random_state=0).fit(clean)
    >>> detector.predict([[0.1, -0.2], [8.0, 9.0]])
    array([ 1, -1])
    """

    # Pickles from before these existed find them here.
    false_discovery_rate: float | None = None
    columns_: list[Any] | None = None
    scale_power_: float = 0.25
    distinct_indices_: np.ndarray | None = None
    copy_counts_: np.ndarray | None = None

    def __init__(
        self,
        *,
        rule: str = "score",
        false_alarm_rate: float = 0.05,
        false_discovery_rate: float | None = None,
        percentile: float = 97.5,
        batch: bool = True,
        beta: float = 1.2,
        reg: float | None = None,
        outlier_cost: float | None = None,
        metric: MetricLike = "sqeuclidean",
        random_state: Any = None,
    ) -> None:
        self.rule = rule
        self.false_alarm_rate = false_alarm_rate
        self.false_discovery_rate = false_discovery_rate
        self.percentile = percentile
        self.batch = batch
        self.beta = beta
        self.reg = reg
        self.outlier_cost = outlier_cost
        self.metric = metric
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the clean points `X`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n, d)
            The points.
        y : None
            Ignored.

        Returns
        -------
        BetaOTDetector
            The detector itself.
        """
        X = self._check(X, fitting=True)
        return self._fit(X, np.arange(X.shape[0]))

    def predict(self, X: Any) -> np.ndarray:
        """+1 for each inlier of `X`, and −1 for each outlier.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n, d)
            The points.

        Returns
        -------
        ndarray of shape (n,)
            The labels.
        """
        labels = _labels(self.decision_function(X))
        share = np.mean(labels < 0)
        if len(labels) >= _FEWEST_MOVED and share > (1 + self.false_alarm_rate) / 2:
            warn(
                f"{share:.0%} of the batch is flagged, which looks like drift. The error rates "
                f"then do not hold. Find what has moved with ot_beta.drift_test, and "
                f"fit on newer clean points."
            )
        return labels

    def score_samples(self, X: Any) -> np.ndarray:
        """How normal each point of `X` is, measured from the threshold: higher is more so.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n, d)
            The points.

        Returns
        -------
        ndarray of shape (n,)
            The scores.
        """
        return self._margins(self._check(X))

    def decision_function(self, X: Any) -> np.ndarray:
        """`score_samples` less `offset_`, which is negative for the outliers of `X`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n, d)
            The points.

        Returns
        -------
        ndarray of shape (n,)
            The scores.
        """
        return self.score_samples(X) - self.offset_

    @available_if(lambda self: self._check_has_p_values())
    def p_values(self, X: Any) -> np.ndarray:
        """For each point of `X`, the share of clean points that look at least as odd.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n, d)
            The points.

        Returns
        -------
        ndarray of shape (n,)
            The p-values.
        """
        return scores.p_values(*self._potentials(self._neighbours(self._check(X))))

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """The labels of `X` where there is no clean set. No point is its own reference.

        ``"score"`` flags the gross outliers and `false_alarm_rate` of the rest, and is left
        fitted on the others. ``"zero_mass"`` judges each random half against the other. The
        scores are kept in `fit_scores_`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n, d)
            The points.
        y : None
            Ignored.

        Returns
        -------
        ndarray of shape (n,)
            +1 for each inlier, and −1 for each outlier.
        """
        if self.false_discovery_rate is not None:
            raise ValueError(
                "false_discovery_rate needs a trusted set. Call fit on one and then predict, or "
                "leave it out."
            )
        X = self._check(X, fitting=True)
        everyone = np.arange(X.shape[0])
        if self.rule == "score":
            self._trust(X, everyone)
            margins = own_margins(
                self._costs(X), self._settings(self.outlier_cost), self.false_alarm_rate
            )
            self._fit(X, everyone[margins >= 0] if (margins >= 0).sum() > 1 else everyone)
        else:
            geom, margins = self._fit(X, everyone)._costs(X, transposed=True), np.empty(X.shape[0])
            for judged, clean in permutations(halves(X.shape[0], False, self.random_state)):
                across = geom.subset(clean, ROWS).subset(judged, COLUMNS)
                margins[judged] = self._mass_margins(across)
        self.fit_scores_ = margins
        return _labels(margins)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.metric == "precomputed"
        tags.input_tags.sparse = self.metric in SPARSE_METRICS
        return tags

    def _check_has_p_values(self) -> bool:
        if self.rule == "zero_mass":
            raise AttributeError('rule="zero_mass" has no p-values. Use rule="score".')
        return True

    def _check(self, X: Any, fitting: bool = False) -> np.ndarray:
        precomputed = self.metric == "precomputed"
        if not fitting:
            check_is_fitted(self, "offset_")
        if isinstance(X, np.ma.MaskedArray):
            raise TypeError(
                "X must be a dense array, not a MaskedArray. Fill in the masked values."
            )
        check_container("X", X)
        if (table := read_table("X", X)) is not None:
            X = with_columns("X", table, None if fitting else self._columns()).numbers
        if fitting:
            self._name_columns(None if table is None or precomputed else table.names)
        if is_numpy(X) and X.dtype.kind in "mM":  # scikit-learn would read their ticks.
            raise TypeError(
                f"X holds dates or durations ({X.dtype}). Encode them as numbers first."
            )
        if len(getattr(X, "shape", ())) > 2:
            check_points(None, X=X)  # It says what to do with images.
        X = check_array(
            X if is_numpy(X) else to_host(X),
            estimator=self,
            input_name="X",
            accept_sparse=False if precomputed else "csr",
            dtype=[np.float64, np.float32] if precomputed else np.float64,
            copy=fitting and not precomputed,
            ensure_all_finite=not precomputed,
            ensure_min_samples=2 if fitting else 1,
        )
        if fitting:
            self.n_features_in_ = X.shape[1]
        elif X.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {X.shape[1]} features, but BetaOTDetector is expecting "
                f"{self.n_features_in_} features as input."
            )
        if precomputed and fitting and X.shape[0] != X.shape[1]:
            raise ValueError(
                f'With metric="precomputed", X must be the square matrix of costs within the clean '
                f"set. Its shape is {X.shape}."
            )
        check_choice("rule", self.rule, ("score", "zero_mass"))
        if self.batch not in (True, False):
            raise ValueError(f"batch must be True or False, not {self.batch!r}.")
        if not 0 < check_number("false_alarm_rate", self.false_alarm_rate) < 1:
            raise ValueError(
                f"false_alarm_rate must be between 0 and 1, not {self.false_alarm_rate}."
            )
        if (rate := self.false_discovery_rate) is not None:
            if not 0 < check_number("false_discovery_rate", rate) < 1:
                raise ValueError(f"false_discovery_rate must be between 0 and 1, not {rate}.")
            if self.rule != "score":
                raise ValueError('false_discovery_rate needs p-values. Use rule="score".')
        check_percentile(self.percentile)
        self._settings(self.outlier_cost, warns=fitting)
        return X

    def _name_columns(self, names: list[Any] | None) -> None:
        """scikit-learn's attribute holds text alone."""
        self.columns_ = names
        self.__dict__.pop("feature_names_in_", None)
        if names and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, object)

    def _columns(self) -> list[Any] | None:
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else self.columns_

    def _settings(self, outlier_cost: float | None, warns: bool = False) -> Settings:
        return check_settings(
            method="early_stop",
            beta=self.beta,
            reg=self.reg,
            outlier_cost=outlier_cost,
            warns=warns,
        )

    def _trust(self, X: np.ndarray, trusted: np.ndarray) -> None:
        self.clean_indices_ = trusted
        everything = len(trusted) == X.shape[0]
        self.clean_ = None if self.metric == "precomputed" else X if everything else X[trusted]

    @ignore_fp_errors()
    def _fit(self, X: np.ndarray, trusted: np.ndarray) -> Self:
        self._trust(X, trusted)
        self.outlier_cost_ = math.inf if self.outlier_cost is None else float(self.outlier_cost)
        within = self._costs(X).subset(trusted, ROWS)
        if self.rule == "score":
            self._calibrate(within)
        elif self.outlier_cost is None:
            first, second = halves(X.shape[0], True, self.random_state)
            across = within.subset(first, ROWS).subset(second, COLUMNS)
            self.outlier_cost_ = calibrated_cost(least_costs(across)[ROWS], self.percentile)
        self.offset_ = 0.0
        return self

    def _calibrate(self, within: FullGeometry) -> None:
        self.distinct_indices_, self.copy_counts_, own = distinct_points(within)
        n = len(own.costs)
        name = "false_alarm_rate" if self.false_discovery_rate is None else "false_discovery_rate"
        rate = getattr(self, name)
        if n < (needed := rows_for(rate)):
            warn(
                f"{n} distinct clean points are too few for {name}={rate:g}, which needs {needed}. "
                f"So predict will flag only gross outliers."
            )
            gross = far_multiple(n) * sampled_costs(within).max()
            self.outlier_cost_ = min(self.outlier_cost_, gross)
        scales = scores.learn_scales(own)
        self.lowest_cost_, self.unit_cost_, self.local_scales_, self.scale_power_, _ = scales
        order, count = random_generator(self.random_state).permutation(n), min(_FOLDS, n)
        if lag := dependent_lag(own, self.clean_):
            distinct = self.distinct_indices_
            own = apart_in_time(within.subset(distinct, ROWS).subset(distinct, COLUMNS), lag)
            # Rows that follow each other in a batch raise each other's potential. So must a fold's.
            order, count = np.arange(n), min(count, n // (2 * lag))
        folds = np.array_split(order, count if self.batch else 1)
        self.calibration_indices_ = np.concatenate(folds)
        self.calibration_folds_ = np.repeat(np.arange(len(folds)), list(map(len, folds)))
        self.calibration_neighbours_, self.calibration_costs_ = lists_of(
            own, self.calibration_indices_
        )

    @ignore_fp_errors()
    def _costs(self, X: np.ndarray, transposed: bool = False) -> FullGeometry:
        """The costs from `X` to the clean set, or the other way."""
        if self.clean_ is None:
            chosen = None if len(self.clean_indices_) == X.shape[1] else self.clean_indices_
            if transposed:
                return DenseCost(X.T[None], rows=chosen)
            return DenseCost(X[None], columns=chosen)
        kind = check_metric(self.metric, self.clean_ if is_scipy_sparse(self.clean_) else X)
        if transposed and callable(kind):
            kind = partial(_transposed, kind)
        metric = fitted_metric(kind, (self.clean_,))  # The batch must not change the metric.
        left, right = (self.clean_, X) if transposed else (X, self.clean_)
        if is_scipy_sparse(left) or is_scipy_sparse(right):
            return sparse_cloud(kind, left, right)
        cloud = ScreenedCloud if metric.kind in EUCLIDEAN + ANGULAR else PointCloud
        return cloud(metric, metric.features(left, ROWS), metric.features(right, COLUMNS))

    def _neighbours(self, X: np.ndarray) -> Neighbours:
        costs, distinct = self._costs(X), self.distinct_indices_
        if distinct is not None and len(distinct) < costs.shape[2]:
            costs = costs.subset(distinct, COLUMNS)
        return nearest_columns(costs, scores.NEIGHBOURS)

    def _potentials(self, lists: Neighbours) -> tuple[np.ndarray, np.ndarray]:
        """The potentials of the batch, and those of the calibration points."""
        scales = scores.Scales(
            self.lowest_cost_,
            self.unit_cost_,
            self.local_scales_,
            self.scale_power_,
            self.copy_counts_,
        )
        places: Any = slice(None)
        if self.copy_counts_ is not None:  # Copies in the batch would raise each other's potential.
            lists, places = scores.merged_lists(lists)
        calibration = Neighbours(self.calibration_neighbours_, self.calibration_costs_)
        runs, size = [], len(lists.costs)
        count = scores.iterations_for(size, len(scales.local)) if self.batch else 0
        potentials_of = partial(scores.potentials, scales, self.beta, self.reg, count)
        if count == 0:
            return potentials_of(lists)[places], potentials_of(calibration)
        for fold in range(self.calibration_folds_[-1] + 1):
            chosen = self.calibration_folds_ == fold
            both = Neighbours(
                *map(np.concatenate, zip(lists, lists_of(calibration, chosen), strict=True))
            )
            # A calibration point that stayed in the clean set would lower potentials around it.
            both.costs[np.isin(both.indices, self.calibration_indices_[chosen])] = math.inf
            runs.append(potentials_of(both))
        return np.mean([x[:size] for x in runs], axis=0)[places], np.concatenate(
            [x[size:] for x in runs]
        )

    def _margins(self, X: np.ndarray) -> np.ndarray:
        if self.rule == "zero_mass":
            return self._mass_margins(self._costs(X, transposed=True))
        lists = self._neighbours(X)
        potentials, calibration = self._potentials(lists)
        level = self.false_alarm_rate
        if (rate := self.false_discovery_rate) is not None:
            level = discovery_level(
                scores.p_values(potentials, calibration), rate, len(calibration)
            )
        margins = scores.margins(potentials, calibration, level)
        return negative_at(lists.costs[:, 0] >= self.outlier_cost_, margins)

    def _mass_margins(self, geom: FullGeometry) -> np.ndarray:
        return mass_margins(geom, self._settings(self.outlier_cost_), self.batch)


def _transposed(metric: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.transpose(metric(right, left))


def _labels(margins: np.ndarray) -> np.ndarray:
    return np.where(margins < 0, -1, 1)
