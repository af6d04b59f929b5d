"""
Outlier-robust optimal transport by beta-potential regularization
"""

# License: MIT License

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

from .backend import get_backend
from .utils import list_to_array


__all__ = ["beta_ot", "beta_ot2"]


def at_least(x: Any, floor: float) -> Any:
    return get_backend(x).maximum(x, floor)


def at_most(x: Any, ceiling: float) -> Any:
    return get_backend(x).minimum(x, ceiling)


def possible(flags: Any) -> bool:
    return bool(flags.any())


def repeat(body: Callable[..., Any], state: Any, count: int) -> Any:
    for index in range(count):
        state = body(index, state)
    return state


def repeat_while(running: Callable[..., Any], body: Callable[..., Any], state: Any) -> Any:
    while possible(running(state)):
        state = body(state)
    return state


ROWS, COLUMNS = 0, 1


class Duals(NamedTuple):
    """The plan ``max(0, (u[i] + v[j] - M[i, j]) / width) ** p``, where ``width = reg / q``.

    All three are in units of cost. A point that takes no part has the potential -inf.
    """

    u: Any
    v: Any
    width: Any


class Potential(NamedTuple):
    """The exponents ``q = beta - 1`` and ``p = 1 / q``."""

    q: float
    p: float

    def terms(self, s: Any, costs: Any) -> tuple[Any, Any, Any]:
        """Each pair's share of its row's or column's mass, slope (over p) and peak."""
        lower = power(s, self.p - 1)
        return lower * s, lower, s

    def plan(self, s: Any, costs: Any) -> tuple[Any]:
        return (power(s, self.p),)


def beta_potential(beta: float) -> Potential:
    q = beta - 1
    # 1 / (1.2 - 1) is not quite 5, and whole powers are many times faster.
    whole = round(1 / q)
    return Potential(q, float(whole) if abs(whole * q - 1) < 1e-12 else 1 / q)


def power(x: Any, exponent: float) -> Any:
    """``x ** exponent`` for x >= 0. At 0 its value is 0 and its gradient finite, for any power."""
    if exponent >= 1 and exponent == int(exponent):
        if exponent == 1:
            return x
        square = power(x, exponent // 2) ** 2  # NumPy squares twice as fast as it multiplies.
        return square * x if exponent % 2 else square
    nx = get_backend(x)
    empty = x == 0
    return nx.where(empty, 0.0, nx.where(empty, 1.0, x) ** exponent)


def total(x: Any) -> Any:
    """The sum over each problem's points."""
    return get_backend(x).sum(x, axis=-1, keepdims=True)


def largest(x: Any) -> Any:
    return get_backend(x).max(x, axis=-1, keepdims=True)


def weighted_total(weights: Any, x: Any) -> Any:
    """``total(weights * x)``, where `x` may be infinite wherever the weight is 0."""
    return total(weights * get_backend(x).where(weights == 0, 0.0, x))


Result = TypeVar("Result")
Vectors: TypeAlias = tuple[Any, ...]
Kernel: TypeAlias = Callable[..., Vectors]
Outputs: TypeAlias = tuple[tuple[str, int], ...]


class Reader(ABC):
    @abstractmethod
    def fold(
        self,
        kernel: Kernel,
        outputs: Outputs,
        duals: Duals,
        rows: Vectors = (),
        columns: Vectors = (),
    ) -> Vectors:
        """Reduce what ``kernel(s, costs, *rows, *columns)`` gives, pair by pair.

        Here ``s = max(0, u + v - costs) / width``. The kernel must give 0 where `s` is 0, since a
        reader may skip those pairs.
        """

    def reduce(self, potential: Potential, duals: Duals, side: int) -> tuple[Any, Any, Any]:
        """Each point's mass, that mass's slope in `s`, and the peak of its `s`."""
        outputs = (("sum", side), ("sum", side), ("max", side))
        mass, slope, peak = self.fold(potential.terms, outputs, duals)
        return mass, potential.p * slope, peak

    def run(self, stage: Callable[..., Result], *arguments: Any) -> Result:
        """Call ``stage(self, *arguments)``, compiled where that suits this reader."""
        return stage(self, *arguments)


class Target(NamedTuple):
    """One side's weights, and ``weights ** q``: the `s` at which a pair carries all of one."""

    weights: Any
    cap: Any


class Problem(NamedTuple):
    potential: Potential
    a: Target
    b: Target


Rule: TypeAlias = Callable[[Target, Any, Any, Any], Any]


def make_problem(potential: Potential, a: Any, b: Any) -> Problem:
    return Problem(potential, Target(a, power(a, potential.q)), Target(b, power(b, potential.q)))


def iterate(reader: Reader, problem: Problem, duals: Duals, rule: Rule, active: Any) -> Duals:
    """One iteration, rows and then columns, for the problems of the batch that are `active`."""
    potential, a, b = problem
    u, v, width = duals
    stride = get_backend(u).where(active, width, 0.0)
    u = u + stride * rule(a, *reader.reduce(potential, Duals(u, v, width), ROWS))
    v = v + stride * rule(b, *reader.reduce(potential, Duals(u, v, width), COLUMNS))
    return Duals(u, v, width)


def capped_newton_step(target: Target, mass: Any, slope: Any, peak: Any) -> Any:
    """Lines 4 and 5 of Algorithm 1: ``min((weights - mass) / slope, weights ** q - peak)``.

    No step is more than the cap, which is all that Proposition 1 needs.
    """
    nx = get_backend(mass)
    missing, room = target.weights - mass, target.cap - peak
    newton = missing < slope * room  # Compared without dividing, since the slope can be 0.
    return nx.where(newton, missing / nx.where(newton, slope, 1.0), room)


def early_stop(
    reader: Reader, problem: Problem, lowest: Any, width: Any, counts: Any, longest: Any
) -> Duals:
    """Algorithm 1 on the costs less `lowest`: `counts` iterations each, and at most `longest`."""

    def step(index: Any, duals: Duals) -> Duals:
        return iterate(reader, problem, duals, capped_newton_step, index < counts)

    # Line 1: s = 1 - q * costs / reg.
    start = Duals(lowest + width + absent(problem.a.weights), absent(problem.b.weights), width)
    return repeat(step, start, longest)


def projection_step(
    potential: Potential,
    overshoot: Any,
    trust: Any,
    target: Target,
    mass: Any,
    slope: Any,
    peak: Any,
) -> Any:
    """NASA's projection on a marginal, carried on by the share `overshoot` and scaled by `trust`.

    ``mass ** q`` is nearly linear in the potential, so one Newton step on it all but projects.
    """
    nx = get_backend(mass)
    room = target.cap - peak
    reached = mass**potential.q
    steepness = potential.q * slope * reached
    solvable = steepness > 0
    newton = (target.cap - reached) * mass / nx.where(solvable, steepness, 1.0)
    # An empty point cannot tell how far it has to go, and a light one would crawl by its own cap.
    leap = overshoot * nx.minimum(total(target.weights * peak) / 2, 100 * target.cap)
    step = nx.where(solvable, nx.minimum(newton, room), nx.maximum(room, leap))
    # Far from its weight a point must overshoot less, or it would swing between flooded and empty.
    miss = nx.abs(target.cap - reached) / nx.where(solvable, nx.minimum(reached, target.cap), 1.0)
    return trust * step * (1 + overshoot / (1 + max(1.25, potential.p / 4) * miss))


def absent(weights: Any) -> Any:
    """0, or -inf for the points of no weight, which forbids their pairs."""
    return get_backend(weights).where(weights > 0, weights * 0, -float("inf"))


MOST_ITERATIONS = 100_000


def rise(problem: Problem) -> Any:
    """The most that an iteration adds to any `s`."""
    return largest(problem.a.cap) + largest(problem.b.cap)


def allowed_count(problem: Problem, width: Any, cost: Any, rounding: float) -> Any:
    # The inequality is strict, and rounding must not turn a whole-number bound into a bit more.
    bound = (cost * (1 - 16 * rounding) / width - 1) / rise(problem)
    return at_least(-get_backend(bound).floor(-bound) - 1, 0.0)


def sealed(
    duals: Duals, outlier_cost: Any, problem: Problem, counts: Any, rounding: float
) -> Duals:
    """Take back any rounding that has piled up past the bound, which float32 does in long runs."""
    nx = get_backend(duals.u)
    highest_v = duals.width * counts * largest(problem.b.cap)
    highest_u = outlier_cost - highest_v - 4 * rounding * (nx.abs(outlier_cost) + highest_v)
    return Duals(nx.minimum(duals.u, highest_u), nx.minimum(duals.v, highest_v), duals.width)


class Measures(NamedTuple):
    row_mass: Any
    column_mass: Any
    row_peak: Any
    column_peak: Any
    value: Any
    height: Any
    """The sum of ``plan * s``."""
    gap: Any
    """The duality gap: at most this much of `value` is due to the regularisation."""


def measure(reader: Reader, potential: Potential, duals: Duals) -> Measures:
    both = (("sum", ROWS), ("sum", COLUMNS), ("max", ROWS), ("max", COLUMNS))
    outputs = (*both, ("sum", ROWS), ("sum", ROWS))
    found = reader.fold(partial(measured_terms, potential), outputs, duals)
    row_mass, column_mass, row_peak, column_peak, value, height = found
    gap = duals.width * total(row_mass * row_peak - height)
    return Measures(row_mass, column_mass, row_peak, column_peak, total(value), total(height), gap)


def measured_terms(potential: Potential, s: Any, costs: Any) -> tuple[Any, ...]:
    plan = power(s, potential.p)
    return plan, plan, s, s, plan * get_backend(s).where(s > 0, costs, 0.0), plan * s


def marginal_error(row_mass: Any, column_mass: Any, a: Any, b: Any) -> Any:
    nx = get_backend(a)
    return total(nx.abs(row_mass - a)) + total(nx.abs(column_mass - b))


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

    width: Any
    tolerance: Any
    max_iterations: int
    lowest: Any
    mean_cost: Any
    contrast: Any
    """How much it matters which point goes where: the usual cost of swapping two partners."""
    rounding: float


class Pace(NamedTuple):
    """How boldly to step, and the record since the width last changed that this is based on."""

    age: Any  # Iterations for which the overshoot has been growing.
    trust: Any  # The share of each step that is taken.
    dual: Any
    least_error: Any
    stalls: Any  # Rounds since the error was last at its least.


class Run(NamedTuple):
    duals: Duals
    pace: Pace
    iterations: Any
    error: Any
    running: Any
    elapsed: Any


def width_for(problem: Problem, blur: Any) -> Any:
    """The width at which pairs whose costs are within about `blur` share a point's mass."""
    # Towards beta = 1 most of the support carries next to nothing, so it must be wider.
    return blur * max(1.0, 0.2 / problem.potential.q) / reach(problem)


def reach(problem: Problem) -> Any:
    """The usual peak of `s`, where a point shares its weight among a dozen or so pairs."""
    potential, a, b = problem
    return (largest(a.cap) + largest(b.cap)) / 2 / 16**potential.q


def touching(problem: Problem, u: Any, v: Any, width: Any) -> Duals:
    """A start at which every point carries mass, from potentials at which each is about to."""
    lift = width * reach(problem) / 2
    return Duals(u + lift, get_backend(v).where(problem.b.weights > 0, v, -math.inf) + lift, width)


def converge(reader: Reader, problem: Problem, duals: Duals, goal: Goal) -> tuple[Run, list[Any]]:
    """The final state, and the marginal errors on the way where they can be kept."""
    nx = get_backend(duals.u)
    errors = []

    def step(index: Any, run: Run) -> Run:
        # The overshoot creeps up to 1, and so passes the best value for every rate of decay.
        age, trust, *_ = run.pace
        rule = partial(projection_step, problem.potential, age / (age + RAMP), trust)
        return run._replace(
            duals=iterate(reader, problem, run.duals, rule, run.running),
            pace=run.pace._replace(age=age + 1),
            iterations=nx.where(run.running, run.iterations + 1, run.iterations),
        )

    def play_round(run: Run) -> Run:
        left = goal.max_iterations - run.elapsed
        count = min(left, ROUND)
        run = repeat(step, run, count)._replace(elapsed=run.elapsed + count)
        run = review(run, measure(reader, problem.potential, run.duals), problem, goal)
        errors.append(run.error)
        return run

    def unfinished(run: Run) -> Any:
        return run.running & (run.elapsed < goal.max_iterations)

    zero = nx.where(duals.width > 0, 0.0, duals.width)
    pace = Pace(zero, zero + 1, zero - math.inf, zero + math.inf, zero)
    run = Run(duals, pace, zero, zero + math.inf, duals.width > 0, 0)
    run = repeat_while(unfinished, play_round, run)
    return run._replace(duals=finish(reader, problem, run.duals, goal)), errors[:-1]


def review(run: Run, found: Measures, problem: Problem, goal: Goal) -> Run:
    """Decide whether to stop, to narrow the width or to go on."""
    nx = get_backend(run.error)
    u, v, width = run.duals
    a, b = problem.a.weights, problem.b.weights
    error = marginal_error(found.row_mass, found.column_mass, a, b)
    value = found.value - goal.lowest * total(found.row_mass)

    # s is a small difference of large numbers, whose rounding puts a floor under the error.
    noise = goal.rounding * (weighted_total(a, nx.abs(u)) + weighted_total(b, nx.abs(v)))
    at_floor = error * width * reach(problem) < 8 * problem.potential.p * noise
    met = (error < goal.tolerance) | (at_floor & (run.pace.stalls >= PATIENCE))
    penalty = width * found.height / (problem.potential.p + 1)
    dual = weighted_total(a, u) + weighted_total(b, v) - penalty

    # Between clouds that lie far apart every plan has about the right value, even a mere blur.
    sharp = nx.maximum(CONTRAST_SHARE * goal.contrast, max(1e-6, 5e3 * goal.rounding) * value)
    allowed = nx.minimum(GAP_SHARE * value, sharp) + GAP_FLOOR * goal.mean_cost
    blurred = found.gap > allowed
    needed = nx.where(blurred, 0.85 * allowed / nx.where(blurred, found.gap, 1.0), 1.0)
    wanted = nx.where(goal.width > 0, goal.width, width * needed)
    coarse = wanted < width
    # Misplaced mass can cost up to the mean, so until then the value says too little.
    settled = met | (error < at_most(0.5 * value / goal.mean_cost, 0.15))
    narrow = run.running & coarse & settled
    width = nx.where(narrow, nx.maximum(wanted, SHARPEST_CUT * width), width)
    return run._replace(
        duals=narrowed(run.duals, width, found),
        pace=paced(run.pace, dual, 8 * noise, error, at_floor, narrow),
        error=error,
        running=run.running & (coarse | ~met),
    )


def paced(
    pace: Pace, dual: Any, noise: Any, error: Any, at_floor: Any, narrow: Any
) -> Pace:
    """Exact projections only ever raise the dual objective, so a fall calls for shorter steps."""
    nx = get_backend(dual)
    fell, better = dual < pace.dual - noise, error < pace.least_error
    return Pace(
        nx.where(fell | narrow | (at_floor & (pace.stalls > PATIENCE / 2)), pace.age / 2, pace.age),
        nx.where(fell, 0.6 * pace.trust, at_most(1.15 * pace.trust, 1.0)),
        nx.where(narrow, -math.inf, dual),
        nx.where(narrow, math.inf, nx.where(better, error, pace.least_error)),
        nx.where(better | narrow, 0.0, pace.stalls + 1),
    )


def narrowed(duals: Duals, width: Any, found: Measures) -> Duals:
    """Move to a smaller `width`, keeping each point's peak about as it was."""
    drop = (duals.width - width) / 2
    return Duals(duals.u - drop * found.row_peak, duals.v - drop * found.column_peak, width)


def finish(reader: Reader, problem: Problem, duals: Duals, goal: Goal) -> Duals:
    """End on a plain projection, as Sinkhorn does, so that the total mass is right."""
    potential = problem.potential
    # A run that was cut short must still end at the reg that was asked for.
    width = get_backend(duals.u).where((goal.width > 0) & (duals.width > 0), goal.width, duals.width)
    if possible(width < duals.width):
        duals = narrowed(duals, width, measure(reader, potential, duals))
    step = projection_step(
        potential, 0.0, 1.0, problem.b, *reader.reduce(potential, duals, COLUMNS)
    )
    return Duals(duals.u, duals.v + width * step, width)


class Matrix(Reader):
    """Reads costs of shape (1, m, n), all at once."""

    def __init__(self, costs: Any) -> None:
        self.costs = costs
        self.nx = get_backend(costs)

    def heights(self, duals: Duals) -> Any:
        u, v, width = duals
        return at_least(u[:, :, None] - self.costs + v[:, None, :], 0.0) / width

    def fold(
        self, kernel: Any, outputs: Any, duals: Duals, rows: Any = (), columns: Any = ()
    ) -> Any:
        terms = zip(kernel(self.heights(duals), self.costs), outputs, strict=True)
        return tuple(getattr(self.nx, name)(x, axis=2 - side) for x, (name, side) in terms)

    def nearest(self, potential: Any, side: int) -> Any:
        other = potential[:, None, :] if side == ROWS else potential[:, :, None]
        return self.nx.min(self.costs - other, axis=2 - side)


def beta_ot(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    beta: float = 1.2,
    numItermax: int | None = None,
    outlier_cost: float | None = None,
    method: str = "early_stop",
    stopThr: float = 1e-4,
    log: bool = False,
    warn: bool = True,
) -> Any:
    r"""Solve the beta-potential regularized optimal transport problem and return the plan

    .. math::
        \min_{\gamma \geq 0} \quad \langle \gamma, \mathbf{M} \rangle_F +
        \frac{\mathrm{reg}}{\beta (\beta - 1)} \sum_{i,j} (\gamma_{i,j}^\beta - \beta \gamma_{i,j})

        s.t. \ \gamma \mathbf{1} = \mathbf{a}, \quad \gamma^T \mathbf{1} = \mathbf{b}

    Stopped early, as in Algorithm 1 of [1], the solver sends no mass to far-away points, and meets
    the marginals only roughly.

    Parameters
    ----------
    a : array-like, shape (dim_a,)
        Source weights (uniform if empty)
    b : array-like, shape (dim_b,)
        Target weights (uniform if empty), with the same sum
    M : array-like, shape (dim_a, dim_b)
        Cost matrix
    reg : float
        Regularization term > 0
    beta : float, optional
        Exponent of the potential > 1
    numItermax : int, optional
        Max number of iterations
    outlier_cost : float, optional
        An early stop ends before any cost this large can carry mass. It needs this or `numItermax`
    method : str, optional
        'early_stop', or 'converged' for a true coupling, which is not robust
    stopThr : float, optional
        Stop threshold of the converged solver, on the L1 error of the marginals
    log : bool, optional
        Record log if True
    warn : bool, optional
        Warn if the converged solver does not converge

    Returns
    -------
    gamma : array-like, shape (dim_a, dim_b)
        Transport plan
    log : dict
        Log dictionary, returned only if `log` is True

    Examples
    --------
    >>> from .beta import beta_ot
    >>> M = [[0.0, 1.0, 50.0], [1.0, 0.0, 50.0]]
    >>> beta_ot([], [], M, 0.1, outlier_cost=20).sum(axis=0).round(2)
    array([0.33, 0.33, 0.  ])

    References
    ----------
    [1] Nakamura, S., Bao, H., & Sugiyama, M. (2022). Robust computation of optimal transport by
    beta-potential regularization. Asian Conference on Machine Learning, PMLR 189.
    """
    if not (reg > 0 and beta > 1):
        raise ValueError("reg must be greater than 0, and beta greater than 1")
    if method not in ("early_stop", "converged"):
        raise ValueError(f"Unknown method '{method}'. Use 'early_stop' or 'converged'")
    M = list_to_array(M)
    nx = get_backend(M)
    a, b = (
        nx.full((size,), 1 / size, type_as=M) if len(x) == 0 else list_to_array(x, nx=nx)
        for x, size in zip((a, b), M.shape, strict=True)
    )
    problem = make_problem(beta_potential(beta), (a / nx.sum(a))[None], (b / nx.sum(b))[None])
    reader = Matrix(M[None])
    width = nx.full((1, 1), reg / (beta - 1), type_as=M)
    nearest = reader.nearest(absent(problem.b.weights), ROWS) - absent(problem.a.weights)
    lowest = at_most(nx.min(nearest, axis=1, keepdims=True), 0.0)
    rounding = 2.0**-23 if nx.bitsize(M) == 32 else 2.0**-52

    if method == "early_stop":
        count = _early_count(problem, width, lowest, numItermax, outlier_cost, rounding)
        counts, errors = nx.full((1, 1), count, type_as=M), []
        duals = early_stop(reader, problem, lowest, width, counts, count)
        if outlier_cost is not None:
            duals = sealed(duals, 0 * width + outlier_cost, problem, counts, rounding)
    else:
        if outlier_cost is not None:
            raise ValueError("method='converged' sends mass to all points: omit outlier_cost")
        allowed = nx.where(M < math.inf, M, lowest) - lowest
        mean_cost = weighted_total(problem.a.weights, nx.dot(allowed, problem.b.weights[0])[None])
        mean_cost = nx.maximum(mean_cost, rounding * width)
        start = nx.maximum(width_for(problem, mean_cost), width)
        u = nx.where(problem.a.weights > 0, nearest, -math.inf)
        duals = touching(problem, u, reader.nearest(u, COLUMNS), start)
        limit = numItermax or DEFAULT_MAX_ITERATIONS
        goal = Goal(width, stopThr, limit, lowest, mean_cost, mean_cost, rounding)
        run, errors = converge(reader, problem, duals, goal)
        duals, count, errors = run.duals, int(run.iterations[0, 0]), [*errors, run.error]
        if warn and possible(run.running):
            warnings.warn("beta_ot did not converge: raise numItermax or reg", stacklevel=2)

    plan = nx.sum(a) * power(reader.heights(duals), problem.potential.p)[0]
    if not log:
        return plan
    potentials = (duals.u - duals.width)[0], duals.v[0]
    return plan, {"niter": count, "err": [x[0, 0] for x in errors], "potentials": potentials}


def _early_count(
    problem: Any,
    width: Any,
    lowest: Any,
    limit: int | None,
    outlier_cost: float | None,
    rounding: float,
) -> int:
    if outlier_cost is None:
        if limit is None:
            raise ValueError("An early stop needs numItermax or outlier_cost")
        return limit
    count = int(allowed_count(problem, width, outlier_cost - lowest, rounding)[0, 0])
    if count == 0 or (limit is None and count > MOST_ITERATIONS):
        raise ValueError(f"reg and outlier_cost allow {count} iterations: change reg")
    return min(count, limit or count)


def beta_ot2(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    beta: float = 1.2,
    numItermax: int | None = None,
    log: bool = False,
    **kwargs: Any,
) -> Any:
    r"""Return the cost :math:`\langle \gamma, \mathbf{M} \rangle_F` of the plan of :func:`beta_ot`

    The arguments are those of :func:`beta_ot`. The log is returned too if `log` is True.
    """
    M = list_to_array(M)
    nx = get_backend(M)
    plan, record = beta_ot(a, b, M, reg, beta, numItermax, log=True, **kwargs)
    value = nx.sum(plan * nx.where(plan > 0, M, 0.0))
    return (value, record) if log else value
