"""Solve for an entry point, warn if need be, and write the log."""

from collections.abc import Callable, Sequence
from typing import Any

from .._backend.conversion import static_text, to_like
from .._backend.dispatch import Array, is_traced, namespace, needs_gradient
from .._backend.ops import ignore_fp_errors, total
from .._backend.transforms import detach, zero_that_refuses
from .._engine.driver import select_outliers
from .._engine.errors import warn
from .._engine.gradients import has_tracked_plan, plan_dependency, plan_surrogate
from .._engine.inputs import Inputs
from .._engine.placement import Solved, solve_inputs
from .._engine.settings import Settings
from .._geometry.base import ROWS
from .._rejection.flags import Flags, Selection
from .._solvers.problem import Pair
from .._solvers.solution import Ending
from .diagnosis import left_shares, selection_warning, warnings_about
from .held_plan import HeldPlan, hold
from .validate import check_start

NO_EXACT_GRADIENT = (
    'An exact plan has no gradient in the weights. Give reg="auto" for a plan that has, or '
    'grad="envelope" to hold this one fixed.'
)


def run(
    inputs: Inputs,
    settings: Settings,
    start: Any = None,
    verbose: bool = False,
    selection: Selection | None = None,
) -> Solved:
    start = check_start(settings.names.start, start, detach(inputs.a), inputs.b)
    solved = solve_inputs(inputs, settings, selection, start, verbose)
    for message in warnings_about(solved) if settings.warns else ():
        warn(message)
    return solved


def whole_outliers(
    fixed: Inputs,
    settings: Settings,
    like: Array | None = None,
    amended: Callable[[Flags], Flags] = lambda flags: flags,
) -> Selection:
    """The points that a job leaves out, with their warning. No kept point leaves mass behind."""
    a, b = fixed.a, fixed.b
    if settings.contamination is not None:  # The solver chooses them, wherever it runs.
        return Selection.of(solve_inputs(fixed, settings).selection.flags, a, b)
    selection = Selection.of(amended(select_outliers(fixed.read(like), a, b, settings).flags), a, b)
    if settings.warns and (message := selection_warning(settings, selection, (a, b))):
        warn(message)
    return selection


def number_of(solved: Solved, x: Array) -> Array:
    """A number for each problem of a batch, or else just one."""
    return x[:, 0] if solved.inputs.batched else x[0, 0]


def vectors_of(solved: Solved, pair: Sequence[Array]) -> Pair:
    rows, columns = (to_like(x, solved.like) for x in pair)
    return (rows, columns) if solved.inputs.batched else (rows[0, ...], columns[0, ...])


def refusing(x: Array, dependency: Array | None, message: str) -> Array:
    """`x`, which depends on what `dependency` does, in a way that has no derivative here."""
    if dependency is None or not needs_gradient(dependency):
        return x
    return x + zero_that_refuses(namespace(dependency).sum(dependency), message)


def plan_of(solved: Solved, held: HeldPlan | None = None) -> Array:
    plan = (held or hold(solved)).dense()
    if not has_tracked_plan(solved):
        return refusing(plan, plan_dependency(solved), NO_EXACT_GRADIENT)
    gradient = plan_surrogate(solved)
    return plan + (gradient if solved.inputs.batched else gradient[0, ...])


@ignore_fp_errors()
def log_of(solved: Solved) -> dict[str, Any]:
    solution, selection, xp = solved.solution, solved.selection, namespace(solved.solution.value)
    flags = selection.flags
    is_readable = not (solved.inputs.batched or is_traced(solution.value))

    def plain(x: Array, kind: type = float) -> Any:
        """A Python number where there is just one and it can be read."""
        return kind(x[0, 0]) if is_readable else number_of(solved, solved.for_caller(x))

    log = {
        "err": [plain(error) for error in solution.errors],
        "niter": plain(xp.astype(solution.iterations, xp.int32), int),
        "converged": plain(solution.ending == float(Ending.CONVERGED), bool),
        "method": static_text(solved.settings.method, solution.value),
        "reg": plain(solution.reg),
        "outlier_cost": plain(flags.outlier_cost),
        "mass": plain(solved.total * total(solution.marginals[ROWS])),
        "potentials": vectors_of(solved, solution.potentials),
    }
    if shown := tuple(map(plain, solved.outcome.penalties)):
        log["unbalanced"] = shown if len(shown) > 1 else shown[0]
    outliers, scores, reasons = (
        vectors_of(solved, x) for x in (flags.outliers, flags.scores, flags.reasons)
    )
    left = left_shares(selection, (solved.fixed.a, solved.fixed.b))
    stakes = solved.outcome.stakes
    doubts = xp.maximum(flags.doubts.dropped, stakes.dropped_weight)
    doubts = doubts + xp.maximum(flags.doubts.kept, stakes.kept_weight)
    for side, name in enumerate("ab"):
        log[f"outliers_{name}"], log[f"scores_{name}"] = outliers[side], scores[side]
        log[f"rejected_{name}"] = plain(selection.rejected[side])
        log[f"reasons_{name}"] = reasons[side]
        doubt = doubts[:, side : side + 1]
        log[f"doubt_{name}"] = plain(doubt + xp.where(left[side] > 1e-6, left[side], 0.0))
    return log
