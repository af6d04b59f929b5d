"""Where a solve runs. Exact transport runs on the host, and the other routes beside the arrays."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._backend.conversion import convert, has_host_view, to_host
from .._backend.dispatch import Array, any_set, is_numpy, is_on_accelerator, namespace
from .._backend.host import naming_problem, on_host
from .._backend.ops import arange
from .._backend.pytrees import flatten, map_arrays, stacked, unflatten
from .._backend.sizes import sizes_for
from .._backend.transforms import detach
from .._geometry.base import Vectors
from .._geometry.full import FullGeometry
from .._geometry.metrics import STANDARDIZED
from .._geometry.sparse import SparseCost, join
from .._geometry.survey import Survey
from .._rejection.verdicts import Rejection, keep_all
from .._solvers.problem import Pair, WeightSlopes
from .._solvers.solution import DualPlan, Ending, Solution, SparsePlan
from .inputs import Inputs
from .routes import Route, choose_route
from .settings import Settings
from .transport import Answer, problem_between, transport

AUTO_PENALTY = 0.3  # Of the balanced value. It was chosen on adaptation between sets of images.


def as_solver_sees(inputs: Inputs, *others: Any) -> tuple[Any, ...]:
    """`inputs` and `others` without gradients, and as NumPy views if they are in host memory."""
    if is_numpy(inputs.a):
        return inputs, *others
    fixed, parameters = map_arrays(detach, ((inputs, *others), inputs.parameters()))
    return map_arrays(to_host, fixed) if has_host_view((fixed, parameters)) else fixed


def with_penalty(fixed: Inputs, settings: Settings, like: Array) -> Settings:
    """The settings with a number for each problem in place of ``unbalanced="auto"``."""
    if not isinstance(settings.unbalanced, str):
        return settings
    balanced = settings._replace(unbalanced=None, reg=None, exact="if_fastest", iterations=None)
    value = solve_fixed(fixed, balanced, None, like)[1].solution.value
    # Between equal samples nothing has to move, and any penalty gives that plan.
    penalty = namespace(value).where(value == 0, 1.0, AUTO_PENALTY * namespace(value).abs(value))
    return settings._replace(unbalanced=(convert(penalty, fixed.a),))


def solve_fixed(
    fixed: Inputs, settings: Settings, warm: Pair | None, like: Array
) -> tuple[Inputs, Answer]:
    """The answer, and the inputs with the points that a standardized metric has counted."""
    m, n = fixed.a.shape[1], fixed.b.shape[1]
    route, is_on_host = choose_route(m * n, fixed.is_on_a_line, settings), is_numpy(fixed.a)
    if route.is_exact and (fixed.batched or not is_on_host):
        return _exact_on_host(fixed, settings, like)
    is_large = m * n > sizes_for(fixed.a).small_problem
    if route is Route.NEWTON and is_on_host and fixed.batched and is_large:
        return _one_at_a_time(fixed, settings, warm, like)
    fixed = fixed.standardized(settings)
    answer = transport(fixed.read(like), fixed.a, fixed.b, settings, warm, fixed.metric is not None)
    ending = answer.solution.ending
    if is_on_accelerator(fixed.a) and any_set(
        (ending == float(Ending.ROUNDING)) | (ending == float(Ending.STALLED))
    ):
        # The host has float64 and the simplex, which resolve what the device cannot.
        fixed, settings, warm = map_arrays(to_host, (fixed, settings, warm))
        return solve_fixed(fixed, settings, warm, like)
    return fixed, answer


# Large problems on the host. Alone, each can use a tree, coarse levels and the simplex.


def _row(k: int, x: Array) -> Array:
    return x[k : k + 1] if x.ndim == 2 else x


def _one_at_a_time(
    fixed: Inputs, settings: Settings, warm: Pair | None, like: Array
) -> tuple[Inputs, Answer]:
    counted, answers = [], []
    for k in range(fixed.a.shape[0]):
        own, start = map_arrays(partial(_row, k), (settings, warm))
        with naming_problem(k):
            inputs, answer = solve_fixed(fixed.problem(k), own, start, like)
        counted.append(inputs.counted)
        answers.append(answer)
    fixed = fixed._replace(counted=stacked(counted))
    plans = [answer.solution.plan for answer in answers]
    # The runs differ in their pairs and in their length, so only their last errors are kept.
    none: Any = None
    bare = [x.solution._replace(plan=none, errors=x.solution.errors[-1:]) for x in answers]
    solution = stacked(bare)._replace(plan=_stacked_plans(plans, lambda: fixed.read(like)))
    return fixed, Answer(solution, *stacked([answer[1:] for answer in answers]))


def _stacked_plans(plans: Sequence[Any], whole: Callable[[], FullGeometry]) -> DualPlan:
    duals, lists = stacked([plan.duals for plan in plans]), [plan.geom for plan in plans]
    if not all(isinstance(x, SparseCost) for x in lists):
        return DualPlan(whole(), plans[0].regularizer, duals)
    _, m, n = lists[0].shape
    shape = len(lists), m, n
    parts = [
        SparseCost(x.rows + k * m, x.columns + k * n, x.costs, shape) for k, x in enumerate(lists)
    ]
    return DualPlan(join(parts), plans[0].regularizer, duals)


# Exact transport from a device, a batch or a trace. Each problem goes to the host whole, so a
# device is read once and little is compiled.


class _Exact(NamedTuple):
    """An exact answer, in arrays whose sizes are known before it is solved."""

    rows: Array
    columns: Array
    masses: Array
    marginals: Pair
    potentials: Pair
    slopes: WeightSlopes
    empty: Pair
    value: Array
    ending: Array
    error: Array
    rejection: Rejection
    rejected: Pair
    counted: Vectors


def _exact_on_host(fixed: Inputs, settings: Settings, like: Array) -> tuple[Inputs, Answer]:
    xp, (batch, m), n = namespace(fixed.a), fixed.a.shape, fixed.b.shape[1]
    if fixed.metric is None or callable(fixed.metric):
        metric, data, reference = None, [fixed.read(like).fill()], []
    else:
        metric = fixed.metric
        data, reference = (
            [xp.broadcast_to(x, (batch, *x.shape[-2:])) for x in clouds]
            for clouds in (fixed.data, fixed.reference)
        )
    traced, outline = flatten(settings)
    numbers = [xp.broadcast_to(x, (batch,)) for x in traced]
    given = Inputs(tuple(data), fixed.a, fixed.b, False, metric, fixed.counted, tuple(reference))
    found = on_host(partial(_solve_one, outline), (given, numbers), _blank(fixed.a, fixed.b))

    problems, zero = arange(batch, found.rows)[:, None], xp.zeros_like(found.value)
    rows, columns, masses = (
        xp.reshape(x, (-1,))
        for x in (found.rows + m * problems, found.columns + n * problems, found.masses)
    )
    solution = Solution(
        plan=SparsePlan(SparseCost(rows, columns, masses, (batch, m, n)), masses),
        marginals=found.marginals,
        value=found.value,
        problem=problem_between(fixed.a, fixed.b, found.rejection, settings),
        potentials=found.potentials,
        empty=found.empty,
        reg=zero,
        iterations=zero,
        ending=xp.where(xp.isnan(found.ending), float(Ending.NOT_A_NUMBER), found.ending),
        errors=(found.error,),
        multiplier=found.slopes.mass,
        slopes=found.slopes,
    )
    if metric in STANDARDIZED:
        fixed = fixed._replace(counted=found.counted)
    return fixed, Answer(solution, found.rejection, found.rejected)


def _solve_one(outline: Hashable, given: Inputs, numbers: Vectors) -> _Exact:
    settings = unflatten(outline, map(float, numbers))
    a, b, counted = map_arrays(lambda x: x[None], (given.a, given.b, given.counted))
    inputs = given._replace(a=a, b=b, counted=counted).standardized(settings)
    solution, rejection, rejected = transport(
        inputs.read(), a, b, settings, from_points=inputs.metric is not None
    )
    plan = solution.plan
    assert isinstance(plan, SparsePlan) and solution.slopes is not None
    # A vertex has fewer pairs than points. The list is filled up with repeats that have no mass.
    size = a.size + b.size
    return _Exact(
        rows=np.resize(plan.pairs.rows, size),
        columns=np.resize(plan.pairs.columns, size),
        masses=np.append(plan.masses, np.zeros(size - len(plan.masses))),
        marginals=solution.marginals,
        potentials=solution.potentials,
        slopes=solution.slopes,
        empty=solution.empty,
        value=solution.value,
        ending=solution.ending,
        error=solution.errors[-1],
        rejection=rejection,
        rejected=rejected,
        counted=inputs.counted or (a > 0, b > 0),
    )


def _blank(a: Array, b: Array) -> _Exact:
    """Arrays of the shapes and types that the host gives back."""
    xp, number, flags = namespace(a), a[:, :1], (a > 0, b > 0)
    masses = xp.concat([a, b], axis=1)
    places = xp.broadcast_to(arange(masses.shape[1], a), masses.shape)
    return _Exact(
        rows=places,
        columns=places,
        masses=masses,
        marginals=(a, b),
        potentials=(a, b),
        slopes=WeightSlopes(a, b, number),
        empty=flags,
        value=number,
        ending=number,
        error=number,
        rejection=keep_all(Survey((a, b), number, number), (a, b)),
        rejected=(number, number),
        counted=flags,
    )
