"""A permutation test of whether the good points of two samples have one law."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ..._api.report import whole_outliers
from ..._api.settings import check_count, check_settings
from ..._backend import progress
from ..._backend.conversion import convert, to_host, to_like
from ..._backend.dispatch import Array, is_scipy_sparse
from ..._backend.ops import ignore_fp_errors, ratio, rows_of, spans, stacked_rows
from ..._backend.pytrees import map_arrays
from ..._backend.random import random_generator
from ..._backend.sizes import sizes_for
from ..._backend.transforms import detach
from ..._engine import Inputs, choose_route, detached
from ..._engine.errors import warn
from ..._engine.settings import Settings, Share, Side
from ..._geometry.base import ROWS, SIDES
from ..._geometry.metrics import STANDARDIZED, MetricKind, MetricLike
from ..._rejection.flags import ROUNDED, Flags, Reason, marked
from ..._rejection.tuning import LARGE_SHARE, NEAR
from ..._solvers.solution import Plan, Solution
from ..pool import Pool
from .columns import pvalues
from .tables import Samples, read_samples

_SPLIT_TOLERANCE = 1e-2  # Every split is solved alike, so the test's level does not depend on this.
_COLUMN_COSTS: dict[Any, Callable[[Array, Array], Array]] = {
    "sqeuclidean": lambda x, y: (x - y) ** 2,
    "cityblock": lambda x, y: abs(x - y),
    "hamming": operator.ne,
    "canberra": lambda x, y: ratio(abs(x - y), abs(x) + abs(y)),
}
_NAMED = 0.05  # A printed result names the columns whose p-value is at most this.


@dataclass(repr=False)
class DriftTestResult:
    """The result of :func:`drift_test`, with the names of :func:`scipy.stats.permutation_test`.

    Attributes
    ----------
    statistic : float
        The cost of transport between the points that were kept.
    pvalue : float
        The share of splits of those points, the observed one included, that look at least as
        drifted: by that cost, or by any one column.
    null_distribution : array of shape (n_resamples,)
        The cost of each random split.
    outliers_a, outliers_b : array of bool
        The points that were set aside.
    by_column : array of shape (d,), or None
        Each column's share of the statistic. It is None unless the cost is a sum over the columns:
        "sqeuclidean", "cityblock", "hamming" or "canberra". A column that has not drifted has a
        share too, which grows with its spread, so give the columns comparable units.
    column_pvalues : array of shape (d,)
        Each column's own p-value, adjusted for the number of columns.
    columns : list or None
        The names of the columns, if a table was given.
    outlier_pvalue : float
        The p-value of Fisher's test that both samples lose the same share as outliers.
    reasons_a, reasons_b : array of int
        Each point's :class:`Reason`, which is 0 if it was kept.
    """

    __module__ = "ot_beta"  # Pickles name the public class.

    statistic: float
    pvalue: float
    null_distribution: Array
    outliers_a: Array
    outliers_b: Array
    by_column: Array | None = None
    column_pvalues: Array | None = None
    columns: list[Any] | None = None
    outlier_pvalue: float = math.nan
    reasons_a: Array | None = None
    reasons_b: Array | None = None
    _standing_out: tuple[tuple[str, int, float, float, bool], ...] = ()
    """A sample, a column, the outliers' value there, the usual one, and whether they agree."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        masks = state["outliers_a"], state["outliers_b"]
        if "outlier_pvalue" not in state:  # Before format 6 there were only the masks.
            reasons = {
                f"reasons_{k}": marked(x, Reason.UNKNOWN) for k, x in zip("ab", masks, strict=True)
            }
            state = state | reasons | {"outlier_pvalue": _fisher(*masks)}
        self.__dict__.update(state)

    def __repr__(self) -> str:
        lines = [f"DriftTestResult(statistic={self.statistic:.5g}, pvalue={self.pvalue:.3g})"]
        if self.column_pvalues is not None:
            p = np.asarray(to_host(self.column_pvalues))
            drifted = np.argsort(p, kind="stable")[: np.count_nonzero(p <= _NAMED + 1e-6)]
            names = [f"{self._name(k)} (p={p[k]:.3g})" for k in drifted]
            lines.append(f"columns that drifted: {_listed(names) or 'none'}")
        in_a, in_b = (np.mean(to_host(x)) for x in (self.outliers_a, self.outliers_b))
        lines.append(f"set aside: {in_a:.1%} of a, {in_b:.1%} of b")
        if in_a or in_b:
            more = (
                f"{'ab'[int(in_b > in_a)]} has more"
                if self.outlier_pvalue <= _NAMED
                else "neither has more"
            )
            lines[-1] += f"; {more} outliers (p={self.outlier_pvalue:.2g})"
        for side in "ab":
            found = [
                f"{self._name(k)} ({'all' if agree else 'around'} {value:.4g}, others {usual:.3g})"
                for own, k, value, usual, agree in self._standing_out
                if own == side
            ]
            lines += [f"those of {side} stand out in: {_listed(found)}"] * bool(found)
        return "\n  ".join(lines)

    def _name(self, column: int) -> Any:
        return self.columns[column] if self.columns else column


def _listed(items: Sequence[str]) -> str:
    return ", ".join([*items[:10], *[f"and {len(items) - 10} more"] * (len(items) > 10)])


def drift_test(
    X_a: Any,
    X_b: Any,
    *,
    n_resamples: int = 199,
    metric: MetricLike = "sqeuclidean",
    random_state: Any = None,
    outlier_cost: float | None = None,
    contamination: Share | None = None,
    max_contamination: Share | None = None,
    trusted: Side | None = None,
    verbose: bool | None = None,
) -> DriftTestResult:
    """Did the good points change, or is it only junk?

    The outliers are set aside once. The cost of transport between the other points is then ranked
    among the costs between random splits of them, and so is a statistic of each column.

    Parameters
    ----------
    X_a, X_b : array-like of shapes (m, d) and (n, d)
        Two samples of independent points, as NumPy, Torch or JAX arrays, data frames or SciPy
        sparse matrices. All but the last may have missing values, and a table may have columns of
        text, categories and Booleans. Only the numeric columns can make a row an outlier.
    n_resamples : int, default 199
        The number of random splits. The least p-value is ``1 / (n_resamples + 1)``.
    metric : str or callable, default "sqeuclidean"
        As in :func:`solve_sample`.
    random_state : int or numpy.random.Generator, optional
        The seed of the splits.
    outlier_cost, contamination, max_contamination, trusted
        Which points are set aside, as in :func:`solve_sample`.
    verbose : bool, optional
        Whether to show progress. By default it is shown once a run has taken a few seconds.

    Returns
    -------
    DriftTestResult
        The statistic, its p-value, those of the columns, and the outliers.

    Examples
    --------
    >>> import numpy as np
    >>> import ot_beta
    >>> before, after = np.random.default_rng(1).normal(size=(2, 60, 3))
    >>> after[:3] += 50
    >>> junk_only = ot_beta.drift_test(before, after, n_resamples=39, random_state=0)
    >>> junk_only.pvalue > 0.05, int(junk_only.outliers_b.sum())
    (True, 3)
    >>> ot_beta.drift_test(before, after + 1, n_resamples=39, random_state=0).pvalue
    0.025
    """
    settings = check_settings(
        outlier_cost=outlier_cost,
        trusted=trusted,
        contamination=contamination,
        max_contamination=max_contamination,
    )
    n_resamples = check_count("n_resamples", n_resamples)
    with ignore_fp_errors():
        samples, generator = read_samples(X_a, X_b, metric), random_generator(random_state)
        like, m = detach(samples.joint.a), samples.joint.a.shape[1]
        reasons = _reasons(samples, settings)
        kept, first = np.flatnonzero(reasons == 0), int(np.count_nonzero(reasons[:m] == 0))
        fixed = map_arrays(to_host, detached(samples.joint)[0])
        if fixed.metric in STANDARDIZED:
            fixed = fixed._replace(counted=tuple(x[None] == 0 for x in np.split(reasons, [m])))
        pool = Pool(fixed, [rows_of(stacked_rows(fixed.data), kept)], like)
        trial, *orders = (generator.permutation(len(kept)) for _ in range(1 + n_resamples))
        orders = [np.arange(len(kept)), *orders]
        shown = progress.over_steps(orders, "splits", verbose)
        costs, rough, observed = _split_costs(pool, first, trial, shown)
        by_column = _by_column(observed, pool.points, fixed.metric)
        is_first = np.argsort(orders, axis=1).T < first
        pvalue, of_columns = pvalues(costs, samples.columns(kept), is_first, generator)
    if rough:
        warn(f"{rough} splits did not converge, so the p-value is rough.")
    reasons_a, reasons_b = (to_like(x, like) for x in np.split(reasons, [m]))
    return DriftTestResult(
        float(costs[0]),
        pvalue,
        convert(costs[1:], like),
        reasons_a > 0,
        reasons_b > 0,
        None if by_column is None else convert(np.bincount(samples.sources, by_column), like),
        convert(of_columns, like),
        samples.names,
        _fisher(reasons_a > 0, reasons_b > 0),
        reasons_a,
        reasons_b,
        tuple(_standing_out(samples, reasons > 0, m)),
    )


def _reasons(samples: Samples, settings: Settings) -> np.ndarray:
    """The reason of each row of both samples, with any warning."""
    if samples.judged is None:
        return np.zeros(samples.cells.shape[0], np.int32)
    like = detach(samples.judged.a)
    fixed = map_arrays(to_host, detached(samples.judged)[0]).standardized(settings)
    selection = whole_outliers(fixed, settings, like, partial(_without_shared_clutter, fixed, like))
    reasons = [x[0] for x in selection.flags.reasons]
    # Where junk is expected, the rule does not warn of a group. A large one is drift all the same.
    for name, own, points in zip("ab", reasons, fixed.data, strict=True):
        if (
            settings.is_automatic
            and settings.limits.expects_junk
            and np.mean(own > 0) >= LARGE_SHARE
        ):
            share = Pool(fixed, [points], like).compact_share(np.arange(len(own)), own > 0)
            if share * ROUNDED >= LARGE_SHARE:
                warn(
                    f"A compact group of {share:.0%} of {name} was set aside, and is no "
                    f"part of pvalue. See outlier_pvalue. If it is drift, give max_contamination=0."
                )
    return np.concatenate(reasons)


def _without_shared_clutter(fixed: Inputs, like: Array, flags: Flags) -> Flags:
    """Give back a sample's clutter if the other one keeps rows that are as sparse, half as often.

    The rule misses it in a small sample, and dropping it from just one would look like drift.
    """
    reasons, near, compact = (
        list(flags.reasons),
        flags.doubts.near.copy(),
        flags.doubts.compact.copy(),
    )
    is_clutter = [x[0] == Reason.CLUTTER for x in reasons]
    if not any(map(np.any, is_clutter)):
        return flags
    nearest = Pool(fixed, fixed.data, like).geom.smallest(NEAR + 1, (ROWS,))[0].costs
    spacings = np.split(to_host(nearest)[0].sum(axis=1), [len(is_clutter[ROWS])])
    for k in (k for k in SIDES if is_clutter[k].any()):
        cut, is_kept = np.median(spacings[k][is_clutter[k]]), flags.reasons[1 - k][0] == 0
        own, other = is_clutter[k] & (spacings[k] >= cut), is_kept & (spacings[1 - k] >= cut)
        if 2 * other.mean() >= own.mean():
            reasons[k], near[:, k], compact[:, k] = reasons[k] * ~is_clutter[k], 0, 0
    return flags._replace(reasons=reasons, doubts=flags.doubts._replace(near=near, compact=compact))


def _fisher(outliers_a: Array, outliers_b: Array) -> float:
    from scipy.stats import fisher_exact  # It takes a while to import.

    masks = np.asarray(to_host(outliers_a)), np.asarray(to_host(outliers_b))
    return float(fisher_exact([[x.sum(), (~x).sum()] for x in masks]).pvalue)


def _standing_out(samples: Samples, is_outlier: np.ndarray, m: int) -> Iterator[tuple[Any, ...]]:
    """The columns in which a fifth of a sample's outliers lie beyond nearly all the kept values."""
    if not is_outlier.any() or is_scipy_sparse(samples.cells):
        return
    in_a = np.arange(len(is_outlier)) < m
    for k, (values, kind) in enumerate(zip(samples.cells.T, samples.kinds, strict=True)):
        if kind != "n" or not len(kept := values[~is_outlier & ~np.isnan(values)]):
            continue
        low, usual, high = np.quantile(kept, [0.005, 0.5, 0.995]).tolist()
        for side, rows in ("a", is_outlier & in_a), ("b", is_outlier & ~in_a):
            beyond = np.sort(values[rows & ((values < low) | (values > high))])
            if len(beyond) > LARGE_SHARE * rows.sum():
                yield side, k, float(beyond[len(beyond) // 2]), usual, bool(beyond[0] == beyond[-1])


def _split_costs(
    pool: Pool, first: int, trial: np.ndarray, orders: Iterable[np.ndarray]
) -> tuple[np.ndarray, int, Plan]:
    """The cost for each order, whose `first` points are the rows; and how many did not converge.

    Last comes the plan of the first order.

    Where the route is not exact, the reg and the start must favour no split. So they come from the
    pool and one `trial` order.
    """
    settings, pairs = (
        Settings("converged", tolerance=_SPLIT_TOLERANCE),
        first * (len(trial) - first),
    )

    def solved(order: np.ndarray, reg: Array | None = None, start: Array | None = None) -> Solution:
        rows, columns = map(np.sort, np.split(order, [first]))
        warm = None if start is None else (start[:, rows], start[:, columns])
        return pool.solve(rows, columns, settings._replace(reg=reg), warm)

    reg = start = None
    if not choose_route(pairs, pool.geom.on_a_line() is not None, settings).is_exact:
        reg, start = solved(trial).reg, pool.geom.smallest(2, (ROWS,))[0].costs[:, :, 1] / 2
    solutions = (solved(order, reg, start) for order in orders)
    observed = next(solutions)
    found = [(float(x.value[0, 0]), float(x.ending[0, 0])) for x in chain([observed], solutions)]
    costs, endings = np.transpose(found)
    return costs, int(np.count_nonzero(endings)), observed.plan


def _by_column(plan: Plan, pool: Array, metric: MetricKind | None) -> np.ndarray | None:
    """For a plan from the first rows of `pool` to the others."""
    if not isinstance(metric, str) or metric not in _COLUMN_COSTS:
        return None
    pool, sums = pool if is_scipy_sparse(pool) else np.asarray(to_host(pool), float), 0.0
    sparse = map_arrays(to_host, plan.sparse())
    rows, columns = sparse.pairs.rows, sparse.pairs.columns + sparse.pairs.shape[1]
    for k in spans(
        len(rows), max(1, sizes_for(rows).differences * pool.shape[0] // max(1, pool.size))
    ):
        sums = sums + sparse.masses[k] @ _COLUMN_COSTS[metric](pool[rows[k]], pool[columns[k]])
    return ratio(sums, np.sum(sums, keepdims=True))
