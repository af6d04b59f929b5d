"""Domain adaptation that outliers cannot bend, in the style of :mod:`ot.da`."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from ot.backend import get_backend
from ot.da import BaseTransport
from scipy.sparse import csr_array

from ._api.inputs import point_inputs
from ._api.labels import class_numbers, is_continuous, read_labels, unlike_pairs
from ._api.report import log_of, plan_of, run
from ._api.settings import check_choice, check_settings
from ._api.tables import in_one_order, names_of, read_table, with_columns
from ._api.validate import check_points, common_array
from ._backend.conversion import convert, copied, to_host, to_like
from ._backend.dispatch import (
    Array,
    any_set,
    is_distributed,
    is_scipy_sparse,
    library,
    namespace,
    rounding,
)
from ._backend.ops import (
    arange,
    find,
    gather,
    ignore_fp_errors,
    least,
    matmul,
    ratio,
    rows_of,
    scatter,
    spans,
    stacked_rows,
    total,
)
from ._backend.ordering import sort
from ._backend.transforms import detach
from ._engine import Inputs, Solved, automatic_penalties, detached, least_costs, select_outliers
from ._engine.errors import require_memory
from ._engine.settings import Method, Penalty, Reg, Settings, Share, Side
from ._geometry.base import COLUMNS, ROWS
from ._geometry.from_points import read_points
from ._geometry.metrics import MetricLike

__all__ = ["BetaTransport"]

_MATRICES = 3  # A fit holds the costs, the coupling and a temporary of their size.
_MISMATCH_MULTIPLE = 10  # Of the largest cost, as in ot.da.EMDTransport.


class BetaTransport(BaseTransport):
    """A POT transport between two domains that rejects the outliers of both.

    A rejected point goes where its nearest kept point goes, and neither gives nor gets any label
    mass. The points may be SciPy sparse matrices. As in POT, the costs and the coupling are dense.

    Parameters
    ----------
    reg, beta, outlier_cost, method, trusted, contamination, max_contamination, max_iter, tol
        As in :func:`ot_beta.solve`. The source is side ``"a"``.
    metric : str or callable, default "sqeuclidean"
        As in :func:`ot_beta.solve_sample`.
    distribution_estimation : callable, optional
        A function from a domain's points to their weights, which are by default uniform.
    norm : {"median", "max", "log", "loglog"}, optional
        A normalization of the costs, as in :func:`ot.utils.cost_normalization`. `reg` and
        `outlier_cost` are then in the new unit.
    log : bool, default False
        Accepted as in POT. `log_` is kept either way.
    unbalanced : float, (float, float) or "auto", optional
        Soft marginals, as in :func:`ot_beta.solve`, for domains whose class shares differ. The
        rows of `coupling_` then say how much each source point counts.

    Attributes
    ----------
    coupling_, cost_ : array of shape (n_source, n_target)
        The plan and the costs.
    outliers_source_, outliers_target_ : array of bool
        The rejected points of each domain.
    xs_, xt_ : array
        Copies of the fitted points.
    mu_s, mu_t : array
        Their weights.
    columns_ : list or None
        The names of the columns, if a data frame or a labelled array was fitted.
    log_ : dict
        The log of :func:`ot_beta.beta_ot`.

    Examples
    --------
    >>> import numpy as np
    >>> from ot_beta.da import BetaTransport
    >>> Xs, Xt = np.array([[0.0], [1.0], [2.0], [90.0]]), np.array([[3.0], [4.0], [5.0]])
    >>> BetaTransport().fit_transform(Xs=Xs, Xt=Xt).round().ravel()
    array([3., 4., 5., 5.])
    """

    # Pickles from before these parameters existed find them here.
    trusted: Side | None = None
    contamination: Share | None = None
    max_contamination: Share | None = None
    distribution_estimation: Callable[[Array], Any] | None = None
    norm: str | None = None
    max_iter: int | None = None
    tol: float | None = None
    log: bool = False
    unbalanced: Penalty = None

    def __init__(
        self,
        reg: Reg = None,
        beta: float = 1.2,
        outlier_cost: float | None = None,
        method: Method = "refit",
        metric: MetricLike = "sqeuclidean",
        *,
        trusted: Side | None = None,
        contamination: Share | None = None,
        max_contamination: Share | None = None,
        distribution_estimation: Callable[[Array], Any] | None = None,
        norm: str | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        log: bool = False,
        unbalanced: Penalty = None,
    ) -> None:
        self.reg = reg
        self.beta = beta
        self.outlier_cost = outlier_cost
        self.method = method
        self.metric = metric
        self.trusted = trusted
        self.contamination = contamination
        self.max_contamination = max_contamination
        self.distribution_estimation = distribution_estimation
        self.norm = norm
        self.max_iter = max_iter
        self.tol = tol
        self.log = log
        self.unbalanced = unbalanced

    @property
    def nx(self) -> Any:
        """POT's backend for the fitted arrays. It is not stored, so pickles hold only arrays."""
        return get_backend(self.coupling_) if hasattr(self, "coupling_") else None

    def fit(self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None) -> Self:
        """Couple the source points `Xs` with the target points `Xt`.

        If both `ys` and `yt` are given, points of different labels are kept apart as far as the
        sizes of the classes allow. −1, NaN, None and ``pd.NA`` mark an unlabelled point.
        Continuous labels, or whole ones that mostly differ, are a regression target. They do not
        bear on the plan.

        Parameters
        ----------
        Xs, Xt : array-like of shapes (n_source, d) and (n_target, d)
            The points of each domain.
        ys, yt : array-like, optional
            Their labels.

        Returns
        -------
        BetaTransport
            The transport itself.
        """
        return self._fit(Xs, ys, Xt, yt)

    def _fit(self, Xs: Any, ys: Any, Xt: Any, yt: Any, a: Any = None, b: Any = None) -> Self:
        settings = check_settings(
            method=self.method,
            beta=self.beta,
            reg=self.reg,
            outlier_cost=self.outlier_cost,
            iterations=self.max_iter,
            tolerance=self.tol,
            trusted=self.trusted,
            contamination=self.contamination,
            max_contamination=self.max_contamination,
            unbalanced=self.unbalanced,
        )
        if self.norm is not None:
            check_choice("norm", self.norm, ("median", "max", "log", "loglog"))
        if Xs is None or Xt is None:
            raise TypeError("fit needs both domains: call fit(Xs=..., Xt=...).")
        given = in_one_order({"Xs": Xs, "Xt": Xt})
        if (estimate := self.distribution_estimation) is not None:
            a, b = estimate(Xs), estimate(Xt)
        held = _held_points(**given)
        # Integers that no float here can hold keep their digits only as they were given.
        source, target = (
            x if library(x) == library(y) else y for x, y in zip(given.values(), held, strict=True)
        )
        inputs = point_inputs(source, target, a, b, self.metric, settings=settings)
        if inputs.batched:
            raise ValueError("distribution_estimation must give one weight for each point.")
        shape = inputs.a.shape[1], inputs.b.shape[1]
        require_memory(
            _MATRICES * math.prod(shape) * namespace(inputs.a).finfo(inputs.a.dtype).bits / 8,
            "A dense coupling of {} x {} points".format(*shape),
            "Use the sparse_plan of solve_sample, or fit on a part of the points.",
            inputs.a,
        )
        (Xs, Xt), apart = map(copied, held), unlike_pairs(ys, yt, shape)
        costs, solved = _couple(inputs, settings, self.norm, apart)
        plan, log = plan_of(solved), log_of(solved) | {"method": settings.method}
        self.xs_, self.xt_, self.mu_s, self.mu_t = Xs, Xt, inputs.a[0, :], inputs.b[0, :]
        self.cost_, self.coupling_, self.log_ = costs, plan, log
        self.outliers_source_, self.outliers_target_ = log["outliers_a"], log["outliers_b"]
        self.columns_ = names_of(given)
        return self

    def fit_transform(
        self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None
    ) -> Array:
        """Couple the domains, and move the source points to the target.

        Parameters
        ----------
        Xs, ys, Xt, yt
            As in `fit`.

        Returns
        -------
        array of shape (n_source, d)
            The moved points.
        """
        return self.fit(Xs, ys, Xt, yt).transform(Xs)

    def transform(
        self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None, batch_size: int = 128
    ) -> Array:
        """Move the source points `Xs` to the target domain.

        A fitted point goes to the mean of where its mass goes. A new one moves as the nearest
        fitted point does. If that one is rejected, both go where its nearest kept point goes.
        Where several are equally near, as copies are, it takes their mean.

        Parameters
        ----------
        Xs : array-like of shape (n, d)
            The points to move.
        ys, Xt, yt : None
            Ignored.
        batch_size : int, default 128
            The number of new points to place at a time.

        Returns
        -------
        array of shape (n, d)
            The moved points.
        """
        return self._move("Xs", Xs, ROWS, batch_size)

    def inverse_transform(
        self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None, batch_size: int = 128
    ) -> Array:
        """Move the target points `Xt` to the source domain, in the way of `transform`.

        Parameters
        ----------
        Xt : array-like of shape (n, d)
            The points to move.
        Xs, ys, yt : None
            Ignored.
        batch_size : int, default 128
            The number of new points to place at a time.

        Returns
        -------
        array of shape (n, d)
            The moved points.
        """
        return self._move("Xt", Xt, COLUMNS, batch_size)

    def transform_labels(self, ys: Any = None) -> Array:
        """For each target point, the share of its mass from each of the sorted labels in `ys`.

        If the labels are continuous, it is their mean under the plan.

        Parameters
        ----------
        ys : array-like of shape (n_source,)
            The label of each source point. Unlabelled points, if any, have the first column.

        Returns
        -------
        array of shape (n_target, n_classes) or (n_target,)
            Rows that sum to 1, or to 0 for a rejected point. Or the means, with NaN for one.
        """
        return self._spread("ys", ys, COLUMNS)

    def inverse_transform_labels(self, yt: Any = None) -> Array:
        """For each source point, the share of its mass to each of the sorted labels in `yt`.

        If the labels are continuous, it is their mean under the plan.

        Parameters
        ----------
        yt : array-like of shape (n_target,)
            The label of each target point.

        Returns
        -------
        array of shape (n_source, n_classes) or (n_source,)
            Rows that sum to 1, or to 0 for a rejected point. Or the means, with NaN for one.
        """
        return self._spread("yt", yt, ROWS)

    def _shares(self, side: int) -> Array:
        """A row for each point of `side`, which sums to 1 or, if it has no mass, to 0."""
        if not hasattr(self, "coupling_"):
            raise ValueError("This BetaTransport is not fitted. Call fit(Xs=..., Xt=...) first.")
        plan = self.coupling_ if side == ROWS else self.coupling_.T
        mass = namespace(plan).sum(plan, axis=1, keepdims=True)
        return plan / namespace(plan).where(mass > 0, mass, 1.0)

    def _with_best_partners(self, shares: Array, side: int) -> Array:
        """As in a result's `push`, a kept point with no mass goes by its best partner."""
        log: dict[str, Any] = self.log_
        xp, own, other = namespace(shares), log["potentials"][side], log["potentials"][1 - side]
        gone = (self.outliers_source_, self.outliers_target_)[side] | (own == -math.inf)
        if not any_set(is_empty := ~gone[:, None] & (total(shares) == 0)):
            return shares
        reduced = detach(self.cost_ if side == ROWS else self.cost_.T) - other
        is_best = xp.argmin(reduced, axis=1, keepdims=True) == arange(other.shape[0], other)
        return xp.where(is_empty & is_best & (reduced < math.inf), 1.0, shares)

    def _move(self, name: str, points: Any, side: int, batch_size: int) -> Array:
        shares = self._shares(side)
        masses = namespace(shares).sum(self.coupling_, axis=1 - side)
        own, other = (self.xs_, self.xt_) if side == ROWS else (self.xt_, self.xs_)
        if points is None:
            raise TypeError(f"Give the points to move as {name}=...")
        if (table := read_table(name, points)) is not None:
            points = with_columns(name, table, self.columns_)
        was_sparse = is_scipy_sparse(points)
        points, own = _held_points(**{name: points, "the fitted data": own})
        if not is_scipy_sparse(own):
            points, own = (convert(x, shares) for x in (points, own))
            return _moved(points, own, matmul(shares, other), masses, batch_size)
        moved = _moved(points, own, csr_array(shares) @ csr_array(other), masses, batch_size)
        return moved if was_sparse else moved.toarray()

    def _spread(self, name: str, labels: Any, side: int) -> Array:
        shares = self._with_best_partners(self._shares(side), side)
        labels = read_labels(name, labels, shares.shape[1])
        if not is_continuous(labels):
            (classes,) = class_numbers(labels.values)
            return matmul(shares, convert(classes[:, None] == np.unique(classes), shares))
        xp, values = namespace(shares), labels.values.astype(float)
        sums, mass = (
            matmul(shares, convert(x, shares)) for x in (np.nan_to_num(values), ~np.isnan(values))
        )
        return xp.where(mass > 0, ratio(sums, mass), math.nan)


def _held_points(**clouds: Any) -> list[Array]:
    """The checked clouds. Dask arrays are computed, since all their costs are held anyway."""
    checked = check_points(common_array(sparse=clouds, **clouds), **clouds)
    return [to_host(x) if is_distributed(x) else x for x in checked]


def _moved(points: Array, own: Array, images: Array, masses: Array, batch_size: int) -> Array:
    """Where `points` go, if the fitted points `own` that have `masses` go to their `images`."""
    xp, kept = namespace(masses), find(masses > 0)
    if kept.shape[0] == 0:
        raise ValueError("The fitted plan moves no mass. Raise outlier_cost or unbalanced.")
    if points.shape == own.shape and _are_equal(points, own):
        moved, nearest, follows = images, arange(own.shape[0], masses), masses > 0
    else:
        moves, nearest, follows = _of_nearest(points, own, images - own, masses, batch_size)
        moved = points + moves
    if bool(xp.all(follows)):
        return moved
    strays = find(~follows)
    among = rows_of(own, kept), rows_of(images, kept), gather(masses, kept)
    goals, *_ = _of_nearest(rows_of(own, gather(nearest, strays)), *among, batch_size)
    places = scatter(points.shape[0] + arange(strays.shape[0], strays), strays, points.shape[0])
    return rows_of(
        stacked_rows([moved, goals]), xp.where(follows, arange(points.shape[0], strays), places)
    )


def _are_equal(x: Array, y: Array) -> bool:
    return (x != y).nnz == 0 if is_scipy_sparse(x) else bool(namespace(x).all(x == y))


def _of_nearest(
    points: Array, among: Array, values: Array, masses: Array, batch_size: int
) -> tuple[Array, Array, Array]:
    """For each point's nearest: the mean of their `values`, one of them, and if any has mass."""
    costs = read_points("sqeuclidean", points, among)
    xp, rows, parts = namespace(masses), arange(points.shape[0], masses), []
    for k in spans(rows.shape[0], batch_size):
        tile = costs.subset(rows[k], ROWS).fill()[0, ...]
        weights = xp.where(tile <= least(tile) * (1 + 64 * rounding(tile)), masses, 0.0)
        shares = ratio(weights, total(weights))
        means = csr_array(shares) @ values if is_scipy_sparse(values) else matmul(shares, values)
        parts.append((means, xp.argmin(tile, axis=1), xp.any(weights > 0, axis=1)))
    means, nearest, has_mass = map(stacked_rows, zip(*parts, strict=True))
    return means, nearest, has_mass


def _normalized(costs: Array, norm: str | None) -> Array:
    """As `ot.utils.cost_normalization`, which works in place and on POT's backends only."""
    xp = namespace(costs)
    if norm in ("log", "loglog"):
        return xp.log1p(costs if norm == "log" else xp.log1p(costs))
    if norm is None:
        return costs
    flat = xp.reshape(costs, (-1,))
    unit = highest = xp.max(xp.where(flat < math.inf, flat, 0.0))
    if norm == "median":
        rising = sort(flat)
        unit = (rising[(flat.shape[0] - 1) // 2] + rising[flat.shape[0] // 2]) / 2
    # Where most costs are 0 or forbidden, the median is no unit.
    unit = xp.where((unit > 0) & (unit < math.inf), unit, xp.where(highest > 0, highest, 1.0))
    return xp.where(costs < math.inf, xp.where(costs < math.inf, costs, 0.0) / unit, math.inf)


@ignore_fp_errors()
def _couple(
    inputs: Inputs, settings: Settings, norm: str | None, apart: np.ndarray | None
) -> tuple[Array, Solved]:
    """The costs that were used, and their solution. The pairs that are `apart` are avoided."""
    if norm is None and apart is None:
        solved = run(inputs, settings)
        return solved.inputs.read().fill()[0, ...], solved

    fixed = detached(inputs)[0].standardized(settings)
    inputs = inputs._replace(counted=tuple(to_like(x, inputs.a) for x in fixed.counted))
    geom, xp, (a, b) = inputs.read(), namespace(inputs.a), inputs[1:3]
    least_costs(geom)  # Raises if the metric gives a NaN.
    costs, selection = _normalized(geom.fill()[0, ...], norm), None
    plain, given = detached(Inputs((costs,), a, b), settings)
    if settings.rejects or settings.has_automatic_penalty:
        # The rule judges the points themselves, and before costly pairs could hide an outlier.
        judged = fixed if settings.is_automatic else plain
        selection = select_outliers(judged.read(detach(a)), judged.a, judged.b, given)
        if settings.has_automatic_penalty:  # Nor may those pairs set the penalty.
            settings = settings._replace(
                unbalanced=automatic_penalties(plain.read(), selection, given)
            )
        a, b = (to_like(x, a) for x in selection.weights)
    if apart is not None:
        # A coupling may be impossible without such pairs, so they are only made costly.
        allowed = xp.where((a.mT > 0) & (b > 0) & (costs < math.inf), costs, 0.0)
        mismatch = _MISMATCH_MULTIPLE * detach(xp.max(xp.abs(allowed)))
        costs = xp.where(
            to_like(apart, costs), math.inf if settings.method == "early_stop" else mismatch, costs
        )
    return costs, run(Inputs((costs,), *inputs[1:3]), settings, selection=selection)
