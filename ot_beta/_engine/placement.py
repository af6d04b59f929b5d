"""Where a solve runs. Exact transport runs on the host, and the other routes beside the arrays."""

from functools import partial
from typing import Any

import numpy as np

from .._backend.conversion import has_host_view, to_host
from .._backend.dispatch import Array, any_set, is_numpy, is_on_accelerator, namespace
from .._backend.host import on_host
from .._backend.ops import arange
from .._backend.pytrees import flatten, map_arrays, unflatten
from .._backend.transforms import detach
from .._geometry.base import COLUMNS, ROWS, Vectors
from .._geometry.metrics import STANDARDIZED
from .._geometry.sparse import SparseCost
from .._rejection.verdicts import Doubts, Reason, Rejection, marked
from .._solvers.problem import Pair, WeightSlopes
from .._solvers.solution import Ending, Solution, SparsePlan
from .inputs import Inputs
from .routes import choose_route
from .settings import Settings
from .transport import Answer, problem_between, transport

_LEFT_OUT: Any = None  # The plan comes back from the host as a list, and the problem is rebuilt.


def as_solver_sees(inputs: Inputs, *others: Any) -> tuple[Any, ...]:
    """`inputs` and `others` without gradients, and as NumPy views if they are in host memory."""
    if is_numpy(inputs.a):
        return inputs, *others
    fixed, parameters = map_arrays(detach, ((inputs, *others), inputs.parameters()))
    return map_arrays(to_host, fixed) if has_host_view((fixed, parameters)) else fixed


def solve_fixed(
    fixed: Inputs, settings: Settings, warm: Pair | None, like: Array
) -> tuple[Inputs, Answer]:
    """The answer, and the inputs with the points that a standardized metric has counted."""
    (batch, m), n = fixed.a.shape, fixed.b.shape[1]
    is_one_on_host = is_numpy(fixed.a) and batch == 1 and not fixed.batched
    if choose_route(m * n, fixed.is_on_a_line, settings).is_exact and not is_one_on_host:
        return _one_at_a_time(fixed, settings, like)
    fixed = fixed.standardized(settings)
    answer = transport(fixed.read(like), fixed.a, fixed.b, settings, warm, fixed.metric is not None)
    ending = answer.solution.ending
    if is_on_accelerator(fixed.a) and any_set(
        (ending == float(Ending.ROUNDING)) | (ending == float(Ending.STALLED))
    ):
        # The host has float64 and the simplex, which resolve what the device cannot.
        fixed, warm = map_arrays(to_host, (fixed, warm))
        return solve_fixed(fixed, settings, warm, like)
    return fixed, answer


def _one_at_a_time(fixed: Inputs, settings: Settings, like: Array) -> tuple[Inputs, Answer]:
    """Each problem goes to the host whole, so a device is read once and little is compiled."""
    xp, (batch, m), n = namespace(fixed.a), fixed.a.shape, fixed.b.shape[1]
    if fixed.metric is None or callable(fixed.metric) or fixed.reference:
        metric, data = None, [fixed.read(like).fill()]
    else:
        metric, data = fixed.metric, [x if x.ndim == 3 else x[None, ...] for x in fixed.data]
        data = [xp.broadcast_to(x, (batch, *x.shape[1:])) for x in data]
    traced, outline = flatten(settings)
    numbers = [xp.broadcast_to(x, (batch,)) for x in traced]
    solve = partial(_solve_one, metric, outline)
    counted, (rows, columns, masses), (solution, rejection, rejected) = on_host(
        solve, (data, fixed.a, fixed.b, numbers), _template(fixed.a, fixed.b)
    )

    problems = arange(batch, rows)[:, None]
    rows, columns, masses = (
        xp.reshape(x, (-1,)) for x in (rows + m * problems, columns + n * problems, masses)
    )
    solution = solution._replace(
        plan=SparsePlan(SparseCost(rows, columns, masses, (batch, m, n)), masses),
        problem=problem_between(fixed.a, fixed.b, rejection, settings),
        ending=xp.where(xp.isnan(solution.ending), float(Ending.NOT_A_NUMBER), solution.ending),
    )
    if metric in STANDARDIZED:
        fixed = fixed._replace(counted=counted)
    return fixed, Answer(solution, rejection, rejected)


def _solve_one(
    metric: Any, outline: Any, data: Vectors, a: np.ndarray, b: np.ndarray, numbers: Vectors
) -> tuple[Any, ...]:
    settings = unflatten(outline, map(float, numbers))
    inputs = Inputs(tuple(data), a[None], b[None], metric=metric).standardized(settings)
    answer = transport(inputs.read(), inputs.a, inputs.b, settings, from_points=metric is not None)
    plan = answer.solution.plan.sparse()
    # A vertex has fewer pairs than points. The first pair fills the list up, with no mass.
    entries = [np.zeros(len(a) + len(b), x.dtype) for x in (plan.pairs.rows,) * 2 + (plan.masses,)]
    if count := len(plan.masses):
        entries[ROWS][:], entries[COLUMNS][:] = plan.pairs.rows[0], plan.pairs.columns[0]
    for filled, x in zip(entries, (plan.pairs.rows, plan.pairs.columns, plan.masses), strict=True):
        filled[:count] = x
    bare = answer.solution._replace(plan=_LEFT_OUT, problem=_LEFT_OUT)
    return inputs.counted or (a > 0, b > 0), entries, answer._replace(solution=bare)


def _template(a: Array, b: Array) -> tuple[Any, ...]:
    """Arrays of the shapes and types that `_solve_one` gives."""
    xp, vectors, flags, number = namespace(a), (a, b), (a > 0, b > 0), a[:, :1]
    masses, per_side = xp.concat(vectors, axis=1), xp.concat([number, number], axis=1)
    places = xp.broadcast_to(arange(masses.shape[1], a), masses.shape)
    solution = Solution(
        plan=_LEFT_OUT,
        marginals=vectors,
        value=number,
        problem=_LEFT_OUT,
        potentials=vectors,
        empty=flags,
        reg=number,
        iterations=number,
        ending=number,
        errors=(number,),
        multiplier=number,
        slopes=WeightSlopes(a, b, number),
    )
    reasons, doubts = [marked(x, Reason.FAR) for x in flags], Doubts(*[per_side] * 3)
    rejection = Rejection(reasons, vectors, number, doubts, vectors)
    return flags, (places, places, masses), Answer(solution, rejection, (number, number))
