"""Survey the costs, select the outliers, solve, and attach the gradients.

The jobs and the estimators use the names below, and the vocabulary of `settings` and `errors`.
"""

from .cost_checks import explaining_simplex, least_costs
from .driver import Outcome, automatic_penalties, select_outliers, transport
from .gradients import tracked_marginals, tracked_problem, value_of
from .inputs import Inputs
from .placement import Solved, detached, solve_inputs
from .routes import choose_route
from .stakes import no_stakes
from .two_spaces import TwoSpaceRule

__all__ = [
    "Inputs",
    "Outcome",
    "Solved",
    "TwoSpaceRule",
    "automatic_penalties",
    "choose_route",
    "detached",
    "explaining_simplex",
    "least_costs",
    "no_stakes",
    "select_outliers",
    "solve_inputs",
    "tracked_marginals",
    "tracked_problem",
    "transport",
    "value_of",
]
