"""Judge a solution: a name for how it ended, and warnings if it should not be trusted."""

import math
import operator

import numpy as np

from .._backend.conversion import numbers_to_host, to_host
from .._backend.dispatch import Array, any_set, is_traced, may_be_set, rounding
from .._backend.ops import as_counts, ignore_fp_errors, total
from .._backend.pytrees import map_arrays
from .._engine.by_cost import early_stop_costs
from .._engine.errors import first_flagged, in_problem
from .._engine.placement import Solved
from .._engine.settings import Settings
from .._engine.stakes import Stakes, no_stakes
from .._geometry.base import COLUMNS, ROWS, SIDES
from .._geometry.survey import Survey
from .._rejection.flags import ROUNDED, Doubts, Selection
from .._rejection.tuning import DOUBTED
from .._solvers.problem import Pair
from .._solvers.solution import EarlyStopPlan, Ending, Solution
from .held_plan import is_empty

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
        messages = [_about_mass(settings, solution) or _about_length(solved)]
    else:
        weights = solved.fixed.a, solved.fixed.b
        messages = [
            _about_ending(settings, solution, solved.like) or _about_underflow(solved),
            selection_warning(settings, solved.selection, weights, solved.outcome.stakes),
        ]
    return [message for message in messages if message]


def _about_underflow(solved: Solved) -> str | None:
    if not solved.outcome.penalties:
        return None
    is_lost = is_empty(total(solved.solution.marginals[ROWS]), solved.like) & (solved.total > 0)
    if not any_set(is_lost):
        return None
    return (
        f"Next to no mass moves{in_problem(is_lost)}, since the penalty is far under every cost. "
        f'unbalanced is in the units of the costs: raise it, or give unbalanced="auto".'
    )


def _about_ending(settings: Settings, solution: Solution, like: Array) -> str | None:
    ending = solution.ending
    if not any_set(failed := ending != float(Ending.CONVERGED)):
        return None
    iterations, tolerance, _ = settings.names
    error = first_flagged(solution.errors[-1], failed)
    state = f"with a marginal error of {error:.1e}"
    if error < settings.tolerance:
        state = "before the value had settled, so it may be too high or too low"
    float64 = ", or use float64" * (rounding(like) > math.ulp(1.0))
    infeasible = (
        "If M has forbidden pairs, the rest may not carry all the mass: allow more, or give solve "
        "a finite unbalanced for both sides. Otherwise raise"
    )
    reason = {
        Ending.OUT_OF_ITERATIONS: (
            f"{iterations} was reached {state}. Raise {iterations}, reg or {tolerance}."
        ),
        Ending.ROUNDING: f"rounding stopped it {state}. Raise reg or {tolerance}{float64}.",
        Ending.STALLED: (
            f"it stopped making progress {state}. "
            f"{'Raise' if all(settings.soft_sides) else infeasible} reg or {tolerance}{float64}."
        ),
        Ending.NOT_A_NUMBER: f"it met a NaN or an overflow. Scale the costs{float64}.",
        Ending.INFEASIBLE: "the simplex found no feasible plan. Check the weights and the costs.",
    }[Ending(int(first_flagged(ending, failed)))]
    return f"The solver did not converge{in_problem(failed)}: {reason}"


def selection_warning(
    settings: Settings, selection: Selection, weights: Pair, stakes: Stakes | None = None
) -> str | None:
    """One message for all that was dropped and doubted, in the first problem that needs one."""
    if settings.method not in ("refit", "refit_exact") or settings.contamination is not None:
        return None
    doubts, stakes = selection.flags.doubts, stakes or no_stakes(weights[ROWS])
    if not any(map(may_be_set, (doubts.kept > 0, stakes.kept > 0, *selection.outliers))):
        return None
    unreachable = [
        total(w * as_counts(x == math.inf, w)) / total(w)
        for w, x in zip(weights, selection.flags.scores, strict=True)
    ]
    numbers = selection.rejected, left_shares(selection, weights), unreachable, doubts, stakes
    *per_side, doubts, stakes = map_arrays(to_host, numbers_to_host(numbers, weights[ROWS]))
    dropped, left, cut_off = (np.concatenate(x, axis=1) for x in per_side)
    for k in range(len(dropped)):
        own = map_arrays(operator.itemgetter(k), (dropped - left, left, cut_off, doubts, stakes))
        if sentences := _about_selection(settings, *own):
            return (f"In problem {k}: " if len(dropped) > 1 else "") + " ".join(sentences)
    return None


def left_shares(selection: Selection, weights: Pair) -> list[Array]:
    return [total(w * x) / total(w) for w, x in zip(weights, selection.left, strict=True)]


def _about_selection(
    settings: Settings,
    dropped: np.ndarray,
    left: np.ndarray,
    cut_off: np.ndarray,
    doubts: Doubts,
    stakes: Stakes,
) -> list[str]:
    """The first three arrays have a number for each side."""
    sentences, limits = [], settings.limits
    if doubts.dropped.any() or stakes.dropped.any():
        sentences.append(f"The automatic rule dropped {_shares(dropped - cut_off)}.")
        if doubts.near.any():
            sentences.append(f"{_shares(doubts.near)} went without being far.")
        elif doubts.compact.any():
            sentences.append("A compact group of that size may be a real mode, or drift.")
        if stakes.dropped.any():
            sentences.append(
                f"With the doubtful ones the value would be about {1 + stakes.dropped[0]:,.1f} "
                f"times as high."
            )
        sentences.append(
            "If it is real, give max_contamination=0. If junk is expected, give trusted or "
            "max_contamination."
        )
    unsure = np.maximum(doubts.kept, stakes.kept_weight)
    if doubts.kept.any() and limits.expects_junk:
        cause = "The rule" if limits.bounds is None else "max_contamination"
        sentences.append(
            f"{cause} keeps gross outliers that weigh {_shares(doubts.kept)}, so the value may be "
            f"far too high. Give a max_contamination that allows them, unless they are real."
        )
    elif unsure.any():
        in_a, in_b = np.abs(np.ceil(100 * (dropped + unsure) - 1e-3)) / 100
        way_out = (
            "outlier_cost" if settings.unbalanced else f"contamination=({in_a:.2f}, {in_b:.2f})"
        )
        carries = f" and carries {stakes.kept[0]:.0%} of the value" * bool(stakes.kept.any())
        sentences.append(
            f"The automatic rule is unsure about {_shares(unsure)}, which stays in{carries}. If "
            f"that is junk the value is too high: look at the scores, and give {way_out}. To "
            f"accept it, give max_contamination."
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
    elif not limits.expects_junk and (cut_off * ROUNDED >= DOUBTED[1]).any():
        sentences.append(
            f"The automatic rule dropped {_shares(cut_off)}, which has only forbidden (inf) pairs. "
            f"If that is expected, give those points the weight 0."
        )
    return sentences


def _shares(shares: np.ndarray) -> str:
    texts = [f"{x:.0%}" if x >= 0.0095 else "under 1%" for x in shares]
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


def _about_mass(settings: Settings, solution: Solution) -> str | None:
    mass, error = total(solution.marginals[ROWS]), solution.errors[-1]
    iterations = settings.names.iterations
    way_out = f'Give method="refit" and leave {iterations} out'
    if settings.outlier_cost is None and settings.reg is not None and settings.iterations:
        way_out += f", or raise {iterations} until the run is long enough"
    if any_set(little := mass < 0.5):
        return (
            f"Only {first_flagged(mass, little):.1%} of the mass was moved{in_problem(little)}, so "
            f"the value is too low. The early stop ended before most points were reached. "
            f"{way_out if settings.outlier_cost is None else 'Raise outlier_cost'}."
        )
    if any_set(much := mass > 2):
        return (
            f"The early stop ended with {first_flagged(mass, much):.1f} times the mass that it "
            f"should have{in_problem(much)}. {way_out}."
        )
    if any_set(far_off := error > _FAR_OFF):
        return (
            f"The early stop's marginals are far from the weights{in_problem(far_off)}, with an L1 "
            f"error of {first_flagged(error, far_off):.2f}, so its value is no distance. {way_out}."
        )
    return None
