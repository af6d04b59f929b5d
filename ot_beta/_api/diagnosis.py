"""Judge a solution: a name for how it ended, and warnings if it should not be trusted."""

import math

import numpy as np

from .._backend.conversion import numbers_to_host, to_host
from .._backend.dispatch import Array, any_set, is_traced, may_be_set
from .._backend.ops import as_counts, ignore_fp_errors, total
from .._backend.pytrees import map_arrays
from .._engine.by_cost import early_stop_costs
from .._engine.errors import first_flagged, in_problem
from .._engine.placement import Solved
from .._engine.settings import Settings
from .._geometry.base import COLUMNS, ROWS, SIDES
from .._geometry.survey import Survey
from .._rejection.flags import Doubts, Selection
from .._solvers.problem import Pair
from .._solvers.solution import EarlyStopPlan, Ending, Solution

_FAR_OFF = 0.75  # Outliers of a third of a side leave a marginal error of about two thirds.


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
        Ending.INFEASIBLE: "Not converged: the simplex found no feasible plan",
    }[Ending(int(np.max(to_host(ending))))]


@ignore_fp_errors()
def warnings_about(solved: Solved) -> list[str]:
    solution, settings = solved.solution, solved.settings
    if is_traced(solution.value):
        return []
    if settings.method == "early_stop":
        messages = [_about_mass(solution) or _about_length(solved)]
    else:
        weights = solved.fixed.a, solved.fixed.b
        messages = [
            _about_ending(settings, solution),
            selection_warning(settings, solved.selection, weights),
        ]
    return [message for message in messages if message]


def _about_ending(settings: Settings, solution: Solution) -> str | None:
    ending = solution.ending
    if not any_set(failed := ending != float(Ending.CONVERGED)):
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
        Ending.INFEASIBLE: "the simplex found no feasible plan. Check the weights and the costs.",
    }[Ending(int(first_flagged(ending, failed)))]
    return f"The solver did not converge{in_problem(failed)}: {reason}"


def selection_warning(settings: Settings, selection: Selection, weights: Pair) -> str | None:
    """One message for all that was dropped and doubted, in the first problem that needs one."""
    if settings.method not in ("refit", "refit_exact") or settings.contamination is not None:
        return None
    doubts = selection.flags.doubts
    if not (may_be_set(doubts.kept > 0) or any(map(may_be_set, selection.outliers))):
        return None
    unreachable = [
        total(w * as_counts(x == math.inf, w)) / total(w)
        for w, x in zip(weights, selection.flags.scores, strict=True)
    ]
    numbers = selection.rejected, left_shares(selection, weights), unreachable, doubts
    *per_side, doubts = map_arrays(to_host, numbers_to_host(numbers, weights[ROWS]))
    table = np.stack([*(np.concatenate(x, axis=1) for x in per_side), *doubts], axis=1)
    for problem, (dropped, left, cut_off, *doubt) in enumerate(table):
        if sentences := _about_selection(settings, dropped - left, left, cut_off, Doubts(*doubt)):
            return (f"In problem {problem}: " if len(table) > 1 else "") + " ".join(sentences)
    return None


def left_shares(selection: Selection, weights: Pair) -> list[Array]:
    return [total(w * x) / total(w) for w, x in zip(weights, selection.left, strict=True)]


def _about_selection(
    settings: Settings, dropped: np.ndarray, left: np.ndarray, cut_off: np.ndarray, doubts: Doubts
) -> list[str]:
    """Each array has a number for each side."""
    sentences, limits = [], settings.limits
    if doubts.dropped.any():
        why = (
            f"{_shares(doubts.near)} went without being far"
            if doubts.near.any()
            else "A compact group of that size may be a real mode, or drift"
        )
        sentences.append(
            f"The automatic rule dropped {_shares(dropped - cut_off)}. {why}. If it is real, give "
            f"max_contamination=0. If junk is expected, give trusted or max_contamination."
        )
    if doubts.kept.any() and limits.expects_junk:
        cause = "The rule" if limits.bounds is None else "max_contamination"
        sentences.append(
            f"{cause} keeps gross outliers that weigh {_shares(doubts.kept)}, so the value may be "
            f"far too high. Give a max_contamination that allows them, unless they are real."
        )
    elif doubts.kept.any():
        in_a, in_b = dropped + doubts.kept
        sentences.append(
            f"The automatic rule is unsure about {_shares(doubts.kept)}, which stays in. If that "
            f"is junk the value is too high: look at the scores, and give "
            f"contamination=({in_a:.2f}, {in_b:.2f}). To accept it, give max_contamination."
        )
    if (left := left * (left > 1e-6)).any():
        sentences.append(
            f"Without the far points, moving all the mass would cost more than with them or be "
            f"impossible, as between classes that may not mix. So {_shares(left)} was left behind "
            f"too, and the marginals are not the weights."
        )
    if (forced := cut_off * (cut_off > np.where(limits.judged, limits.bounds or 1, 0))).any():
        sentences.append(
            f"Points that weigh {_shares(forced)} have only forbidden (inf) pairs. They were "
            f"dropped in spite of trusted or max_contamination."
        )
    return sentences


def _shares(shares: np.ndarray) -> str:
    texts = [f"{x:.0%}" if x >= 0.005 else "under 1%" for x in shares]
    return " and ".join(f"{texts[k]} of {'ab'[k]}" for k in SIDES if shares[k] > 0)


def _about_length(solved: Solved) -> str | None:
    """The caller who gave no `outlier_cost` may not know how far the run has reached."""
    solution, settings, least_costs = (
        solved.solution,
        solved.settings,
        solved.selection.flags.scores,
    )
    if settings.outlier_cost is not None or settings.reg is None or settings.iterations is None:
        return None
    assert isinstance(solution.plan, EarlyStopPlan)
    survey = Survey(
        (least_costs[ROWS], least_costs[COLUMNS]),
        solution.plan.schedule.lowest,
        solution.ending == 0,
    )
    cut, _ = solved.fixed.read(solved.like).run(early_stop_costs, survey, solution.problem.weights)
    is_reached = [(least_costs[k] >= cut * (1 - 1e-6)) & (solution.marginals[k] > 0) for k in SIDES]
    count = total(as_counts(is_reached[ROWS], cut)) + total(as_counts(is_reached[COLUMNS], cut))
    if not any_set(reached := count > 0):
        return None
    iterations = settings.names.iterations
    return (
        f"The early stop ran long enough to give mass to {first_flagged(count, reached):.0f} far "
        f"outliers{in_problem(reached)}: it is robust only because it stops early. Leave "
        f'{iterations} out, give method="refit", or give '
        f"outlier_cost={first_flagged(cut, reached):.3g}."
    )


def _about_mass(solution: Solution) -> str | None:
    mass, error = total(solution.marginals[ROWS]), solution.errors[-1]
    if any_set(little := mass < 0.5):
        return (
            f"Only {first_flagged(mass, little):.1%} of the mass was moved{in_problem(little)}, so "
            f"the value is too low. The early stop ended before most points were reached: raise "
            f'outlier_cost, reg or the number of iterations, or use method="refit".'
        )
    if any_set(much := mass > 2):
        return (
            f"The early stop ended with {first_flagged(mass, much):.1f} times the mass that it "
            f'should have{in_problem(much)}. Use a smaller beta or reg, or method="refit".'
        )
    if any_set(far_off := error > _FAR_OFF):
        return (
            f"The early stop's marginals are far from the weights{in_problem(far_off)}, with an L1 "
            f"error of {first_flagged(error, far_off):.2f}, so its value is no distance. Run it "
            f'for longer with a smaller beta or reg, or use method="refit".'
        )
    return None
