"""Outlier detection by transport from a clean set, as a scikit-learn estimator."""

from ._detector import BetaOTDetector

__all__ = ["BetaOTDetector"]

BetaOTDetector.__module__ = __name__  # Pickles name the public class.
