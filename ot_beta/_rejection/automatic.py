"""The automatic rule, step by step as in the manual.

Passes over the costs run on the device, and each decision is NumPy code on the host, which is read
three times. Every step treats both sides alike, and looks at distinct points and their weights. So
the verdicts depend neither on the order of the rows, nor on which side is which, nor on the unit.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend.dispatch import Array, may_be_set, namespace
from .._backend.host import on_host
from .._backend.ops import as_counts, clip_min
from .._geometry.base import COLUMNS, ROWS, SIDES
from .._geometry.full import FullGeometry, absences, neighbours_among
from .._geometry.passes import Neighbours
from .._geometry.survey import Survey
from .._solvers.problem import Pair
from . import shared, tuning
from .far import Side, describe_sides, distances_of, far_cut, first_copies
from .near import Finding, beyond_gaps, sparse_parts, spikes
from .scores import even_sample, sample_size, score_sides, squares_between_profiles
from .shared import Closeup, Suspects
from .verdicts import Doubts, Limits, Rejection, bounded, keep_all


class Far(NamedTuple):
    """What step 1 finds on one side."""

    is_far: Array
    is_remote: Array
    """Far from most of the other side, though that may have its like."""
    distances: Array
    usual: Array
    """Each point's median cost to the other side."""
    firsts: Array
    """For each point, the one that stands for its copies."""
    rest: Array
    """The weights without the far points, and with the copies merged."""
    sample: Array
    """Some of the rest, against which own scores are taken."""


def reject_automatically(
    geom: FullGeometry, survey: Survey, weights: Pair, limits: Limits
) -> Rejection:
    """The survey must have each point's `NEIGHBOURS`."""
    sides = describe_sides(geom, survey, weights)
    lowest, undecided = survey.lowest, keep_all(survey, weights)
    far_like, suspects_like = zip(*map(_templates, sides, undecided.outliers), strict=True)
    flag = lowest > 0

    far, cut, is_stale = on_host(partial(_find_far, limits), [sides], (far_like, lowest, flag))

    across = [Neighbours(side.partners, side.costs) for side in sides]
    if may_be_set(is_stale):
        found = neighbours_among(geom, tuning.NEIGHBOURS, far[ROWS].rest, far[COLUMNS].rest)
        across = [Neighbours(x.indices, x.costs - lowest[:, :, None]) for x in found]
    within = [_squares_within(geom, far[k], k) for k in SIDES]
    suspects, unsure, needs_closeup = on_host(
        partial(_find_suspects, limits),
        (sides, far, cut, across, within),
        (suspects_like, undecided.doubts.unsure, flag),
    )

    closeup = _closeup(geom, sides, suspects, lowest) if may_be_set(needs_closeup) else None
    rejection = on_host(
        partial(_decide, limits), (sides, far, cut, suspects, unsure, closeup), undecided
    )
    return rejection._replace(outlier_cost=rejection.outlier_cost + lowest)


def _find_far(limits: Limits, sides: Sequence[Side]) -> tuple[list[Far], float, bool]:
    """Step 1. Also gives the cut, and whether a point that stays has a neighbour that does not."""
    firsts = [first_copies(side) for side in sides]
    merged = [np.bincount(firsts[k], sides[k].weights, len(firsts[k])) for k in SIDES]
    distances, usual = zip(*map(distances_of, sides), strict=True)
    distinct = [sides[k]._replace(weights=merged[k]) for k in SIDES]
    cut, usual_cut = far_cut(distinct, distances, limits.most), far_cut(distinct, usual)
    found = []
    for k, side in enumerate(sides):
        # A trusted point goes only if it has no allowed pair.
        is_far = (distances[k] >= (cut if limits.judged[k] else math.inf)) & (side.weights > 0)
        rest = np.where(is_far, 0, merged[k])
        sample = even_sample(rest > 0, side.costs.sum(axis=1), sample_size(len(rest)))
        is_remote = (usual[k] >= usual_cut) & (usual[k] < math.inf) & (side.weights > 0)
        found.append(Far(is_far, is_remote, distances[k], usual[k], firsts[k], rest, sample))
    gone = [(found[k].rest == 0) & (sides[k].weights > 0) for k in SIDES]
    is_stale = any(gone[1 - k][sides[k].partners[found[k].rest > 0]].any() for k in SIDES)
    return found, cut, is_stale


def _find_suspects(
    limits: Limits,
    sides: Sequence[Side],
    far: Sequence[Far],
    cut: np.ndarray,
    across: Sequence[Neighbours],
    within: Sequence[np.ndarray | None],
) -> tuple[list[Suspects], np.ndarray, bool]:
    """Steps 2 and 3, and the groups of step 4. Also gives whether those need a closer look."""
    is_far = []
    for k, side in enumerate(sides):
        # A point whose only near partners were far is far too.
        is_distant = across[k].costs[:, 0] >= cut / tuning.SEPARATION
        alone = far[1 - k].is_far[side.partners[:, 0]] & is_distant
        is_alone = alone[far[k].firsts] & (side.weights > 0) & limits.judged[k]
        is_far.append(far[k].is_far | is_alone)

    rest = [np.where(is_far[k], 0, far[k].rest) for k in SIDES]
    samples = [x.sample[x.sample >= 0] for x in far]
    near, sparse, ranked = _near_groups(limits, sides, rest, samples, across, within)
    dropped = []
    for k, side in enumerate(sides):
        both = is_far[k] | near.outliers[k][far[k].firsts]
        dropped.append(both if side.weights[both].sum() < limits.most[k] else is_far[k])

    # A code may be too common on both sides to be far, so the remote points are looked at too.
    # The rank test has already counted what the other side has.
    in_question = [dropped[k] & ~ranked[k][far[k].firsts] | far[k].is_remote for k in SIDES]
    groups = shared.shared_groups(sides, in_question, [x.usual for x in far])
    suspects, needs_closeup = [], False
    for k, side in enumerate(sides):
        sample = even_sample(dropped[k] | (groups[k] >= 0), far[k].usual, tuning.LANDMARKS)
        is_sparse = sparse[k][far[k].firsts] & dropped[k]
        suspects.append(Suspects(dropped[k], is_far[k], is_sparse, groups[k], sample))
        needs_closeup |= groups[k].max() >= 0 or side.weights[dropped[k]].sum() >= tuning.MODE_SHARE
    are_copies = all(shared.is_twin(sides[k].costs[:, 0], far[k].usual).all() for k in SIDES)
    return suspects, np.array(near.unsure) * (not are_copies), needs_closeup


def _near_groups(
    limits: Limits,
    sides: Sequence[Side],
    weights: Sequence[np.ndarray],
    samples: Sequence[np.ndarray],
    across: Sequence[Neighbours],
    within: Sequence[Array],
) -> tuple[Finding, Sequence[np.ndarray], Sequence[np.ndarray]]:
    """Among the points with `weights`: all that is found, the sparse parts, and the spikes."""
    nothing = Finding([np.zeros(len(w), bool) for w in weights])
    if min(map(len, samples)) < tuning.FEW_POINTS:
        return nothing, nothing.outliers, nothing.outliers
    if from_matrix := within[ROWS] is None:
        within = [squares_between_profiles(sides[k].profiles, samples[k]) for k in SIDES]
    scores = score_sides(weights, across, within, samples)
    if min(np.count_nonzero(x.counted) for x in scores) < tuning.FEW_POINTS:
        return nothing, nothing.outliers, nothing.outliers
    # In few dimensions, a mere shift gives many good points high raw scores.
    is_high_dimensional = max(x.own.dimension for x in scores) > tuning.LEAST_DIMENSION[from_matrix]

    sparse = sparse_parts([x.own for x in scores], limits)
    kept = [scores[k].counted & ~sparse.outliers[k] for k in SIDES]
    apart = beyond_gaps(scores, kept, limits, is_high_dimensional)
    kept = [kept[k] & ~apart.outliers[k] for k in SIDES]
    spike = spikes(scores, kept, limits) if is_high_dimensional else nothing
    outliers = [scores[k].counted & (~kept[k] | spike.outliers[k]) for k in SIDES]
    is_sparse = [sparse.outliers[k] & scores[k].counted for k in SIDES]
    return Finding(outliers, list(map(max, sparse.unsure, spike.unsure))), is_sparse, spike.outliers


def _decide(
    limits: Limits,
    sides: Sequence[Side],
    far: Sequence[Far],
    cut: np.ndarray,
    suspects: Sequence[Suspects],
    unsure: np.ndarray,
    closeup: Closeup | None,
) -> Rejection:
    """Steps 4 and 5. Give back what both sides have, and drop no more than the bounds allow."""
    real = [x.groups >= 0 for x in suspects]  # What a trusted side has is real.
    codes = [np.zeros_like(x) for x in real]
    if closeup is not None and all(limits.judged):
        real, codes = shared.real_and_coded(sides, suspects, [x.usual for x in far], closeup)

    coded = [codes[k] & (far[k].is_remote | suspects[k].dropped) for k in SIDES]
    dropped = [shared.without_real(suspects[k], real[k]) | coded[k] for k in SIDES]
    gross = [dropped[k] & suspects[k].is_far | coded[k] for k in SIDES]
    scores = [_reported_scores(sides[k], far[k], dropped[k], gross[k]) for k in SIDES]

    doubts, weights = Doubts(unsure, *np.zeros((3, 2))), [side.weights for side in sides]
    for k in SIDES:
        doubts.shared[k] = weights[k][dropped[k] & (suspects[k].groups >= 0)].sum()
        if closeup and (share := weights[k][dropped[k]].sum()) >= tuning.MODE_SHARE:
            known = closeup.points[k]
            doubts.compact[k] = share * shared.is_compact(sides[k], suspects[k], known, dropped[k])
    doubts.shared[:] *= doubts.shared.min() > 0 and doubts.shared.max() > tuning.SPIKE
    farthest = max(far[k].distances[~dropped[k] & (weights[k] > 0)].max(initial=0) for k in SIDES)
    cost = cut if farthest < cut < math.inf else tuning.SEPARATION**2 * farthest or math.inf
    rejection = Rejection(dropped, scores, cost, doubts)
    return bounded(limits.bounds, rejection, weights, gross) if limits.bounds else rejection


def _reported_scores(side: Side, far: Far, dropped: np.ndarray, is_far: np.ndarray) -> np.ndarray:
    """The log of each least cost, with the outliers above the rest and the far ones on top."""
    unit = np.sort(far.usual[side.landmarks])[tuning.LANDMARKS // 2]
    unit = unit if 0 < unit < math.inf else 1
    costs = np.where(is_far, np.maximum(far.distances, unit), side.costs[:, 0])
    costs[side.weights == 0] = 0
    logs = np.log(costs / unit + 1e-8)
    span = logs[~is_far].max(initial=logs.min()) - logs.min() + 1
    return logs + span * dropped + span * is_far


def _squares_within(geom: FullGeometry, far: Far, side: int) -> Array | None:
    """Each point's least squared distances to the sample of its side, if the points are known."""
    if (points := geom.points) is None:
        return None
    within = points.own_costs(side, clip_min(far.sample, 0))
    (unused,) = absences(as_counts(far.sample >= 0, far.rest))
    (nearest,) = within.smallest(tuning.NEAR + 1, (ROWS,), v=unused, with_indices=False)
    return nearest.costs ** (2 // points.degree)


def _closeup(
    geom: FullGeometry, sides: Sequence[Side], suspects: Sequence[Suspects], lowest: Array
) -> Closeup:
    samples, concat = [clip_min(x.sample, 0) for x in suspects], namespace(lowest).concat
    between = geom.drawn(samples[ROWS], ROWS).drawn(samples[COLUMNS], COLUMNS).fill()
    chosen = [concat([samples[k], sides[k].landmarks], axis=1) for k in SIDES]
    points = [None if geom.points is None else geom.points.points_at(chosen[k], k) for k in SIDES]
    return Closeup(between - lowest[:, :, None], points)


def _templates(side: Side, flags: Array) -> tuple[Far, Suspects]:
    """Arrays of the shapes and types that the host gives back."""
    numbers, places = side.weights, side.partners[:, :, 0]
    sample = places[:, : sample_size(places.shape[1])]
    far = Far(flags, flags, numbers, numbers, places, numbers, sample)
    return far, Suspects(flags, flags, flags, places, side.landmarks)
