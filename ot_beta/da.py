"""Domain adaptation that outliers cannot bend, in the style of :mod:`ot.da`."""

import math
from typing import Any, Self

import numpy as np
from ot.backend import get_backend
from ot.da import BaseTransport

from ._api.classic import beta_ot
from ._api.cost_checks import least_costs
from ._api.methods import STAGES, make_task
from ._api.metric import check_metric, read_points
from ._api.settings import SOLVE_NAMES, Method, check_settings
from ._api.validate import check_points, common_array
from ._backend.autodiff import detach
from ._backend.conversion import convert, to_host
from ._backend.dispatch import Array, is_distributed, namespace
from ._backend.ops import arange, full, gather, ignore_fp_errors, split_rows
from ._geometry.base import COLUMNS, ROWS
from ._geometry.dense import DenseCost
from ._geometry.metrics import MetricLike

__all__ = ["BetaTransport"]

_UNLABELLED = -1
_MISMATCH_MULTIPLE = 10  # Of the largest cost, as in ot.da.EMDTransport.


class BetaTransport(BaseTransport):
    """A POT transport between two domains that rejects the outliers of both.

    A rejected point stays where it is, and neither gives nor gets any label mass. As in POT, the
    costs and the coupling are held as dense matrices.

    Parameters
    ----------
    reg, beta, outlier_cost, method
        As in :func:`ot_beta.solve`.
    metric : str or callable, default "sqeuclidean"
        As in :func:`ot_beta.solve_sample`.

    Attributes
    ----------
    coupling_, cost_ : array of shape (n_source, n_target)
        The plan and the costs.
    outliers_source_, outliers_target_ : array of bool
        The rejected points of each domain.
    log_ : dict
        The log of :func:`ot_beta.beta_ot`.

    Examples
    --------
    >>> import numpy as np
    >>> from ot_beta.da import BetaTransport
    >>> Xs, Xt = np.array([[0.0], [1.0], [2.0], [90.0]]), np.array([[3.0], [4.0], [5.0]])
    >>> BetaTransport().fit_transform(Xs=Xs, Xt=Xt).round().ravel()
    array([ 3.,  4.,  5., 90.])
    """

    def __init__(
        self,
        reg: float | None = None,
        beta: float = 1.2,
        outlier_cost: float | None = None,
        method: Method = "refit",
        metric: MetricLike = "sqeuclidean",
    ) -> None:
        self.reg = reg
        self.beta = beta
        self.outlier_cost = outlier_cost
        self.method = method
        self.metric = metric

    @property
    def nx(self) -> Any:
        """POT's backend for the fitted arrays. It is not stored, so pickles hold only arrays."""
        return get_backend(self.xs_) if hasattr(self, "xs_") else None

    def fit(self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None) -> Self:
        """Couple the source points `Xs` with the target points `Xt`.

        If both `ys` and `yt` are given, points of different labels are kept apart as far as the
        sizes of the classes allow. The label −1 marks an unlabelled point.
        """
        settings: dict[str, Any] = self.get_params()
        metric = settings.pop("metric")
        check_settings(SOLVE_NAMES, warns=False, **settings)
        if Xs is None or Xt is None:
            raise TypeError("fit needs both domains: call fit(Xs=..., Xt=...).")
        given = Xs, Xt
        Xs, Xt = _held_points(Xs=Xs, Xt=Xt)
        with ignore_fp_errors():
            geom = read_points(check_metric(metric, Xs), Xs, Xt)
            least_costs(geom)
            costs = geom.matrix()[0, ...]
        a, b = (full((size,), 1 / size, costs) for size in costs.shape)
        if ys is None or yt is None:
            plan, log = beta_ot(a, b, costs, log=True, **settings)
        else:
            ys, yt = _labels("ys", ys, Xs.shape[0])[:, None], _labels("yt", yt, Xt.shape[0])
            apart = (ys != yt) & (ys != _UNLABELLED) & (yt != _UNLABELLED)
            apart = convert(apart, costs, keep_dtype=True)
            costs, plan, log = _solve_keeping_apart(apart, a, b, costs, settings)
        self.xs_, self.xt_, self.mu_s, self.mu_t = Xs, Xt, a, b
        self.cost_, self.coupling_, self.log_ = costs, plan, log
        self.outliers_source_, self.outliers_target_ = log["outliers_a"], log["outliers_b"]
        self.columns_ = next((list(x.columns) for x in given if hasattr(x, "columns")), None)
        return self

    def transform(
        self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None, batch_size: int = 128
    ) -> Array:
        """Move the source points `Xs` to the target domain.

        A fitted point goes to the mean of where its mass goes. A new one moves as the nearest
        fitted point does, and those are found `batch_size` at a time.
        """
        return self._move("Xs", Xs, ROWS, batch_size)

    def inverse_transform(
        self, Xs: Any = None, ys: Any = None, Xt: Any = None, yt: Any = None, batch_size: int = 128
    ) -> Array:
        """Move the target points `Xt` to the source domain, in the way of `transform`."""
        return self._move("Xt", Xt, COLUMNS, batch_size)

    def transform_labels(self, ys: Any = None) -> Array:
        """For each target point, the share of its mass from each of the sorted labels in `ys`."""
        return self._spread("ys", ys, COLUMNS)

    def inverse_transform_labels(self, yt: Any = None) -> Array:
        """For each source point, the share of its mass to each of the sorted labels in `yt`."""
        return self._spread("yt", yt, ROWS)

    def _shares(self, side: int) -> Array:
        """A row for each point of `side`, which sums to 1 or, if it has no mass, to 0."""
        if not hasattr(self, "coupling_"):
            raise ValueError("This BetaTransport is not fitted. Call fit(Xs=..., Xt=...) first.")
        plan = self.coupling_ if side == ROWS else self.coupling_.T
        mass = namespace(plan).sum(plan, axis=1, keepdims=True)
        return plan / namespace(plan).where(mass > 0, mass, 1.0)

    def _move(self, name: str, points: Any, side: int, batch_size: int) -> Array:
        shares = self._shares(side)
        own, other = (self.xs_, self.xt_) if side == ROWS else (self.xt_, self.xs_)
        if points is None:
            raise TypeError(f"Give the points to move as {name}=...")
        if self.columns_ and list(getattr(points, "columns", self.columns_)) != self.columns_:
            raise ValueError(f"{name} has columns {list(points.columns)}, not {self.columns_}.")
        points = convert(_held_points(**{name: points, "the fitted data": own})[0], own)
        xp = namespace(own)
        moved = xp.where(xp.any(shares > 0, axis=1, keepdims=True), shares @ other, own)
        if points.shape == own.shape and bool(xp.all(points == own)):
            return moved
        metric = read_points("sqeuclidean", points, own)
        blocks = split_rows(arange(points.shape[0], own)[None, :, None], batch_size)
        tiles = (metric.subset(rows[0, :, 0], ROWS).matrix()[0, ...] for rows in blocks)
        return points + gather(moved - own, xp.concat([xp.argmin(x, axis=1) for x in tiles]))

    def _spread(self, name: str, labels: Any, side: int) -> Array:
        shares = self._shares(side)
        labels = _labels(name, labels, shares.shape[1])
        return shares @ convert(labels[:, None] == np.unique(labels), shares)


def _held_points(**clouds: Any) -> list[Array]:
    """The checked clouds. Dask arrays are computed, since all their costs are held anyway."""
    checked = check_points(common_array(**clouds), **clouds)
    return [to_host(x) if is_distributed(x) else x for x in checked]


def _labels(name: str, labels: Any, count: int) -> np.ndarray:
    labels = np.asarray(to_host(labels))
    if labels.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"{name} must have a label for each of {count} points, not {labels.shape}."
        )
    return labels.ravel()


def _solve_keeping_apart(
    apart: Array, a: Array, b: Array, costs: Array, settings: dict[str, Any]
) -> tuple[Array, Array, dict[str, Any]]:
    """The costs that were used, the plan and its log."""
    xp = namespace(costs)
    if settings["method"] == "early_stop":
        costs = xp.where(apart, math.inf, costs)
        return costs, *beta_ot(a, b, costs, log=True, **settings)
    # A coupling may be impossible without such pairs, so they are only made dear. Outliers are
    # found first, from the plain costs, since dear pairs would hide them.
    checked = check_settings(SOLVE_NAMES, warns=False, **settings)
    with ignore_fp_errors():
        geom = DenseCost(detach(costs)[None, :, :])
        task = make_task(geom, a[None, :], b[None, :], checked, from_points=True)
        rejection = STAGES[checked.method][0](task)
    a, b = (x[0, :] for x in task.among_kept(rejection).weights)
    kept = xp.where((a[:, None] > 0) & (b > 0) & (costs < math.inf), costs, 0.0)
    costs = xp.where(apart, _MISMATCH_MULTIPLE * detach(xp.max(xp.abs(kept))), costs)
    if settings["method"] == "refit":
        settings = settings | {"method": "converged"}
    settings = settings | {"outlier_cost": None}
    plan, log = beta_ot(a / xp.sum(a), b / xp.sum(b), costs, log=True, **settings)
    for key, mask in zip(("outliers_a", "outliers_b"), rejection.outliers, strict=True):
        log[key] = log[key] | mask[0, :]
    log |= {"method": checked.method, "outlier_cost": float(rejection.outlier_cost[0, 0])}
    return costs, plan, log
