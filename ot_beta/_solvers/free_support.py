"""The fixed-point iteration for the support of a barycentre."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from scipy.sparse import coo_array

from .._backend.conversion import convert
from .._backend.dispatch import Array, any_concrete, is_numpy, namespace
from .._backend.ops import ratio, total
from .._backend.products import matmul
from .._geometry.base import ROWS, FullGeometry
from .._geometry.from_points import geometry_of_points
from .._geometry.metric_fit import fit_metric
from .annealing import Ending
from .coupling import solve_converged
from .plans import Plan
from .problem import Options, make_problem
from .regularizer import BetaRegularizer
from .tuning import BARYCENTER_TOLERANCE, LEAST_GAIN


class Support(NamedTuple):
    points: Array
    moves: list[float]
    """Each step's sum of squared displacements."""
    converged: bool
    """Whether every plan did."""


def iterate_support(
    X: Array,
    b: Array,
    clouds: Sequence[Array],
    masses: Sequence[Array],
    shares: Sequence[float],
    steps: Iterable[int],
    threshold: float,
    regularizer: BetaRegularizer,
) -> Support:
    """Move each point to the mean of where its mass goes, until it moves less than `threshold`."""
    xp, moves, converged = namespace(X), [], True
    options, last = [Options(tolerance=BARYCENTER_TOLERANCE)] * len(clouds), math.inf
    for step in steps:
        solutions = [
            solve_converged(_squared_distances(X, Y), make_problem(regularizer, b, w), x)
            for Y, w, x in zip(clouds, masses, options, strict=True)
        ]
        converged &= not any(any_concrete(x.ending != float(Ending.CONVERGED)) for x in solutions)
        images = [_mean_destinations(x.plan, X, Y) for x, Y in zip(solutions, clouds, strict=True)]
        moved = sum(share * image for share, image in zip(shares, images, strict=True))
        # The first plans, from an arbitrary start, say nothing about the later ones.
        for k, (solution, image) in enumerate(zip(solutions, images, strict=True)) if step else ():
            u, v = solution.potentials
            change = total((moved - image) ** 2 - (X - image) ** 2).T
            options[k] = options[k]._replace(reg=solution.reg, warm=(u + change, v))
        moves.append(float(xp.sum((moved - X) ** 2)))
        objective = sum(
            share * float(x.value[0, 0]) for share, x in zip(shares, solutions, strict=True)
        )
        X, gain, last = moved, last - objective, objective
        if moves[-1] <= threshold or gain < LEAST_GAIN * objective:
            break
    return Support(X, moves, converged)


def _squared_distances(X: Array, Y: Array) -> FullGeometry:
    return geometry_of_points(fit_metric("sqeuclidean", (X, Y)), X, Y)


def _mean_destinations(plan: Plan, X: Array, Y: Array) -> Array:
    """A point of no weight stays where it is."""
    xp = namespace(X)
    pairs, masses = plan.listed(xp.ones_like(X[:1, :1]))
    mass = pairs.collect(masses, "sum", ROWS).T
    if is_numpy(X):
        sums = coo_array((masses, (pairs.rows, pairs.columns)), pairs.shape[1:]) @ Y
    else:
        sums = matmul(pairs.dense(masses)[0, ...], Y)
    return convert(xp.where(mass > 0, ratio(sums, mass), X), X)
