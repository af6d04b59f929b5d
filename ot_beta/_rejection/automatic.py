"""The automatic rule, step by step as in the manual.

Passes over the costs run on the device, and each decision is NumPy code on the host, which is read
three times. Every step treats both sides alike, and looks at distinct points and their weights. So
the flags depend neither on the order of the rows, nor on which side is which, nor on the unit.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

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
from .flags import ROUNDED, Doubts, Flags, Limits, Reason, bounded, keep_all, marked
from .near import Finding, beyond_gaps, sparse_parts, spikes
from .scores import even_sample, quantile, sample_size, score_sides, squares_between_profiles
from .shared import Candidates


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


class CandidateCosts(NamedTuple):
    between: Array
    """The costs between the two samples of candidates."""
    points: Sequence[Array | None]
    """For each side, the points of the sample and then of the landmarks, if they are known."""


def flag_automatically(geom: FullGeometry, survey: Survey, weights: Pair, limits: Limits) -> Flags:
    """The survey must have each point's `NEIGHBOURS`."""
    sides = describe_sides(geom, survey, weights)
    lowest, undecided = survey.lowest, keep_all(survey, weights)
    far_like, candidates_like = zip(*map(_templates, sides, undecided.reasons), strict=True)
    flag = lowest > 0

    far, cut, is_stale = on_host(partial(_find_far, limits), [sides], (far_like, lowest, flag))

    across = [Neighbours(side.partners, side.costs) for side in sides]
    if may_be_set(is_stale):
        found = neighbours_among(geom, tuning.NEIGHBOURS, far[ROWS].rest, far[COLUMNS].rest)
        across = [Neighbours(x.indices, x.costs - lowest[:, :, None]) for x in found]
    within = [_squares_within(geom, far[k], k) for k in SIDES]
    candidates, kept, needs_costs = on_host(
        partial(_find_candidates, limits),
        (sides, far, cut, across, within),
        (candidates_like, undecided.doubts.kept, flag),
    )

    candidate_costs = (
        _read_candidates(geom, sides, candidates, lowest) if may_be_set(needs_costs) else None
    )
    flags = on_host(
        partial(_decide, limits), (sides, far, cut, candidates, kept, candidate_costs), undecided
    )
    return flags._replace(outlier_cost=flags.outlier_cost + lowest)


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


def _find_candidates(
    limits: Limits,
    sides: Sequence[Side],
    far: Sequence[Far],
    cut: np.ndarray,
    across: Sequence[Neighbours],
    within: Sequence[np.ndarray | None],
) -> tuple[list[Candidates], np.ndarray, bool]:
    """Steps 2 and 3, the groups of step 4, the doubted share, and whether step 4 needs costs."""
    is_far = []
    for k, side in enumerate(sides):
        # A point whose only near partners were far is far too.
        is_distant = across[k].costs[:, 0] >= cut / tuning.SEPARATION
        alone = far[1 - k].is_far[side.partners[:, 0]] & is_distant
        is_alone = alone[far[k].firsts] & (side.weights > 0) & limits.judged[k]
        is_far.append(far[k].is_far | is_alone)

    rest = [np.where(is_far[k], 0, far[k].rest) for k in SIDES]
    samples = [x.sample[x.sample >= 0] for x in far]
    near, spike = _near_groups(limits, sides, rest, samples, across, within)
    reasons = [np.where(is_far[k], Reason.FAR, near[k][far[k].firsts]) for k in SIDES]
    for k in (k for k in SIDES if sides[k].weights[reasons[k] > 0].sum() >= limits.most[k]):
        reasons[k] = marked(is_far[k], Reason.FAR)

    # A code may be too common on both sides to be far, so the remote points are looked at too.
    # The rank test has already counted what the other side has.
    in_question = [
        (reasons[k] > 0) & ~spike.outliers[k][far[k].firsts] | far[k].is_remote for k in SIDES
    ]
    groups, candidates = shared.shared_groups(sides, in_question, [x.usual for x in far]), []
    for k in SIDES:
        sample = even_sample((reasons[k] > 0) | (groups[k] >= 0), far[k].usual, tuning.LANDMARKS)
        candidates.append(Candidates(reasons[k], groups[k], sample))
    most = max(sides[k].weights[reasons[k] > 0].sum() for k in SIDES)
    needs_costs = groups[ROWS].max() >= 0 or most * ROUNDED >= tuning.DOUBTED[1]
    if not all(limits.judged):
        return candidates, _far_majority(limits, sides, far, cut), False
    are_copies = all(shared.is_duplicate(sides[k].costs[:, 0], far[k].usual).all() for k in SIDES)
    return candidates, np.array(spike.unsure) * (not (are_copies or limits.bounds)), needs_costs


def _far_majority(limits: Limits, sides: Sequence[Side], far: Sequence[Far], cut: Array) -> Array:
    """The share that is far from a trusted side, and stays since it is most of its own."""
    lower = far_cut(sides, [x.distances for x in far], [1 if x else 0.5 for x in limits.judged])
    shares = np.array([sides[k].weights[far[k].distances >= lower].sum() for k in SIDES])
    gone = [sides[k].weights[far[k].distances >= cut].sum() for k in SIDES]
    return (shares - gone) * (shares * ROUNDED >= limits.most)


def _near_groups(
    limits: Limits,
    sides: Sequence[Side],
    weights: Sequence[np.ndarray],
    samples: Sequence[np.ndarray],
    across: Sequence[Neighbours],
    within: Sequence[Array],
) -> tuple[list[np.ndarray], Finding]:
    """The reasons of the points with `weights`; the rank test's part, and what is unsure."""
    reasons, spike = [np.zeros(len(w), int) for w in weights], Finding([w < 0 for w in weights])
    if min(map(len, samples)) < tuning.FEW_POINTS:
        return reasons, spike
    if from_matrix := within[ROWS] is None:
        within = [squares_between_profiles(sides[k].profiles, samples[k]) for k in SIDES]
    scores = score_sides(weights, across, within, samples)
    if min(np.count_nonzero(x.counted) for x in scores) < tuning.FEW_POINTS:
        return reasons, spike
    # In few dimensions, a mere shift gives many good points high raw scores.
    dimension, enough = max(x.own.dimension for x in scores), tuning.LEAST_DIMENSION[from_matrix]

    def kept_after(finding: Finding, reason: Reason) -> list[np.ndarray]:
        for k in SIDES:
            reasons[k][finding.outliers[k] & scores[k].counted & (reasons[k] == 0)] = reason
        return [scores[k].counted & (reasons[k] == 0) for k in SIDES]

    sparse = sparse_parts([x.own for x in scores], limits)
    kept = kept_after(sparse, Reason.CLUTTER)
    kept = kept_after(beyond_gaps(scores, kept, limits, dimension > enough), Reason.NEAR)
    if 2 * dimension > enough:
        # From half as many, the rank test takes only points with no partner within the usual cost.
        profiles = sides[ROWS].profiles[sides[ROWS].landmarks]
        floor = -math.inf if dimension > enough else np.log(np.median(profiles))
        kept_after(spike := spikes(scores, kept, limits, floor), Reason.NEAR)
    return reasons, spike._replace(unsure=list(map(max, sparse.unsure, spike.unsure)))


def _decide(
    limits: Limits,
    sides: Sequence[Side],
    far: Sequence[Far],
    cut: np.ndarray,
    candidates: Sequence[Candidates],
    kept: np.ndarray,
    candidate_costs: CandidateCosts | None,
) -> Flags:
    """Steps 4 and 5. Give back what both sides have, and drop no more than the bounds allow."""
    weights, doubts = [side.weights for side in sides], np.zeros((2, 2))
    duplicates = [shared.is_duplicate(sides[k].costs[:, 0], far[k].usual) for k in SIDES]
    if candidate_costs is None or not all(limits.judged):
        reasons = shared.without_shared(candidates, duplicates, None)
    else:
        points = [_coordinates(sides[k], candidates[k], candidate_costs.points[k]) for k in SIDES]
        reasons = shared.without_shared(
            candidates, duplicates, partial(_spread, candidates, far, candidate_costs)
        )
        for members in _codes(sides, candidates, points):
            for k in SIDES:
                reasons[k][members[k] & (far[k].is_remote | (candidates[k].reasons > 0))] = (
                    Reason.CODE
                )
    for k in () if limits.expects_junk else SIDES:
        # A point with no allowed pair is beyond doubt.
        judged = reasons[k] * (sides[k].costs[:, 0] < math.inf)
        went = candidates[k].sampled(judged > 0)
        squares = candidate_costs and partial(
            _relative_squares, points[k], went, candidate_costs.points[k] is None
        )
        doubts[:, k] = shared.doubted(judged, weights[k], candidates[k].sample[went], squares)

    scores = [_reported_scores(sides[k], far[k], reasons[k]) for k in SIDES]
    farthest = max(
        far[k].distances[(reasons[k] == 0) & (weights[k] > 0)].max(initial=0) for k in SIDES
    )
    cost = cut if farthest < cut < math.inf else tuning.SEPARATION**2 * farthest or math.inf
    remote = [_is_remote(sides[k], far[k]) & limits.judged[k] for k in SIDES]
    flags = Flags(reasons, scores, cost, Doubts(doubts[0], doubts[1], kept), remote)
    return bounded(limits.bounds, flags, weights) if limits.bounds else flags


def _is_remote(side: Side, far: Far) -> np.ndarray:
    """Whether a point's usual cost is several times that of nine tenths of its side."""
    ordinary = quantile(np.sort(far.usual[side.landmarks]), tuning.ORDINARY_LEVEL)
    return (far.usual > tuning.REMOTE * ordinary) & (side.weights > 0) & (ordinary > 0)


def _spread(
    candidates: Sequence[Candidates],
    far: Sequence[Far],
    candidate_costs: CandidateCosts,
    chosen: Sequence[np.ndarray],
) -> float:
    down, across = (candidates[k].sampled(chosen[k]) for k in SIDES)
    rows, columns = (np.sqrt(far[k].usual[candidates[k].sample]) for k in SIDES)
    costs = (candidate_costs.between / rows[:, None] / columns)[down][:, across]
    return np.median(costs) if costs.size else math.nan


def _coordinates(side: Side, candidates: Candidates, known: np.ndarray | None) -> list[np.ndarray]:
    """The points of the sample, and the landmarks. Profiles stand for points that are unknown."""
    if known is None:
        known = np.sqrt(np.maximum(side.profiles[np.r_[candidates.sample, side.landmarks]], 0))
    return [known[: tuning.LANDMARKS], known[tuning.LANDMARKS :]]


def _codes(
    sides: Sequence[Side], candidates: Sequence[Candidates], points: Sequence[Sequence[np.ndarray]]
) -> Iterator[list[np.ndarray]]:
    """What the two sides have in equal weights costs nothing to keep, and is passed over."""
    for members in shared.sampled_groups(candidates):
        shares = [sides[k].weights[members[k]].sum() for k in SIDES]
        k = int(np.argmax(shares))
        own = points[k][0][candidates[k].sampled(members[k])]
        others = points[k][1][~members[k][sides[k].landmarks]]
        if not math.isclose(*shares, rel_tol=1e-5) and shared.is_code(own, others):
            yield members


def _relative_squares(points: Sequence[Array], chosen: Array, are_profiles: bool) -> np.ndarray:
    own, landmarks = points[0][chosen], points[1]
    if are_profiles:  # Far points in any direction have high profiles, but of unlike patterns.
        own, landmarks = (x - x.mean(axis=1, keepdims=True) for x in (own, landmarks))
    usual = np.sum((own - np.median(landmarks, axis=0)) ** 2, axis=1, keepdims=True)
    return cdist(own, own, "sqeuclidean") / usual


def _reported_scores(side: Side, far: Far, reasons: np.ndarray) -> np.ndarray:
    """The log of each least cost, with the outliers above the rest and the gross ones on top."""
    unit = np.sort(far.usual[side.landmarks])[tuning.LANDMARKS // 2]
    unit = unit if 0 < unit < math.inf else 1
    is_gross = (reasons == Reason.FAR) | (reasons == Reason.CODE)
    costs = np.where(is_gross, np.maximum(far.distances, unit), side.costs[:, 0])
    costs[side.weights == 0] = 0
    logs = np.log(costs / unit + 1e-8)
    span = logs[~is_gross].max(initial=logs.min()) - logs.min() + 1
    return logs + span * (reasons > 0) + span * is_gross


def _squares_within(geom: FullGeometry, far: Far, side: int) -> Array | None:
    """Each point's least squared distances to the sample of its side, if the points are known."""
    if (points := geom.points) is None:
        return None
    within = points.own_costs(side, clip_min(far.sample, 0))
    (unused,) = absences(as_counts(far.sample >= 0, far.rest))
    (nearest,) = within.smallest(tuning.NEAR + 1, (ROWS,), v=unused, with_indices=False)
    return nearest.costs ** (2 // points.degree)


def _read_candidates(
    geom: FullGeometry, sides: Sequence[Side], candidates: Sequence[Candidates], lowest: Array
) -> CandidateCosts:
    samples, concat = [clip_min(x.sample, 0) for x in candidates], namespace(lowest).concat
    between = geom.drawn(samples[ROWS], ROWS).drawn(samples[COLUMNS], COLUMNS).fill()
    chosen = [concat([samples[k], sides[k].landmarks], axis=1) for k in SIDES]
    points = [None if geom.points is None else geom.points.points_at(chosen[k], k) for k in SIDES]
    return CandidateCosts(between - lowest[:, :, None], points)


def _templates(side: Side, reasons: Array) -> tuple[Far, Candidates]:
    """Arrays of the shapes and types that the host gives back."""
    numbers, places, flags = side.weights, side.partners[:, :, 0], reasons > 0
    sample = places[:, : sample_size(places.shape[1])]
    far = Far(flags, flags, numbers, numbers, places, numbers, sample)
    return far, Candidates(reasons, places, side.landmarks)
