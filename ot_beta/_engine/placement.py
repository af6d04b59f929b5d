"""Where a solve runs. Exact transport runs on the host, and the other routes beside the arrays."""

from functools import partial
from typing import Any, NamedTuple

from .._backend import progress
from .._backend.conversion import has_host_view, to_host, to_like
from .._backend.dispatch import (
    Array,
    any_needs_gradient,
    any_set,
    is_numpy,
    is_on_accelerator,
    namespace,
)
from .._backend.host import naming_problem, on_host
from .._backend.ops import ignore_fp_errors
from .._backend.pytrees import Nested, flatten, map_arrays, stacked
from .._backend.sizes import sizes_for
from .._backend.threads import on_threads_of
from .._backend.transforms import detach
from .._geometry.survey import Survey
from .._rejection.flags import Selection, keep_all
from .._solvers.problem import Pair
from .._solvers.solution import Ending, ExactPlan, Solution, empty_solution, stacked_solutions
from .driver import Outcome, transport
from .inputs import Inputs
from .routes import Route, choose_route
from .selection import none_where
from .settings import Settings
from .solves import problem_between
from .stakes import no_stakes


class Solved(NamedTuple):
    """An outcome, with the inputs that it is of. Its arrays keep the axis of the batch."""

    inputs: Inputs
    """The caller's arrays, which may need gradients."""
    fixed: Inputs
    """The same as the solver saw them."""
    settings: Settings
    outcome: Outcome
    tracks_costs: bool = False
    tracks_weights: bool = False

    @property
    def solution(self) -> Solution:
        return self.outcome.solution

    @property
    def selection(self) -> Selection:
        return self.outcome.selection

    @property
    def like(self) -> Array:
        """An array with the caller's library, device and precision."""
        return detach(self.inputs.a)

    @property
    def total(self) -> Array:
        """What multiplies the solver's plan."""
        return self.fixed.scale(self.settings, self.outcome.penalties)[0]

    def for_caller(self, tree: Nested) -> Nested:
        return map_arrays(partial(to_like, like=self.like), tree)


def solve_inputs(
    inputs: Inputs,
    settings: Settings,
    selection: Selection | None = None,
    warm: Pair | None = None,
    verbose: bool = False,
) -> Solved:
    """`transport` on the caller's arrays, wherever it is to run."""
    like = detach(inputs.a)
    fixed, settings, selection, warm = detached(inputs, settings, selection, warm)
    with ignore_fp_errors(), on_threads_of(like), progress.showing(verbose):
        fixed = fixed.standardized(settings)
        outcome = _place(fixed, like, settings, selection, warm)
        if is_on_accelerator(fixed.a) and _needs_host(outcome.solution):
            fixed, settings, selection, warm = map_arrays(
                to_host, (fixed, settings, selection, warm)
            )
            outcome = _place(fixed, like, settings, selection, warm)
    if fixed.has_no_mass is not None:
        outcome = outcome._replace(selection=none_where(fixed.has_no_mass, outcome.selection))
    inputs = inputs._replace(counted=tuple(to_like(x, like) for x in fixed.counted))
    if settings.grad == "detach":
        return Solved(inputs, fixed, settings, outcome)
    tracks = inputs.has_tracked_costs(), any_needs_gradient(inputs.a, inputs.b)
    return Solved(inputs, fixed, settings, outcome, *tracks)


def detached(inputs: Inputs, *others: Any) -> tuple[Any, ...]:
    """`inputs` and `others` without gradients, and as NumPy views if they are in host memory."""
    if is_numpy(inputs.a):
        return inputs, *others
    fixed, parameters = map_arrays(detach, ((inputs, *others), inputs.parameters()))
    own = [x for x in flatten((fixed, parameters))[0] if not is_numpy(x)]
    return map_arrays(to_host, fixed) if has_host_view(own) else fixed


def _needs_host(solution: Solution) -> bool:
    """The host has float64 and the simplex, which resolve what a device cannot."""
    failed = (solution.ending == float(Ending.ROUNDING)) | (
        solution.ending == float(Ending.STALLED)
    )
    return not isinstance(solution.plan, ExactPlan) and any_set(failed)


def _place(
    fixed: Inputs, like: Array, settings: Settings, selection: Selection | None, warm: Pair | None
) -> Outcome:
    pairs, is_on_host = fixed.a.shape[1] * fixed.b.shape[1], is_numpy(fixed.a)
    route = choose_route(pairs, fixed.is_on_a_line, settings)
    if route.is_exact and (fixed.batched or not is_on_host):
        return _exact_on_host(fixed, like, settings, selection)
    is_large = pairs > sizes_for(fixed.a).small_problem
    if route is Route.NEWTON and is_on_host and fixed.batched and is_large:
        return _one_at_a_time(fixed, like, settings, selection, warm)
    geom, from_points = fixed.read(like), fixed.metric is not None
    return transport(geom, fixed.a, fixed.b, settings, selection, warm, from_points)


# Large problems on the host. Alone, each can use a tree, coarse levels and the simplex.


def _one_at_a_time(fixed: Inputs, like: Array, *given: Any) -> Outcome:
    outcomes = []
    for k in range(fixed.a.shape[0]):
        with naming_problem(k):
            outcomes.append(_place(fixed.problem(k), like, *map_arrays(partial(_row, k), given)))
    solution = stacked_solutions([x.solution for x in outcomes], lambda: fixed.read(like))
    return Outcome(solution, *stacked([x[1:] for x in outcomes]))


def _row(k: int, x: Array) -> Array:
    return x[k : k + 1] if x.ndim == 2 else x


# Exact transport from a device, a batch or a trace. Each problem goes to the host whole, so a
# device is read once and little is compiled.


def _exact_on_host(
    fixed: Inputs, like: Array, settings: Settings, selection: Selection | None
) -> Outcome:
    xp, batch = namespace(fixed.a), fixed.a.shape[0]
    if fixed.metric is None or callable(fixed.metric):
        metric, data, reference = None, (fixed.read(like).fill(),), ()
    else:
        metric = fixed.metric
        data, reference = map_arrays(
            lambda x: xp.broadcast_to(x, (batch, *x.shape[-2:])), (fixed.data, fixed.reference)
        )
    given = Inputs(data, fixed.a, fixed.b, False, metric, fixed.counted, reference)
    numbers = map_arrays(lambda x: xp.broadcast_to(x, (batch,)), settings)
    found = on_host(_solve_one, (given, numbers, selection), _empty_outcome(fixed, settings))
    ending = found.solution.ending
    ending = xp.where(xp.isnan(ending), float(Ending.NOT_A_NUMBER), ending)
    return found._replace(solution=found.solution._replace(ending=ending))


def _solve_one(given: Inputs, settings: Settings, selection: Selection | None) -> Outcome:
    a, b, counted, selection = map_arrays(
        lambda x: x[None], (*given[1:3], given.counted, selection)
    )
    geom, settings = given._replace(a=a, b=b, counted=counted).read(), map_arrays(float, settings)
    outcome = transport(geom, a, b, settings, selection, from_points=given.metric is not None)
    plan = outcome.solution.plan
    assert isinstance(plan, ExactPlan)
    return outcome._replace(solution=outcome.solution._replace(plan=plan.padded(a.size + b.size)))


def _empty_outcome(fixed: Inputs, settings: Settings) -> Outcome:
    """The outcome of moving nothing, whose arrays have the layout of any exact one."""
    a, b = fixed.a, fixed.b
    flags = keep_all(Survey((a, b), a[:, :1], a[:, :1]), (a, b))
    solution = empty_solution(problem_between(a, b, settings), a, b)
    return Outcome(solution, Selection.of(flags, a, b), no_stakes(a))
