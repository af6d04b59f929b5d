"""Which p-values to flag, so that a given share at most of the flagged points is good.

It is the procedure of Benjamini and Hochberg (1995), with the correction of Storey, Taylor and
Siegmund (2004). Bates et al. (2023) showed that both hold for conformal p-values.
"""

import math

import numpy as np
from scipy.stats import false_discovery_control

from .._engine.errors import warn

_CHANCE = 1e-3  # So many points at the least p-value are taken for junk if they are this unlikely.
_SAFETY_FACTOR = 1.5  # The size that is advised allows for an error in that count.


def discovery_level(p_values: np.ndarray, rate: float, trusted: int) -> float:
    """The highest p-value to flag, or 0. They are ranks among so many `trusted` points."""
    # Nearly all points above one half are good, and they are half of the good ones.
    good_share = min(1.0, (1 + np.sum(p_values > 0.5)) / (0.5 * len(p_values)))
    is_found = (false_discovery_control(p_values) * good_share <= rate) & (p_values <= 0.5)
    if is_found.any():
        return float(p_values[is_found].max())
    _warn_if_hidden(p_values, rate / good_share, trusted)
    return 0.0


def rows_for(level: float) -> int:
    """The fewest trusted points among which a p-value can be as low as `level`."""
    return math.ceil(1 / level - 1 - 1e-9)


def _warn_if_hidden(p_values: np.ndarray, rate: float, trusted: int) -> None:
    """Junk that outranks every trusted point is still not found, if those are too few."""
    size, count = len(p_values), int(np.sum(p_values < 1.5 / (trusted + 1)))
    # The chance that the highest `count` of all the good points are from the batch.
    chance = np.prod((size - np.arange(count)) / (size + trusted - np.arange(count)))
    if count and chance < _CHANCE:
        junk = count - size / (trusted + 1)  # So many good points are as odd by chance.
        warn(
            f"Nothing was flagged, though {count} of the {size} points look odder than every "
            f"trusted one. {trusted} trusted points are too few to show that at this "
            f"false_discovery_rate: about {rows_for(rate * junk / size / _SAFETY_FACTOR)} would do."
        )
