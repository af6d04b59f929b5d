"""Step 4. A group goes only if the other side lacks it, or if it is clutter or a code.

Groups are found by mutual nearest neighbours, after Haghverdi et al. (2018).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .._backend.dispatch import Array
from .._geometry.base import COLUMNS, ROWS, SIDES
from .far import Side
from .flags import ROUNDED, Reason
from .tuning import DOUBTED, MUTUAL_SHARE, NEIGHBOURS, SEPARATION, TIGHT


class Candidates(NamedTuple):
    """What the earlier steps would drop of one side."""

    reasons: Array
    groups: Array
    """From `shared_groups`."""
    sample: Array
    """Some of the points that are dropped or in a group, and -1 in the places left over."""

    def sampled(self, chosen: np.ndarray) -> np.ndarray:
        return chosen[self.sample] & (self.sample >= 0)


def shared_groups(
    sides: Sequence[Side], dropped: Sequence[np.ndarray], usual: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """A number for the points of each group that both sides have, and -1 for the others.

    A group is some `dropped` points and their partners. `usual` has each point's median cost.
    """
    points, m = np.flatnonzero(np.concatenate(dropped)), len(dropped[ROWS])
    if not len(points):
        return [np.full(len(x), -1) for x in dropped]
    # The points of both sides are numbered together here, the rows first.
    weights = np.concatenate([side.weights for side in sides])
    all_costs = np.concatenate([side.costs for side in sides])
    partners = np.concatenate([sides[ROWS].partners + m, sides[COLUMNS].partners])[points]
    costs, scales = all_costs[points], np.concatenate(usual)[partners]

    # A point is linked to its two nearest partners, and to any other that is very near. A partner
    # takes no link that is longer than its usual cost, so wild points cannot join its group.
    is_nearest = (costs <= costs[:, 1:2] * ROUNDED) & (costs < scales)
    is_link = is_nearest | ((costs <= TIGHT * scales) & (costs < math.inf))
    ends = points[is_link.nonzero()[0]], partners[is_link]
    graph = csr_array((np.ones(len(ends[0])), ends), (len(weights),) * 2)
    count, groups = connected_components(graph, directed=False)

    # A point is mutual if one of its two nearest partners counts it among its own nearest.
    # A candidate of a smaller side stands for several across, and has no room to list them all.
    sizes = np.array([np.count_nonzero(side.weights) for side in sides])
    stands_for = sizes.max() / sizes
    is_mutual = is_nearest & (costs <= all_costs[partners, -1] * ROUNDED)
    votes = np.where(np.concatenate(dropped)[partners], stands_for[1 * (partners >= m)], 1)
    mutual = np.bincount(groups[points], (is_mutual * votes).max(axis=1), count)
    duplicates = np.bincount(groups[points], is_duplicate(costs[:, 0], scales[:, 0]), count)
    drops = np.bincount(groups[points], minlength=count)
    cells = 2 * groups + (np.arange(len(weights)) >= m)
    members = np.bincount(cells, minlength=2 * count).reshape(count, 2)
    mass = np.bincount(cells, weights, 2 * count).reshape(count, 2)

    is_no_chance = (duplicates > 0) | ((drops >= 3) & (members * stands_for >= 2).all(axis=1))
    # A point can be mutual with only so many others, and the same goes for weight.
    is_balanced = MUTUAL_SHARE * mass.max(axis=1) <= NEIGHBOURS * mass.min(axis=1)
    is_shared = is_no_chance & is_balanced & (mutual >= MUTUAL_SHARE * drops)
    return np.split(np.where(is_shared[groups], groups, -1), [m])


def is_duplicate(least_costs: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Whether the other side has the very same point, but for rounding."""
    noise = (1e-11 + 64 * np.finfo(usual.dtype).eps) * np.where(usual < math.inf, usual, 0)
    return least_costs <= noise


def without_shared(
    candidates: Sequence[Candidates],
    duplicates: Sequence[np.ndarray],
    spread: Callable[[Sequence[np.ndarray]], float] | None,
) -> list[np.ndarray]:
    """The reasons, once the shared groups that are no clutter have come back.

    `spread` gives the median cost among some points of both sides, over their usual cost. With
    None, every group is real, as is whatever a trusted side has.
    """
    real = [x.groups >= 0 for x in candidates]
    # Clutter encloses the data: its points lie farther from each other than from the rest.
    if spread is not None and real[ROWS].any() and spread([x.reasons > 0 for x in candidates]) > 1:
        modes = [real[k] & duplicates[k] for k in SIDES]
        for members in sampled_groups(candidates):
            # A mode among clutter is tight, or less so if it was dropped for being wide.
            is_far = any((candidates[k].reasons[members[k]] == Reason.FAR).any() for k in SIDES)
            if spread(members) < (TIGHT if is_far else 2 * TIGHT):
                modes = [modes[k] | members[k] for k in SIDES]
        if spread([(candidates[k].reasons > 0) & ~modes[k] for k in SIDES]) > 1:
            real = modes
    found = []
    for (reasons, _, _), is_real in zip(candidates, real, strict=True):
        is_sparse = reasons == Reason.CLUTTER  # It is one finding, so it stays or goes whole.
        is_wide_mode = 2 * (is_sparse & is_real).sum() > is_sparse.sum()
        found.append(np.where(np.where(is_sparse, is_wide_mode, is_real), 0, reasons))
    return found


def sampled_groups(candidates: Sequence[Candidates]) -> Iterator[list[np.ndarray]]:
    for group in np.setdiff1d(np.concatenate([x.groups[x.sample] for x in candidates]), -1):
        yield [x.groups == group for x in candidates]


def is_code(points: np.ndarray, others: np.ndarray) -> bool:
    """Whether the `points` agree exactly in a column, far outside values of `others` that vary."""
    if min(len(points), len(others)) < 2:
        return False
    centre, noise = np.median(others, axis=0), 16 * np.finfo(points.dtype).eps * np.abs(points[0])
    spread = np.median(np.abs(others - centre).max(axis=1))
    is_outside = np.abs(points[0] - centre) > SEPARATION**2 * spread
    stands_out = is_outside & (np.ptp(points, axis=0) <= noise) & (np.ptp(others, axis=0) > noise)
    return spread > 0 and bool(stands_out.any())


def doubted(
    reasons: np.ndarray, weights: np.ndarray, sample: np.ndarray, squares: Any
) -> tuple[float, float]:
    """The shares of a side that went and may be real: those not far, and a compact group.

    `squares` gives the squared distances between the `sample` of the points that went, each over
    its first point's usual one to the side.
    """
    near, share = weights[reasons > Reason.FAR].sum(), weights[reasons > 0].sum()
    compact = 0.0
    # One row of no special weight is no group.
    if (
        share * ROUNDED >= DOUBTED[1]
        and share * np.count_nonzero(weights) > ROUNDED
        and len(sample)
    ):
        relative, own = squares(), weights[sample] / weights[sample].sum()
        encloses = len(own) > 1 and np.median(relative[~np.eye(len(own), dtype=bool)]) > 1
        is_tight = relative < TIGHT
        compact = (
            share * ((is_tight @ own) * (is_tight.sum(axis=1) > 1)).max() if encloses else share
        )
    return near * (near > DOUBTED[0] * ROUNDED), compact * (compact * ROUNDED >= DOUBTED[1])
