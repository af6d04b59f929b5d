"""What every solver returns."""

from typing import NamedTuple

from .._backend.dispatch import Array
from .._geometry.sparse import SparseCost
from .plans import Plan
from .problem import Pair, Partial
from .schedule import Schedule


class Solution(NamedTuple):
    """A solved batch, for weights that sum to 1."""

    plan: Plan
    marginals: Pair
    value: Array
    targets: Pair
    """The marginals that were aimed at: after a refit, the weights that were kept."""
    potentials: Pair
    empty: Pair
    """The points that have weight, and that the method left without mass."""
    reg: Array
    iterations: Array
    ending: Array
    """Each problem's `Ending`."""
    errors: tuple[Array, ...]
    """The marginal errors on the way, the last being the plan's."""
    price: Array | None = None
    """Under partial transport, the cost from which no pair carries mass."""
    bounds: Partial | None = None
    schedule: Schedule | None = None
    working_set: SparseCost | None = None
    """Every pair that had a part in an early stop, from which it can be run again."""
