"""Which solver runs. Every caller asks here, and the manual has the same table."""

from enum import Enum, auto

from .._solvers.pot_simplex import has_sparse_simplex
from .._solvers.tuning import DENSE_SIMPLEX, FASTEST_EXACT
from .settings import Settings


class Route(Enum):
    EARLY_STOP = auto()
    NEWTON = auto()
    SORT = auto()
    SIMPLEX = auto()
    COLUMN_GENERATION = auto()

    @property
    def is_exact(self) -> bool:
        return self not in (Route.EARLY_STOP, Route.NEWTON)


def choose_route(pairs: int, on_a_line: bool, settings: Settings) -> Route:
    """It goes by sizes and settings alone, so every backend gives the same value."""
    if settings.method == "early_stop":
        return Route.EARLY_STOP
    if settings.exact == "never" or settings.unbalanced is not None:
        return Route.NEWTON
    if on_a_line and not settings.is_partial:
        return Route.SORT
    if settings.exact == "if_fastest" and pairs > FASTEST_EXACT:
        return Route.NEWTON
    if pairs <= DENSE_SIMPLEX or settings.is_partial or not has_sparse_simplex():
        return Route.SIMPLEX
    return Route.COLUMN_GENERATION
