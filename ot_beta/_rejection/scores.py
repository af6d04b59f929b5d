"""Step 2. Three scores for each distinct point that is not far. Each is the log of a cost."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend.dispatch import Array
from .._geometry.base import ROWS, SIDES
from .._geometry.from_points import geometry_of_points
from .._geometry.metrics import Metric
from .._geometry.passes import Neighbours
from .._geometry.survey import without_big_m
from .tuning import CROWDING, LOCAL_SHARE, NEAR, NEIGHBOURS, OWN_SAMPLE


class OwnScores(NamedTuple):
    values: np.ndarray
    """The total squared distance to the nearest points of a sample of the same side."""
    sampled: np.ndarray
    """The points of that sample."""
    dimension: float
    """The side's intrinsic dimension, by Levina and Bickel's estimate."""


class Scores(NamedTuple):
    """For one side."""

    weights: np.ndarray
    counted: np.ndarray
    """The points that have scores."""
    raw: np.ndarray
    """The mean cost to the nearest points of the other side."""
    least: np.ndarray
    """The cost to the very nearest."""
    own: OwnScores
    partners: np.ndarray


def quantile(rising: np.ndarray, level: float) -> float:
    """No level falls just between two points, where rounding would decide."""
    return float(rising[int(level * len(rising) * (1 - 1e-5))])


def sample_size(size: int) -> int:
    return min(size, max(OWN_SAMPLE, min(size // 8, 8 * OWN_SAMPLE)))


def even_sample(chosen: np.ndarray, keys: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the `chosen` points, drawn evenly by `keys`, and -1 in the other places."""
    points, sample = np.flatnonzero(chosen), np.full(count, -1)
    if len(points) > count:
        ranks = ((np.arange(count) + 0.49) * len(points) / count).astype(int)
        points = points[keys[points].argsort()[ranks]]
    sample[: len(points)] = points
    return sample


def squares_between_profiles(profiles: np.ndarray, sample: np.ndarray) -> Array:
    """Each point's least squared distances to the `sample`, where only the costs are known.

    The roots of the profiles stand for the points, since near points have near profiles.
    """
    if without_big_m(profiles.reshape(1, -1), kinds=1).max() == math.inf:
        # Forbidden and big-M costs say nothing of where a point lies.
        return np.zeros((len(profiles), NEAR + 1))
    points = np.sqrt(np.maximum(profiles, 0))
    geom = geometry_of_points(Metric("sqeuclidean", points[sample[:1]]), points, points[sample])
    return geom.smallest(NEAR + 1, (ROWS,), with_indices=False)[0].costs[0]


def own_scores(squares: np.ndarray, sample: np.ndarray) -> OwnScores:
    sampled = np.zeros(len(squares), bool)
    sampled[sample] = True
    squares = np.where(sampled[:, None], squares[:, 1:], squares[:, :-1])  # Not to itself.
    scores = np.log(squares.sum(axis=1))
    logs = np.log(squares[sampled & (squares[:, 0] > 0) & (squares[:, -1] < math.inf)])
    growth = (logs[:, -1:] - logs[:, :-1]).sum() / (NEAR - 1)
    # A side with no usable distances is no low-dimensional shape.
    dimension = 2 * len(logs) / growth if growth > 0 else math.inf
    return OwnScores(scores, sampled & np.isfinite(scores), dimension)


def score_sides(
    weights: Sequence[np.ndarray],
    across: Sequence[Neighbours],
    within: Sequence[np.ndarray],
    samples: Sequence[np.ndarray],
) -> list[Scores]:
    """From each point's neighbours `across`, and squared distances `within` a side."""
    # The least cost is left out, since it may be to the same row on the other side.
    near = [np.log(x.costs[:, 1:NEAR].sum(axis=1) / (NEAR - 1)) for x in across]
    wide = [np.log(x.costs[:, NEAR:].sum(axis=1) / (NEIGHBOURS - NEAR)) for x in across]
    counted = [(weights[k] > 0) & np.isfinite(near[k] + wide[k]) for k in SIDES]
    counts, scores = [int(np.count_nonzero(x)) or 1 for x in counted], []
    for k in SIDES:
        # Against a larger side a point has nearer neighbours. Its costs grow as a power of their
        # rank, so they are extended to the rank that holds the same share of the points.
        larger = max(counts[1 - k] / counts[k], 1)
        extension = math.log(larger, (NEAR + NEIGHBOURS + 1) / (NEAR + 2))
        raw = np.where(counted[k], near[k] + (wide[k] - near[k]) * extension, 0)
        least, own = np.log(across[k].costs[:, 0]), own_scores(within[k], samples[k])
        shares = weights[k] / weights[k].sum()
        scores.append(Scores(shares, counted[k], raw, least, own, across[k].indices))
    return scores


def local_scores(scores: Sequence[Scores], kept: Sequence[np.ndarray]) -> list[np.ndarray]:
    """How much farther a point lies from its `kept` neighbours than they lie from theirs.

    Outliers of one kind all have the same few neighbours, so their in-degree is added.
    """
    local, crowding, deviations = [], [], []
    for k in SIDES:
        partners, others = scores[k].partners, kept[1 - k]
        theirs = (scores[1 - k].raw * others)[partners].sum(axis=1)
        theirs /= np.maximum(others[partners].sum(axis=1), 1)
        local.append(scores[k].raw - LOCAL_SHARE * theirs)

        degrees = np.bincount(partners[kept[k]].ravel(), minlength=len(others))
        relative = degrees * (np.count_nonzero(others) / np.count_nonzero(kept[k]))
        crowding.append(np.log(relative + NEIGHBOURS / 3)[partners].sum(axis=1) / NEIGHBOURS)

        rising = np.sort(local[k][kept[k]])  # Of a normal law, these are one deviation apart.
        deviations.append(quantile(rising, 0.5) - quantile(rising, 0.16))
    return [local[k] + CROWDING * min(deviations) * crowding[k] for k in SIDES]
