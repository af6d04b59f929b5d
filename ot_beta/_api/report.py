"""Solve for an entry point, warn if need be, and write the log."""

from collections.abc import Sequence
from typing import Any

from .._backend.conversion import static_text
from .._backend.dispatch import Array, is_traced, namespace, needs_gradient
from .._backend.ops import ignore_fp_errors, normalized, total
from .._backend.transforms import detach, zero_that_refuses
from .._engine.errors import warn
from .._engine.inputs import Inputs
from .._engine.settings import Settings
from .._engine.solved import Solved
from .._geometry.base import COLUMNS, ROWS
from .._solvers.problem import Pair
from .._solvers.solution import Ending
from .diagnosis import left_shares, warnings_about
from .held_plan import HeldPlan, hold
from .validate import check_start

NO_EXACT_GRADIENT = (
    'An exact plan has no gradient in the weights. Give reg="auto" for a plan that has, or '
    'grad="envelope" to hold this one fixed.'
)


def run(inputs: Inputs, settings: Settings, start: Any = None, verbose: bool = False) -> Solved:
    start = check_start(settings.names.start, start, detach(inputs.a), inputs.b)
    solved = Solved(inputs, settings, start, verbose)
    for message in warnings_about(solved) if settings.warns else ():
        warn(message)
    return solved


def number_of(solved: Solved, x: Array) -> Array:
    """A number for each problem of a batch, or else just one."""
    return x[:, 0] if solved.inputs.batched else x[0, 0]


def vectors_of(solved: Solved, pair: Sequence[Array]) -> Pair:
    rows, columns = solved.adopt(pair[ROWS]), solved.adopt(pair[COLUMNS])
    return (rows, columns) if solved.inputs.batched else (rows[0, ...], columns[0, ...])


def refusing(x: Array, tie: Array | None, message: str) -> Array:
    """`x`, which depends on what `tie` does, in a way that has no derivative here."""
    if tie is None or not needs_gradient(tie):
        return x
    return x + zero_that_refuses(namespace(tie).sum(tie), message)


def plan_of(solved: Solved, held: HeldPlan | None = None) -> Array:
    plan = (held or hold(solved)).dense()
    if not solved.has_tracked_plan:
        return refusing(plan, solved.plan_tie(), NO_EXACT_GRADIENT)
    gradient = solved.plan_gradient()
    return plan + (gradient if solved.inputs.batched else gradient[0, ...])


@ignore_fp_errors()
def log_of(solved: Solved) -> dict[str, Any]:
    solution, rejection, xp = solved.solution, solved.rejection, namespace(solved.total)
    is_readable = not (solved.inputs.batched or is_traced(solution.value))

    def plain(x: Array, kind: type = float) -> Any:
        """A Python number where there is just one and it can be read."""
        return kind(x[0, 0]) if is_readable else number_of(solved, solved.adopt(x))

    log = {
        "err": [plain(error) for error in solution.errors],
        "niter": plain(xp.astype(solution.iterations, xp.int32), int),
        "converged": plain(solution.ending == float(Ending.CONVERGED), bool),
        "method": static_text(solved.settings.method, solution.value),
        "reg": plain(solution.reg),
        "outlier_cost": plain(rejection.outlier_cost),
        "mass": plain(solved.total * total(solution.marginals[ROWS])),
        "potentials": vectors_of(solved, solution.potentials),
    }
    if (penalties := solved.settings.unbalanced) is not None:
        shown = tuple(plain(xp.zeros_like(solved.total) + x) for x in penalties)
        log["unbalanced"] = shown if len(shown) > 1 else shown[0]
    outliers, scores = vectors_of(solved, rejection.outliers), vectors_of(solved, rejection.scores)
    reasons, doubts = vectors_of(solved, rejection.reasons), rejection.doubts
    left = left_shares(rejection, (normalized(solved.fixed.a), normalized(solved.fixed.b)))
    for side, name in enumerate("ab"):
        log[f"outliers_{name}"], log[f"scores_{name}"] = outliers[side], scores[side]
        log[f"rejected_{name}"] = plain(solved.rejected[side])
        log[f"reasons_{name}"] = reasons[side]
        doubt = (doubts.dropped + doubts.kept)[:, side : side + 1]
        log[f"doubt_{name}"] = plain(doubt + xp.where(left[side] > 1e-6, left[side], 0.0))
    return log
