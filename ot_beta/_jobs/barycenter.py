"""A barycentre of point clouds that their outliers do not move."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._api.report import whole_outliers
from .._api.settings import check_count, check_number, check_settings
from .._api.validate import (
    as_numbers,
    check_points,
    check_side,
    common_array,
    is_blank,
    present_points,
)
from .._backend import progress
from .._backend.conversion import convert, has_host_view, near_origin, to_host, to_like
from .._backend.dispatch import Array, any_set, is_distributed, is_traced, library, namespace
from .._backend.ops import full, ignore_fp_errors, normalized, ratio, total
from .._backend.ordering import distribution
from .._backend.pytrees import map_arrays
from .._backend.transforms import detach
from .._engine import Inputs, transport
from .._engine.errors import warn
from .._engine.settings import Settings
from .._geometry.base import COLUMNS, ROWS
from .._geometry.from_points import read_points
from .._solvers.problem import Pair
from .._solvers.solution import Ending, Solution

# Chosen on `benchmarks.jobs barycenter`.
BARYCENTER_TOLERANCE = 1e-2  # Each point goes to a mean, which a closer fit would hardly move.
START_NUDGE = 1e-3  # Rows of the start within this share of a cloud's spread count as equal.
LEAST_GAIN = 1e-4  # It has settled when its objective falls by less than this share.


def free_support_barycenter(
    measures_locations: Sequence[Any],
    measures_weights: Sequence[Any] | None,
    X_init: Any,
    b: Any = None,
    weights: Any = None,
    numItermax: int = 100,
    stopThr: float = 1e-7,
    verbose: bool = False,
    log: bool = False,
    *,
    outlier_cost: float | None = None,
    contamination: float | None = None,
    max_contamination: float | None = None,
) -> Any:
    """The Wasserstein barycentre of clouds without their outliers, for the squared distance.

    It runs the fixed-point iteration of :func:`ot.lp.free_support_barycenter`. Each cloud is first
    judged against the next, so that a poor `X_init` costs no good point. Once the barycentre has
    settled, each cloud is judged against that, and the iteration goes on if the outliers changed.
    Clouds are compared with their medians laid together, since a shift makes no point an outlier.

    Parameters
    ----------
    measures_locations : list of array-like of shapes (n_k, d)
        The clouds, as NumPy, Torch or JAX arrays.
    measures_weights : list of array-like of shapes (n_k,), or None
        The weights of their points. None means uniform.
    X_init : array-like of shape (n, d)
        The points of the barycentre to start from.
    b : array-like of shape (n,), optional
        Their weights, which stay fixed, and are by default uniform.
    weights : array-like, optional
        The weight of each cloud, by default uniform.
    numItermax : int, default 100
        The most iterations.
    stopThr : float, default 1e-7
        Stop when the squared displacements of the points sum to no more than this. The iteration
        also stops when the objective falls by less than one part in 10,000.
    verbose : bool, default False
        Show progress.
    log : bool, default False
        Return the log too.
    outlier_cost, contamination, max_contamination
        As in :func:`solve_sample`, for each cloud against the barycentre, which is trusted.

    Returns
    -------
    X : array of shape (n, d)
        The points of the barycentre. They carry no gradient.
    log : dict
        Only with ``log=True``. It has ``outliers``, a mask for each cloud, and POT's
        ``displacement_square_norms``, one for each iteration.

    Examples
    --------
    >>> import numpy as np
    >>> import ot_beta
    >>> x = np.linspace(0, 1, 20)[:, None]
    >>> clouds = [x, np.r_[x + 2, [[500.0]]]]
    >>> X = ot_beta.free_support_barycenter(clouds, None, x - 100)
    >>> print(f"{X.mean():.2f}")
    1.50
    """
    judging = check_settings(
        outlier_cost=outlier_cost,
        trusted="a",
        contamination=contamination,
        max_contamination=max_contamination,
    )
    count, threshold = check_count("numItermax", numItermax), check_number("stopThr", stopThr)
    (*locations, X_init), centre = near_origin(*measures_locations, X_init)
    X, b, clouds, masses, shares = _checked(locations, measures_weights, X_init, b, weights)
    like = X
    if has_host_view((X, b, clouds, masses)):
        X, b, clouds, masses = map_arrays(to_host, (X, b, clouds, masses))

    with ignore_fp_errors():
        bound = judging.max_contamination or judging.contamination
        first = judging._replace(
            trusted=None,
            outlier_cost=None,
            contamination=None,
            max_contamination=bound and (0.5, bound[COLUMNS]),
            warns=False,
        )
        outliers = [
            _outliers(clouds[k - 1], masses[k - 1], clouds[k], masses[k], first)
            for k in range(len(clouds))
        ]
        X = _separated(X, clouds[0])
        moves: list[float] = []
        for is_last in (False, True):
            kept = [
                normalized(namespace(w).where(mask, 0.0, w))
                for mask, w in zip(outliers, masses, strict=True)
            ]
            steps = progress.over_steps(range(count - len(moves)), "barycentre", verbose)
            X, latest = _settle(X, b, clouds, kept, shares, steps, threshold)
            moves += latest
            if is_last:
                break
            before = outliers
            outliers = [_outliers(X, b, *x, judging) for x in zip(clouds, masses, strict=True)]
            if not any(any_set(x != y) for x, y in zip(before, outliers, strict=True)):
                break
            count = max(count, len(moves) + 1)  # The last selection must bear on the result.
    X = _moved_back(convert(X, like), centre)
    masks = [to_like(x, like)[0, :] for x in outliers]
    return (X, {"displacement_square_norms": moves, "outliers": masks}) if log else X


def _moved_back(X: Array, centre: Any) -> Array:
    """The points at their own place, if their precision can still tell them apart there."""
    if library(centre) is None:
        return X
    lost, spread = (np.abs(to_host(x)).max() for x in (X + centre - centre - X, X - X[:1, :]))
    if lost > BARYCENTER_TOLERANCE * spread > 0:
        raise ValueError(
            "The points are integers too large for float32, in which their barycentre would lose "
            "its digits. Subtract a common point from them first, or turn on float64."
        )
    return X + centre


def _checked(locations: Any, masses: Any, X_init: Any, b: Any, weights: Any) -> tuple[Any, ...]:
    """The start and its weights, the clouds and theirs, and each cloud's share."""
    named = {f"measures_locations[{k}]": x for k, x in enumerate(locations)}
    masses = [None] * len(named) if masses is None else list(masses)
    if not named or len(masses) != len(named):
        raise ValueError(
            f"measures_locations has {len(named)} clouds and measures_weights has {len(masses)}. "
            f"Give at least one cloud, and weights for each or None."
        )
    named["X_init"] = X_init
    *clouds, X = (detach(x) for x in check_points(common_array(**named), finite=False, **named))
    if any(is_distributed(x) or is_traced(x) for x in (*clouds, X)):
        raise ValueError("free_support_barycenter takes clouds in memory: no Dask or traced array.")

    def probabilities(name: str, given: Any, size: int) -> Array:
        if is_blank(given):
            return full((1, size), 1 / size, X)
        return normalized(detach(check_side(name, convert(as_numbers(name, given), X), (), size)))

    masses = [
        probabilities(f"measures_weights[{k}]", w, clouds[k].shape[0]) for k, w in enumerate(masses)
    ]
    shares = to_host(probabilities("weights", weights, len(clouds)))[0].tolist()
    b = probabilities("b", b, X.shape[0])
    clouds = list(map(present_points, named, clouds, masses))
    (X,) = check_points(X, X_init=X)
    return X, b, tuple(clouds), tuple(masses), shares


def _separated(X: Array, cloud: Array) -> Array:
    """A regularized plan treats equal rows alike, so they would never part. They are nudged."""
    start, points = (np.asarray(to_host(x), float) for x in (X, cloud))
    nudge = START_NUDGE * (np.abs(points - np.median(points, axis=0)).mean() or 1)
    _, groups, counts = np.unique(
        (start / nudge).round(), axis=0, return_inverse=True, return_counts=True
    )
    offsets = np.random.default_rng(0).normal(0, nudge, start.shape)
    return X + convert(offsets * (counts[groups.reshape(-1, 1)] > 1), X)


def _outliers(reference: Array, a: Array, cloud: Array, b: Array, settings: Settings) -> Array:
    xp, centred = namespace(cloud), []
    for points, w in ((reference, a), (cloud, b)):
        columns = distribution(points.T, xp.broadcast_to(w, points.T.shape))
        centred.append(points - columns.quantiles(full((points.shape[1], 1), 0.5, points)).T)
    return whole_outliers(Inputs(tuple(centred), a, b, metric="sqeuclidean"), settings).outliers[
        COLUMNS
    ]


def _settle(
    X: Array,
    b: Array,
    clouds: Sequence[Array],
    masses: Sequence[Array],
    shares: Sequence[float],
    steps: Iterable[int],
    threshold: float,
) -> tuple[Array, list[float]]:
    """Move each point to the mean of where its mass goes. Gives each step's squared move too."""
    xp, moves, last, rough = namespace(X), [], math.inf, False
    settings = [Settings("converged", "never", tolerance=BARYCENTER_TOLERANCE)] * len(clouds)
    starts: list[Pair | None] = [None] * len(clouds)
    for step in steps:
        solutions = [
            transport(read_points("sqeuclidean", X, Y), b, w, given, warm=warm).solution
            for Y, w, given, warm in zip(clouds, masses, settings, starts, strict=True)
        ]
        rough |= any(any_set(x.ending != float(Ending.CONVERGED)) for x in solutions)
        images = [_mean_destinations(x, X, Y) for x, Y in zip(solutions, clouds, strict=True)]
        moved = sum(share * image for share, image in zip(shares, images, strict=True))
        # The first plans, from an arbitrary start, say nothing about the later ones.
        for k, (solution, image) in enumerate(zip(solutions, images, strict=True)) if step else ():
            u, v = solution.potentials
            starts[k] = u + total((moved - image) ** 2 - (X - image) ** 2).T, v
            settings[k] = settings[k]._replace(reg=solution.reg)
        moves.append(float(xp.sum((moved - X) ** 2)))
        objective = sum(w * float(x.value[0, 0]) for w, x in zip(shares, solutions, strict=True))
        X, gain, last = moved, last - objective, objective
        if moves[-1] <= threshold or gain < LEAST_GAIN * objective:
            break
    if rough:
        warn("A plan of the barycentre did not converge, so it may be rough.")
    return X, moves


def _mean_destinations(solution: Solution, X: Array, Y: Array) -> Array:
    """A point of no weight stays where it is."""
    mass = solution.marginals[ROWS].T
    return convert(
        namespace(X).where(
            mass > 0, ratio(solution.plan.apply(Y[None, ...], ROWS)[0, ...], mass), X
        ),
        X,
    )
