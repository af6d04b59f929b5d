"""A permutation test of whether the good points of two samples have one law."""

import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from .._api.inputs import point_inputs
from .._api.report import whole_outliers
from .._api.settings import check_count, check_settings
from .._api.tables import in_one_order, names_of
from .._backend import progress
from .._backend.conversion import convert, to_host, to_like
from .._backend.dispatch import Array, is_distributed, is_scipy_sparse, is_traced
from .._backend.ops import full, gather, ignore_fp_errors, ratio, rows_of, spans, stacked_rows
from .._backend.pytrees import map_arrays
from .._backend.random import random_generator
from .._backend.sizes import sizes_for
from .._backend.transforms import detach
from .._engine import choose_route, detached, transport
from .._engine.errors import warn
from .._engine.settings import Settings, Share, Side
from .._geometry.base import COLUMNS, ROWS, Vectors
from .._geometry.full import FullGeometry
from .._geometry.metrics import MetricKind, MetricLike
from .._solvers.solution import Plan, Solution
from .column_drift import pvalues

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
        drifted: by that cost, or by the ranks of any one column.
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

    def __repr__(self) -> str:
        in_a, in_b = (np.mean(to_host(x)) for x in (self.outliers_a, self.outliers_b))
        lines = [f"DriftTestResult(statistic={self.statistic:.5g}, pvalue={self.pvalue:.3g})"]
        if self.column_pvalues is not None:
            p = np.asarray(to_host(self.column_pvalues))
            drifted = np.argsort(p, kind="stable")[: np.count_nonzero(p <= _NAMED + 1e-6)]
            names = [
                f"{self.columns[k] if self.columns else k} (p={p[k]:.3g})" for k in drifted[:10]
            ]
            names += [f"and {len(drifted) - 10} more"] * (len(drifted) > 10)
            lines.append(f"columns that drifted: {', '.join(names) or 'none'}")
        return "\n  ".join([*lines, f"set aside: {in_a:.1%} of a, {in_b:.1%} of b"])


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
    among the costs between random splits of them, and so is that between each column's ranks.

    Parameters
    ----------
    X_a, X_b : array-like of shapes (m, d) and (n, d)
        Two samples of independent points, as NumPy, Torch or JAX arrays, data frames or SciPy
        sparse matrices.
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
    given = in_one_order({"X_a": X_a, "X_b": X_b})
    inputs = point_inputs(given["X_a"], given["X_b"], None, None, metric, is_bare=True)
    if any(is_distributed(x) or is_traced(x) for x in inputs.data):
        raise ValueError("drift_test takes two samples in memory: no Dask or traced array.")
    with ignore_fp_errors():
        fixed = map_arrays(to_host, detached(inputs)[0]).standardized(settings)
        outliers = whole_outliers(fixed, settings, detach(inputs.a)).outliers
        kept = [convert(np.flatnonzero(~to_host(x)[0]), fixed.a, keep_dtype=True) for x in outliers]
        pool = stacked_rows([rows_of(x, k) for x, k in zip(fixed.data, kept, strict=True)])
        geom = fixed._replace(data=(pool, pool), reference=fixed.data).read(detach(inputs.a))
        weights = (full((1, x.shape[0]), 1 / x.shape[0], fixed.a) for x in kept)
        generator, size = random_generator(random_state), pool.shape[0]
        trial, *orders = (generator.permutation(size) for _ in range(1 + n_resamples))
        orders = [np.arange(size), *orders]
        shown = progress.over_steps(orders, "splits", verbose)
        costs, rough, observed = _split_costs(geom, tuple(weights), trial, shown)
        by_column = _by_column(observed, pool, inputs.metric)
        is_first = np.zeros((size, len(orders)), bool)
        is_first[np.array(orders)[:, : len(kept[ROWS])], np.arange(len(orders))[:, None]] = True
        pvalue, by_rank = pvalues(costs, pool, is_first)
    if rough:
        warn(f"{rough} splits did not converge, so the p-value is rough.")
    return DriftTestResult(
        float(costs[0]),
        pvalue,
        convert(costs[1:], inputs.a),
        to_like(outliers[ROWS], inputs.a)[0, :],
        to_like(outliers[COLUMNS], inputs.a)[0, :],
        None if by_column is None else convert(by_column, inputs.a),
        convert(by_rank, inputs.a),
        names_of(given),
    )


def _split_costs(
    pooled: FullGeometry, weights: Vectors, trial: np.ndarray, orders: Iterable[np.ndarray]
) -> tuple[np.ndarray, int, Plan]:
    """The cost for each order, whose first points are the rows; and how many did not converge.

    Last comes the plan of the first order.

    Where the route is not exact, the reg and the start must favour no split. So they come from the
    pool and one `trial` order.
    """
    like, pooled = weights[ROWS], pooled.compact()
    settings = Settings("converged", tolerance=_SPLIT_TOLERANCE)
    size = math.prod(x.shape[1] for x in weights)
    is_exact = choose_route(size, pooled.on_a_line() is not None, settings).is_exact

    def solved(order: np.ndarray, reg: Array | None = None, start: Array | None = None) -> Solution:
        parts = np.split(order, [like.shape[1]])
        rows, columns = (convert(np.sort(x), like, keep_dtype=True) for x in parts)
        geom = pooled.subset(rows, ROWS).subset(columns, COLUMNS)
        geom = geom if geom.on_a_line() else geom.compact()
        warm = None if start is None else (gather(start, rows, 1), gather(start, columns, 1))
        return transport(
            geom, weights[ROWS], weights[COLUMNS], settings._replace(reg=reg), warm=warm
        ).solution

    reg = start = None
    if not is_exact:
        reg, start = solved(trial).reg, pooled.smallest(2, (ROWS,))[0].costs[:, :, 1] / 2
    solutions = (solved(order, reg, start) for order in orders)
    first = next(solutions)
    found = [(float(x.value[0, 0]), float(x.ending[0, 0])) for x in chain([first], solutions)]
    costs, endings = np.transpose(found)
    return costs, int(np.count_nonzero(endings)), first.plan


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
