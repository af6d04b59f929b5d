"""Robust domain adaptation in the pipelines of SKADA."""

from typing import Any, Self

import numpy as np

from ._engine.errors import needs_extra
from ._engine.settings import Method, Penalty, Reg, Share, Side
from ._geometry.metrics import MetricLike
from .da import BetaTransport

with needs_extra("skada"):
    from skada._mapping import BaseOTMappingAdapter
    from skada.utils import check_X_domain, extract_source_indices, source_target_split

__all__ = ["BetaOTMappingAdapter"]


class BetaOTMappingAdapter(BaseOTMappingAdapter):
    """SKADA's mapping adapter over :class:`~ot_beta.da.BetaTransport`.

    It moves the source rows onto the target, and leaves the target rows as they are. Rejected
    source rows get a sample weight of 0, and under `unbalanced` each source row's weight follows
    the mass that it sent. As with SKADA's own reweighting adapters, a final estimator that takes
    weights must say whether it wants them, with ``set_fit_request(sample_weight=True)``.

    Parameters
    ----------
    reg, beta, outlier_cost, method, metric, trusted, contamination, max_contamination
        As in :class:`~ot_beta.da.BetaTransport`.
    norm, max_iter, tol, unbalanced
        As in :class:`~ot_beta.da.BetaTransport`.
    reweight : bool, default True
        If False, no weights are returned, and rejected rows count in full.

    Attributes
    ----------
    ot_transport_ : BetaTransport
        The fitted transport.

    Examples
    --------
    >>> import numpy as np
    >>> from ot_beta.skada import BetaOTMappingAdapter
    >>> X = np.array([[0.0], [1.0], [2.0], [90.0], [3.0], [4.0], [5.0]])
    >>> domains = np.array([1, 1, 1, 1, -1, -1, -1])
    >>> moved, given = BetaOTMappingAdapter().fit_transform(X, sample_domain=domains)
    >>> moved.ravel()[:4], given["sample_weight"][:4]
    (array([3., 4., 5., 5.]), array([1., 1., 1., 0.]))
    """

    __metadata_request__fit = {"sample_domain": True, "sample_weight": True}  # noqa: RUF012
    # Pickles from before these existed find them here.
    unbalanced: Penalty = None
    reweight: bool = True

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
        norm: str | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        unbalanced: Penalty = None,
        reweight: bool = True,
    ) -> None:
        super().__init__()
        self.reg = reg
        self.beta = beta
        self.outlier_cost = outlier_cost
        self.method = method
        self.metric = metric
        self.trusted = trusted
        self.contamination = contamination
        self.max_contamination = max_contamination
        self.norm = norm
        self.max_iter = max_iter
        self.tol = tol
        self.unbalanced = unbalanced
        self.reweight = reweight

    def fit(
        self, X: Any, y: Any = None, *, sample_domain: Any = None, sample_weight: Any = None
    ) -> Self:
        """Couple the domains.

        Parameters
        ----------
        X, y, sample_domain
            As in `fit_transform`.
        sample_weight : array-like of shape (n,), optional
            The weights of the rows. Those of each domain are scaled to sum to 1, and a domain
            with none counts as uniform.

        Returns
        -------
        BetaOTMappingAdapter
            The adapter itself.
        """
        X, sample_domain = check_X_domain(X, sample_domain)
        Xs, Xt, ys, yt = source_target_split(X, y, sample_domain=sample_domain)
        is_source, weights = extract_source_indices(sample_domain), _weights(sample_weight, len(X))
        # Pipelines often give the target no weight, since it has no labels to learn from.
        sides = (
            weights[x] if weights[x].any() else weights[x] + 1 for x in (is_source, ~is_source)
        )
        a, b = (x / x.sum() for x in sides)
        self.ot_transport_ = self._create_transport_estimator()._fit(Xs, ys, Xt, yt, a, b)
        return self

    def fit_transform(
        self, X: Any, y: Any = None, *, sample_domain: Any = None, **params: Any
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Couple the domains, move the source rows, and weigh them.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The rows of both domains.
        y : array-like of shape (n,), optional
            Their labels, masked on the target as SKADA does it.
        sample_domain : array-like of shape (n,)
            The domain of each row, which is negative for the target.
        **params
            A `sample_weight` among them bears on the coupling, and is handed on.

        Returns
        -------
        X : ndarray of shape (n, d)
            The adapted rows.
        params : dict
            Their ``"sample_weight"``, unless `reweight` is False.
        """
        X, sample_domain = check_X_domain(X, sample_domain)
        given = params.get("sample_weight")
        fitted = self.fit(X, y, sample_domain=sample_domain, sample_weight=given).ot_transport_
        moved = self.transform(X, sample_domain=sample_domain, allow_source=True)
        is_source, weights = extract_source_indices(sample_domain), _weights(given, len(X))
        if self.unbalanced is None:
            weights[is_source] *= np.logical_not(fitted.outliers_source_)
        else:
            sent = fitted.coupling_.sum(axis=1)
            weights[is_source] = sent / sent.sum() * weights[is_source].sum()
        return moved, {"sample_weight": weights} if self.reweight else {}

    def _create_transport_estimator(self) -> BetaTransport:
        return BetaTransport(**{k: x for k, x in self.get_params().items() if k != "reweight"})


def _weights(given: Any, count: int) -> np.ndarray:
    weights = np.ones(count) if given is None else np.array(given, float)
    if weights.shape != (count,) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError(f"sample_weight must be {count} finite numbers that are not negative.")
    return weights
