"""Judge a solution: a name for how it ended, and warnings if it should not be trusted."""

import math

import numpy as np

from .._backend.conversion import numbers_to_host, to_host
from .._backend.dispatch import Array, any_concrete, is_traced
from .._backend.ops import as_counts, total
from .._geometry.base import COLUMNS, ROWS, SIDES
from .._rejection.far import least_cost_threshold
from .._rejection.tuning import LARGE_SHARE
from .._rejection.verdicts import Rejection
from .._solvers.problem import Pair
from .._solvers.solution import Ending, Solution
from .errors import first_flagged, in_problem
from .settings import Settings
from .transport import Task


def status_of(ending: Array, method: str, iterations_name: str) -> str:
    """For a batch, the worst of its endings."""
    if method == "early_stop":
        return "Stopped early"
    if is_traced(ending):
        return "Unknown while traced"
    return {
        Ending.CONVERGED: "Converged",
        Ending.OUT_OF_ITERATIONS: f"Not converged: {iterations_name} reached",
        Ending.ROUNDING: "Not converged: limited by rounding",
        Ending.STALLED: "Not converged: no progress",
        Ending.NOT_A_NUMBER: "Not converged: NaN or overflow",
    }[Ending(int(np.max(to_host(ending))))]


def warnings_about(task: Task, solution: Solution) -> list[str]:
    if is_traced(solution.value):
        return []
    if task.settings.method == "early_stop":
        messages = [_about_mass(total(solution.marginals[ROWS])) or _about_length(task, solution)]
    else:
        messages = [_about_ending(task, solution), rule_warning(task, solution.rejection)]
    return [message for message in messages if message]


def _about_ending(task: Task, solution: Solution) -> str | None:
    settings, ending = task.settings, solution.ending
    if not any_concrete(failed := ending != float(Ending.CONVERGED)):
        return None
    iterations, tolerance, _ = settings.names
    error = first_flagged(solution.errors[-1], failed)
    state = f"with a marginal error of {error:.1e}"
    if error < settings.tolerance:
        state = "before the value had settled, so it may be too high or too low"
    reason = {
        Ending.OUT_OF_ITERATIONS: (
            f"{iterations} was reached {state}. Raise {iterations}, reg or {tolerance}."
        ),
        Ending.ROUNDING: f"rounding stopped it {state}. Use float64, or raise reg or {tolerance}.",
        Ending.STALLED: (
            f"it stopped making progress {state}. If M has forbidden pairs, check that the rest "
            f'can carry all the mass, or use method="partial". Otherwise use float64, or raise reg '
            f"or {tolerance}."
        ),
        Ending.NOT_A_NUMBER: "it met a NaN or an overflow. Scale the costs, or use float64.",
    }[Ending(int(first_flagged(ending, failed)))]
    return f"The solver did not converge{in_problem(failed)}: {reason}"


def rule_warning(task: Task, rejection: Rejection) -> str | None:
    """A point that has no allowed pair goes by no choice of the rule's."""
    if not task.settings.is_automatic:
        return None
    rows, columns = (rejection.outliers[k] & (task.survey.nearest[k] < math.inf) for k in SIDES)
    return verdict_warning(
        task.settings, rejection._replace(outliers=(rows, columns)), task.problem.weights
    )


def verdict_warning(settings: Settings, rejection: Rejection, weights: Pair) -> str | None:
    if not settings.is_automatic or settings.max_contamination is not None:
        return None
    shares = rejection.shares(weights)
    counts = [total(as_counts(w > 0, w)) for w in weights]
    shares, counts, doubts = numbers_to_host((shares, counts, rejection.doubts), weights[ROWS])
    if any_concrete(both := doubts[ROWS] < 0):
        in_a, in_b = (first_flagged(-x, both) for x in doubts)
        return (
            f"The automatic rule dropped a group that both sides have{in_problem(both)}: "
            f"{in_a:.0%} of a and {in_b:.0%} of b. If it is clutter, give max_contamination to "
            f"allow that. If it is real, give max_contamination=0."
        )
    if any_concrete(kept := (doubts[ROWS] > 0) | (doubts[COLUMNS] > 0)):
        unsure = [first_flagged(x, kept) for x in doubts]
        where = " and ".join(
            f"{x:.0%} of {name}" for name, x in zip("ab", unsure, strict=True) if x
        )
        in_a, in_b = (x + first_flagged(y, kept) for x, y in zip(unsure, shares, strict=True))
        return (
            f"The automatic rule is unsure about {where}{in_problem(kept)}, and kept it. If that "
            f"is junk the value is too high: look at the scores, and give "
            f"contamination=({in_a:.2f}, {in_b:.2f}). To accept it, give max_contamination."
        )
    for name, share, count in zip("ab", shares, counts, strict=True):
        # Among very few points, any single one is a large share.
        if any_concrete(much := (share > LARGE_SHARE * (1 + 1e-5)) & (count * LARGE_SHARE > 1)):
            return (
                f"The automatic rule dropped {first_flagged(share, much):.0%} of the weight of "
                f"{name}{in_problem(much)}. So much may be a real part of the data. Look at the "
                f"outliers, and give max_contamination to say how much may go."
            )
    return None


def _about_length(task: Task, solution: Solution) -> str | None:
    """The caller who gave no `outlier_cost` may not know how far the run has reached."""
    geom, problem, survey, settings = task
    if settings.outlier_cost is not None or settings.reg is None or settings.iterations is None:
        return None
    cut = geom.run(least_cost_threshold, survey, problem.weights).cut + survey.lowest
    sides = zip(survey.nearest, solution.marginals, strict=True)
    count = sum(total(as_counts((nearest >= cut) & (mass > 0), cut)) for nearest, mass in sides)
    if not any_concrete(reached := count > 0):
        return None
    iterations = settings.names.iterations
    return (
        f"The early stop ran long enough to give mass to {first_flagged(count, reached):.0f} far "
        f"outliers{in_problem(reached)}: it is robust only because it stops early. Leave "
        f'{iterations} out, give method="refit", or give '
        f"outlier_cost={first_flagged(cut, reached):.3g}."
    )


def _about_mass(mass: Array) -> str | None:
    if any_concrete(little := mass < 0.5):
        return (
            f"Only {first_flagged(mass, little):.1%} of the mass was moved{in_problem(little)}, so "
            f"the value is too low. The early stop ended before most points were reached: raise "
            f'outlier_cost, reg or the number of iterations, or use method="refit".'
        )
    if any_concrete(much := mass > 2):
        return (
            f"The early stop ended with {first_flagged(mass, much):.1f} times the mass that it "
            f'should have{in_problem(much)}. Use a smaller beta or reg, or method="refit".'
        )
    return None
