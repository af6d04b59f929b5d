"""Run NASA until the marginals hold, annealing the regularisation on the way."""

import math
from functools import partial
from typing import Any, NamedTuple

from . import _progress as progress
from ._arrays import Array, at_most, is_traced, namespace, possible, repeat, repeat_while
from ._iterate import Problem, iterate, projection_step
from ._measure import Measures, marginal_error, measure
from ._potential import COLUMNS, Duals, largest, total, weighted_total
from ._reader import Reader

DEFAULT_MAX_ITERATIONS = 20_000

ROUND = 4  # Iterations between looks at the plan, each of which costs about one more.
GAP_SHARE = 0.02  # An automatic reg keeps the duality gap under this share of the value,
GAP_FLOOR = 1e-7  # or, since the value can be 0, under this share of the mean cost.
CONTRAST_SHARE = 0.1  # It is under this share of the contrast too, as far as rounding allows.
SHARPEST_CUT = 0.4  # No stage of the annealing narrows the width by more than this factor.
PATIENCE = 10  # Rounds without progress after which an error near the rounding is accepted.
RAMP = 8.0  # The overshoot after k iterations is k / (k + RAMP).


class Goal(NamedTuple):
    """When to stop. A `width` of 0 asks for an automatic one."""

    width: Array
    tolerance: Array
    max_iterations: int
    lowest: Array
    mean_cost: Array
    contrast: Array
    """How much it matters which point goes where: the usual cost of swapping two partners."""
    rounding: float


class Pace(NamedTuple):
    """How boldly to step, and the record since the width last changed that this is based on."""

    age: Array  # Iterations for which the overshoot has been growing.
    trust: Array  # The share of each step that is taken.
    dual: Array
    least_error: Array
    stalls: Array  # Rounds since the error was last at its least.


class Run(NamedTuple):
    duals: Duals
    pace: Pace
    iterations: Array
    error: Array
    running: Array
    elapsed: Any


def width_for(problem: Problem, blur: Array) -> Array:
    """The width at which pairs whose costs are within about `blur` share a point's mass."""
    # Towards beta = 1 most of the support carries next to nothing, so it must be wider.
    return blur * max(1.0, 0.2 / problem.potential.q) / reach(problem)


def reach(problem: Problem) -> Array:
    """The usual peak of `s`, where a point shares its weight among a dozen or so pairs."""
    potential, a, b = problem
    return (largest(a.cap) + largest(b.cap)) / 2 / 16**potential.q


def touching(problem: Problem, u: Array, v: Array, width: Array) -> Duals:
    """A start at which every point carries mass, from potentials at which each is about to."""
    lift = width * reach(problem) / 2
    return Duals(u + lift, namespace(v).where(problem.b.weights > 0, v, -math.inf) + lift, width)


def converge(reader: Reader, problem: Problem, duals: Duals, goal: Goal) -> tuple[Run, list[Array]]:
    """The final state, and the marginal errors on the way where they can be kept."""
    xp = namespace(duals.u)
    errors = []

    def step(index: Any, run: Run) -> Run:
        # The overshoot creeps up to 1, and so passes the best value for every rate of decay.
        age, trust, *_ = run.pace
        rule = partial(projection_step, problem.potential, age / (age + RAMP), trust)
        return run._replace(
            duals=iterate(reader, problem, run.duals, rule, run.running),
            pace=run.pace._replace(age=age + 1),
            iterations=xp.where(run.running, run.iterations + 1, run.iterations),
        )

    def play_round(run: Run) -> Run:
        left = goal.max_iterations - run.elapsed
        count = at_most(left, ROUND) if is_traced(left) else min(left, ROUND)
        run = repeat(step, run, count)._replace(elapsed=run.elapsed + count)
        run = review(run, measure(reader, problem.potential, run.duals), problem, goal)
        progress.show_error(run.error)
        if not is_traced(run.error):
            errors.append(run.error)
        return run

    def unfinished(run: Run) -> Array:
        return run.running & (run.elapsed < goal.max_iterations)

    zero = xp.where(duals.width > 0, 0.0, duals.width)
    pace = Pace(zero, zero + 1, zero - math.inf, zero + math.inf, zero)
    run = Run(duals, pace, zero, zero + math.inf, duals.width > 0, 0)
    run = repeat_while(unfinished, play_round, run)
    return run._replace(duals=finish(reader, problem, run.duals, goal)), errors[:-1]


def review(run: Run, found: Measures, problem: Problem, goal: Goal) -> Run:
    """Decide whether to stop, to narrow the width or to go on."""
    xp = namespace(run.error)
    u, v, width = run.duals
    a, b = problem.a.weights, problem.b.weights
    error = marginal_error(found.row_mass, found.column_mass, a, b)
    value = found.value - goal.lowest * total(found.row_mass)

    # s is a small difference of large numbers, whose rounding puts a floor under the error.
    noise = goal.rounding * (weighted_total(a, xp.abs(u)) + weighted_total(b, xp.abs(v)))
    at_floor = error * width * reach(problem) < 8 * problem.potential.p * noise
    met = (error < goal.tolerance) | (at_floor & (run.pace.stalls >= PATIENCE))
    penalty = width * found.height / (problem.potential.p + 1)
    dual = weighted_total(a, u) + weighted_total(b, v) - penalty

    # Between clouds that lie far apart every plan has about the right value, even a mere blur.
    sharp = xp.maximum(CONTRAST_SHARE * goal.contrast, max(1e-6, 5e3 * goal.rounding) * value)
    allowed = xp.minimum(GAP_SHARE * value, sharp) + GAP_FLOOR * goal.mean_cost
    blurred = found.gap > allowed
    needed = xp.where(blurred, 0.85 * allowed / xp.where(blurred, found.gap, 1.0), 1.0)
    wanted = xp.where(goal.width > 0, goal.width, width * needed)
    coarse = wanted < width
    # Misplaced mass can cost up to the mean, so until then the value says too little.
    settled = met | (error < at_most(0.5 * value / goal.mean_cost, 0.15))
    narrow = run.running & coarse & settled
    width = xp.where(narrow, xp.maximum(wanted, SHARPEST_CUT * width), width)
    return run._replace(
        duals=narrowed(run.duals, width, found),
        pace=paced(run.pace, dual, 8 * noise, error, at_floor, narrow),
        error=error,
        running=run.running & (coarse | ~met),
    )


def paced(
    pace: Pace, dual: Array, noise: Array, error: Array, at_floor: Array, narrow: Array
) -> Pace:
    """Exact projections only ever raise the dual objective, so a fall calls for shorter steps."""
    xp = namespace(dual)
    fell, better = dual < pace.dual - noise, error < pace.least_error
    return Pace(
        xp.where(fell | narrow | (at_floor & (pace.stalls > PATIENCE / 2)), pace.age / 2, pace.age),
        xp.where(fell, 0.6 * pace.trust, at_most(1.15 * pace.trust, 1.0)),
        xp.where(narrow, -math.inf, dual),
        xp.where(narrow, math.inf, xp.where(better, error, pace.least_error)),
        xp.where(better | narrow, 0.0, pace.stalls + 1),
    )


def narrowed(duals: Duals, width: Array, found: Measures) -> Duals:
    """Move to a smaller `width`, keeping each point's peak about as it was."""
    drop = (duals.width - width) / 2
    return Duals(duals.u - drop * found.row_peak, duals.v - drop * found.column_peak, width)


def finish(reader: Reader, problem: Problem, duals: Duals, goal: Goal) -> Duals:
    """End on a plain projection, as Sinkhorn does, so that the total mass is right."""
    potential = problem.potential
    # A run that was cut short must still end at the reg that was asked for.
    width = namespace(duals.u).where((goal.width > 0) & (duals.width > 0), goal.width, duals.width)
    if possible(width < duals.width):
        duals = narrowed(duals, width, measure(reader, potential, duals))
    step = projection_step(
        potential, 0.0, 1.0, problem.b, *reader.reduce(potential, duals, COLUMNS)
    )
    return Duals(duals.u, duals.v + width * step, width)
