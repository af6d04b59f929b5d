"""Judge a solution: a name for how it ended, and a warning if it should not be trusted."""

from .._backend.dispatch import Array, any_concrete, is_traced
from .._backend.ops import total
from .._geometry.base import ROWS
from .._solvers.plan_stats import marginal_error
from .._solvers.solution import Solution
from .errors import first_flagged, in_problem
from .settings import Settings


def marginal_errors(solution: Solution) -> Array:
    return marginal_error(*solution.marginals, *solution.targets)


def diagnose(solution: Solution, settings: Settings) -> tuple[str, str | None]:
    if settings.method == "early_stop":
        return "Stopped early", _mass_warning(total(solution.marginals[ROWS]))
    if is_traced(solution.unfinished):
        return "Unknown while traced", None
    names, errors = settings.names, marginal_errors(solution)
    status = f"Not converged: {names.iterations} reached"
    if any_concrete(blurred := solution.unfinished & (errors < settings.tolerance)):
        return status, (
            f"The solver did not converge{in_problem(blurred)}: {names.iterations} was reached "
            f"before the value had settled, so it is too high. Raise {names.iterations}."
        )
    if any_concrete(cut_short := solution.unfinished):
        return status, (
            f"The solver did not converge{in_problem(cut_short)}: {names.iterations} was reached "
            f"with a marginal error of {first_flagged(errors, cut_short):.1e}. Raise "
            f"{names.iterations}, reg or {names.tolerance}. If M has forbidden pairs, check that "
            f"the rest can carry all the mass."
        )
    if settings.method != "refit_exact" and any_concrete(stuck := errors > 2 * settings.tolerance):
        return "Not converged: limited by rounding", (
            f"The solver did not converge{in_problem(stuck)}: rounding holds the marginal error at "
            f"{first_flagged(errors, stuck):.1e}. Use float64, or raise reg or {names.tolerance}."
        )
    return "Converged", None


def _mass_warning(mass: Array) -> str | None:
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
