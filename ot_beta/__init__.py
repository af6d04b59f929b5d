"""Outlier-robust optimal transport by β-potential regularization."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._api.calibrate import calibrate_outlier_cost, iteration_budget
from ._api.classic import beta_ot, beta_ot2
from ._api.format_1 import install_old_classes as _install_old_classes
from ._api.solve import solve, solve_sample
from ._engine.errors import BetaOTWarning, TooLargeError
from ._jobs.barycenter import free_support_barycenter
from ._jobs.comparison import Comparison, compare
from ._jobs.divergence import divergence
from ._jobs.drift.api import DriftTestResult, drift_test
from ._jobs.gromov.api import solve_gromov, solve_gromov_sample
from ._rejection.flags import Reason

if TYPE_CHECKING:
    from ._api.result import BetaOTResult

__version__ = "0.6.0"
__all__ = [
    "BetaOTResult",
    "BetaOTWarning",
    "Comparison",
    "DriftTestResult",
    "Reason",
    "TooLargeError",
    "beta_ot",
    "beta_ot2",
    "calibrate_outlier_cost",
    "compare",
    "divergence",
    "drift_test",
    "free_support_barycenter",
    "iteration_budget",
    "solve",
    "solve_gromov",
    "solve_gromov_sample",
    "solve_sample",
]

_install_old_classes()


def __getattr__(name: str) -> Any:
    # These import POT, scikit-learn or Matplotlib, which take seconds or may not be installed.
    if name == "BetaOTResult":
        return import_module("._api.result", __name__).BetaOTResult
    if name in ("da", "datasets", "outlier", "plot", "skada"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
