"""The rule between two sides that share no space, as in Gromov–Wasserstein. It runs on the host."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np

from .._backend.dispatch import Array
from .._backend.host import on_host
from .._backend.ops import absent, normalized
from .._backend.pytrees import map_arrays
from .._geometry.base import ROWS, SIDES
from .._geometry.from_points import read_points
from .._geometry.full import FullGeometry, nearest_costs
from .._geometry.survey import survey_costs
from .._rejection.far import Side, describe_sides, distances_of, far_cut
from .._rejection.flags import Doubts, Flags, Limits, Reason, Selection, bounded, marked, without
from .._rejection.near import sparse_parts
from .._rejection.scores import OwnScores, even_sample, own_scores
from .._rejection.shared import Candidates, doubted, is_duplicate, shared_groups, without_shared
from .._rejection.tuning import LANDMARKS, NEAR, NEIGHBOURS
from .._solvers.problem import Pair
from .driver import select_outliers
from .settings import Settings

Profiles: TypeAlias = Callable[[int, Array], Array]
"""For a side and its weights, a description of each point that no isometry changes."""


class TwoSpaces(Protocol):
    def costs_to(self, side: int, indices: Array) -> Array: ...

    def squared_distances(self, side: int) -> FullGeometry | None: ...


class TwoSpaceRule:
    """The selection for Gromov–Wasserstein. Its flags need no plan, and are then revised by one.

    The `weights` have shapes (1, m) and (1, n), and sum to 1. Only the `reachable` take part.
    """

    def __init__(
        self, spaces: TwoSpaces, weights: Pair, reachable: Pair, settings: Settings
    ) -> None:
        self.spaces, self.given, self.reachable, self.settings = (
            spaces,
            weights,
            reachable,
            settings,
        )
        self.weights = normalized(weights[0] * reachable[0]), normalized(weights[1] * reachable[1])
        bounds = settings.contamination or settings.max_contamination
        self.limits = Limits(settings.limits.judged, bounds)

    def before_any_plan(self, profiles: Profiles) -> Flags:
        """The sparse part of each side, and the points whose profile is far from all the other's.

        As in the rule, a group comes back if the other side has it: here, if it has its profiles.
        """
        spaces, weights, limits = self.spaces, self.weights, self.limits
        own = [_own_scores(spaces, k, weights[k]) for k in SIDES]
        sparse, unsure = sparse_parts(own, limits, largest_clutter=0.5)
        sparse = [sparse[k] & (weights[k][0] > 0) for k in SIDES]
        sides, far = _far_profiles(profiles, weights, without(weights, sparse), limits)
        reasons = [marked(sparse[k], Reason.CLUTTER) + marked(far[k], Reason.FAR) for k in SIDES]
        usual = [distances_of(side)[1] for side in sides]
        groups = shared_groups(sides, [x > 0 for x in reasons], usual)
        candidates = [
            Candidates(reasons[k], x, even_sample(x >= 0, usual[k], LANDMARKS))
            for k, x in enumerate(groups)
        ]
        duplicates = [is_duplicate(sides[k].costs[:, 0], usual[k]) for k in SIDES]
        reasons = without_shared(candidates, duplicates, partial(_spread, spaces, weights))

        # Scores are ranks here, since only their order is used.
        scores = [np.argsort(np.argsort(own[k].values)) / len(far[k]) + far[k] for k in SIDES]
        doubts = Doubts(np.zeros(2), np.zeros(2), np.array(unsure) * (not limits.expects_junk))
        flags = Flags(reasons, scores, np.full(1, math.inf), doubts, far)
        if limits.bounds is not None:
            flags = bounded(limits.bounds, flags, [side.weights for side in sides])
        if self.settings.contamination is not None or limits.bounds == (0, 0):
            flags = flags._replace(doubts=doubts)  # The caller has said just what is to go.
        return map_arrays(lambda x: x[None], flags)

    def by_costs(self, costs: FullGeometry, first: Flags) -> Flags:
        """The `first` flags stand, unless a share is given. The rest are judged by the `costs`."""
        weights, settings = self.weights, self.settings
        if settings.contamination is not None:
            given = Settings(contamination=settings.contamination)
            return select_outliers(costs, *weights, given).flags
        kept = without(weights, first.outliers)
        found = select_outliers(costs, *kept, Settings(trusted=settings.trusted)).flags
        scores = [
            np.where(first.outliers[k], x.max() + 1 + first.scores[k], x)
            for k, x in enumerate(found.scores)
        ]
        reasons = [first.reasons[k] + found.reasons[k] for k in SIDES]
        both = first._replace(reasons=reasons, scores=scores)
        if settings.max_contamination is None:
            unsure = np.maximum(first.doubts.kept, found.doubts.kept)
            return both._replace(doubts=first.doubts._replace(kept=unsure))
        return on_host(partial(bounded, settings.max_contamination), (both, weights), both)

    def selection(self, flags: Flags) -> Selection:
        """The last `flags`, with their doubts, and with the points that could not be reached."""
        doubts, shares = flags.doubts, []
        if not self.limits.expects_junk:
            for k, ((reasons,), (w,)) in enumerate(zip(flags.reasons, self.weights, strict=True)):
                sample = _sample(reasons > 0, w)
                squares = partial(_relative_costs, self.spaces, k, w, sample)
                shares.append(doubted(reasons, w, sample, squares))
            near, compact = np.transpose(shares)[:, None]
            doubts = doubts._replace(near=near, compact=compact)
        cut_off = [~self.reachable[k] & (self.given[k] > 0) for k in SIDES]
        reasons = [
            np.where(cut_off[k], Reason.FAR, flags.reasons[k]).astype(np.int32) for k in SIDES
        ]
        scores = [np.where(cut_off[k], math.inf, flags.scores[k]) for k in SIDES]
        return Selection.of(
            flags._replace(reasons=reasons, scores=scores, doubts=doubts), *self.given
        )


def _far_profiles(
    profiles: Profiles, weights: Pair, rest: Pair, limits: Limits
) -> tuple[list[Side], list[Array]]:
    """The sides as their profiles show them, and which points of the `rest` are then far."""
    geom = read_points("sqeuclidean", *(profiles(k, rest[k][0]) for k in SIDES))
    described = describe_sides(geom, survey_costs(geom, *weights, NEIGHBOURS), weights)
    sides = map_arrays(lambda x: x[0], described)
    least = [x[0] for x in nearest_costs(geom, *rest)]
    of_rest = [sides[k]._replace(weights=normalized(rest[k])[0]) for k in SIDES]
    cut = far_cut(of_rest, least, limits.most)
    return sides, [(least[k] >= cut) & (rest[k][0] > 0) & limits.judged[k] for k in SIDES]


def _own_scores(spaces: TwoSpaces, side: int, weights: Array) -> OwnScores:
    """Copies count once. Costs that are no distances give no point a score."""
    if (geom := spaces.squared_distances(side)) is None:
        return own_scores(np.zeros((weights.size, NEAR + 1)), np.arange(0))
    firsts = geom.duplicates(np.sign(weights), ROWS)
    assert firsts is not None
    merged = np.bincount(firsts, weights[0], weights.size)
    (nearest,) = geom.smallest(NEAR + 1, (ROWS,), v=absent(merged[None]))
    is_distinct = (merged > 0) & np.isfinite(np.log(nearest.costs[0, :, -1]))
    return own_scores(nearest.costs[0][firsts], np.flatnonzero(merged[firsts]))._replace(
        sampled=is_distinct
    )


def _relative_costs(spaces: TwoSpaces, side: int, weights: Array, sample: Array) -> Array:
    """The costs within the `sample`, each over its first point's median cost to its side."""
    costs = spaces.costs_to(side, sample).T
    costs = costs - costs.min()
    return costs[:, sample] / np.median(costs[:, weights > 0], axis=1, keepdims=True)


def _spread(spaces: TwoSpaces, weights: Pair, chosen: Sequence[Array]) -> float:
    """The sides share no space, so it is taken within each."""
    samples = [_sample(chosen[k], weights[k][0]) for k in SIDES]
    found = [_relative_costs(spaces, k, weights[k][0], x) for k, x in enumerate(samples) if len(x)]
    return max(map(np.median, found), default=math.nan)


def _sample(chosen: Array, weights: Array) -> Array:
    return (sample := even_sample(chosen, weights, LANDMARKS))[sample >= 0]
