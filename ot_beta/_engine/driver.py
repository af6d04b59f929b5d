"""The driver: survey the costs, select the outliers, solve. It takes any real costs.

Entry points and outer loops all come through here. It raises errors, and does not warn.
"""

from typing import NamedTuple

from .._backend.dispatch import Array
from .._geometry.base import Vectors
from .._geometry.full import FullGeometry
from .._geometry.survey import survey_costs
from .._rejection.flags import Selection
from .._solvers.problem import Pair
from .._solvers.solution import Solution
from .cost_checks import checked_survey, explaining_simplex
from .penalties import penalties_for
from .selection import select
from .settings import Settings
from .solves import Solves
from .stakes import Stakes, stakes_of


class Outcome(NamedTuple):
    """All that a solve gives. Its data are arrays, so a callback can return it."""

    solution: Solution
    """For weights of which the rows' sum to 1."""
    selection: Selection
    stakes: Stakes
    penalties: Vectors = ()
    """For soft marginals: one for both sides, or one for each."""


def transport(
    geom: FullGeometry,
    a: Array,
    b: Array,
    settings: Settings,
    selection: Selection | None = None,
    warm: Pair | None = None,
    from_points: bool = True,
) -> Outcome:
    """Solve for the weights `a` and `b`, from the potentials `warm`."""
    survey = checked_survey(geom, (a, b), settings, from_points)
    solves = Solves(geom, survey, (a, b), settings, warm)
    with explaining_simplex(geom):
        selection = selection or select(solves, is_solved_next=True)
        penalties = penalties_for(solves, selection)
        solution = solves.solution(selection.weights, penalties)
    return Outcome(solution, selection, stakes_of(solves, selection, solution), penalties)


def select_outliers(geom: FullGeometry, a: Array, b: Array, settings: Settings) -> Selection:
    """The selection that `transport` would make. It solves only as far as that takes."""
    solves = Solves(geom, checked_survey(geom, (a, b), settings), (a, b), settings)
    with explaining_simplex(geom):
        return select(solves, is_solved_next=False)


def automatic_penalties(geom: FullGeometry, selection: Selection, settings: Settings) -> Vectors:
    """The penalties that `transport` would choose for these costs."""
    kept = selection.weights
    return penalties_for(Solves(geom, survey_costs(geom, *kept), kept, settings), selection)
