"""Robust domain adaptation in the pipelines of SKADA."""

from typing import Any

import numpy as np

from ._engine.errors import needs_extra
from ._engine.settings import Method, Reg, Share, Side
from ._geometry.metrics import MetricLike
from .da import BetaTransport

with needs_extra("skada"):
    from skada._mapping import BaseOTMappingAdapter
    from skada.utils import check_X_domain, extract_source_indices

__all__ = ["BetaOTMappingAdapter"]


class BetaOTMappingAdapter(BaseOTMappingAdapter):
    """SKADA's mapping adapter over :class:`~ot_beta.da.BetaTransport`.

    It moves the source rows onto the target, and leaves the target rows as they are. Rejected
    source rows get a sample weight of 0. As after SKADA's reweighting adapters, a final estimator
    that takes weights must ask for them, with ``set_fit_request(sample_weight=True)``.

    Parameters
    ----------
    reg, beta, outlier_cost, method, metric, trusted, contamination, max_contamination
        As in :class:`~ot_beta.da.BetaTransport`.
    norm, max_iter, tol
        As in :class:`~ot_beta.da.BetaTransport`.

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
            A `sample_weight` among them is handed on, with 0 for the rejected rows.

        Returns
        -------
        X : ndarray of shape (n, d)
            The adapted rows.
        params : dict
            Their ``"sample_weight"``.
        """
        X, sample_domain = check_X_domain(X, sample_domain)
        moved = super().fit_transform(X, y, sample_domain=sample_domain)
        given = params.get("sample_weight")
        weights = np.ones(len(X)) if given is None else np.array(given, float)
        weights[extract_source_indices(sample_domain)] *= ~self.ot_transport_.outliers_source_
        return moved, {"sample_weight": weights}

    def _create_transport_estimator(self) -> BetaTransport:
        return BetaTransport(**self.get_params(deep=False))
