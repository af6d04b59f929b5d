"""Step 4. A group goes only if the other side lacks it, or if it is clutter or a code.

Groups are found by mutual nearest neighbours, after Haghverdi et al. (2018).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .._backend.dispatch import Array
from .._geometry.base import COLUMNS, ROWS, SIDES
from .far import Side
from .tuning import LANDMARKS, MUTUAL_SHARE, NEIGHBOURS, SEPARATION, TIGHT

_ROUNDED = 1 + 1e-5  # Costs that tie may differ by rounding.


class Suspects(NamedTuple):
    """What the earlier steps would drop of one side."""

    dropped: Array
    is_far: Array
    is_sparse: Array
    groups: Array
    """From `shared_groups`."""
    sample: Array
    """Some of the points that are dropped or in a group, and -1 in the places left over."""


class Closeup(NamedTuple):
    """A closer look at the two samples of suspects."""

    between: Array
    """The costs between them."""
    points: Sequence[Array | None]
    """For each side, the points of the sample and then of the landmarks, if they are known."""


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
    is_nearest = (costs <= costs[:, 1:2] * _ROUNDED) & (costs < scales)
    is_link = is_nearest | ((costs <= TIGHT * scales) & (costs < math.inf))
    ends = points[is_link.nonzero()[0]], partners[is_link]
    graph = csr_array((np.ones(len(ends[0])), ends), (len(weights),) * 2)
    count, groups = connected_components(graph, directed=False)

    # A point is mutual if one of its two nearest partners counts it among its own nearest.
    is_listed = costs <= all_costs[partners, -1] * _ROUNDED
    mutual = np.bincount(groups[points], (is_listed & is_nearest).any(axis=1), count)
    twins = np.bincount(groups[points], is_twin(costs[:, 0], scales[:, 0]), count)
    drops = np.bincount(groups[points], minlength=count)
    cells = 2 * groups + (np.arange(len(weights)) >= m)
    members = np.bincount(cells, minlength=2 * count).reshape(count, 2)
    mass = np.bincount(cells, weights, 2 * count).reshape(count, 2)

    is_no_chance = (twins > 0) | ((drops >= 3) & (members.min(axis=1) >= 2))
    # A point can be mutual with only so many others, and the same goes for weight.
    is_balanced = MUTUAL_SHARE * mass.max(axis=1) <= NEIGHBOURS * mass.min(axis=1)
    is_shared = is_no_chance & is_balanced & (mutual >= MUTUAL_SHARE * drops)
    return np.split(np.where(is_shared[groups], groups, -1), [m])


def is_twin(least_costs: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Whether the other side has the very same point, but for rounding."""
    noise = (1e-11 + 64 * np.finfo(usual.dtype).eps) * np.where(usual < math.inf, usual, 0)
    return least_costs <= noise


def real_and_coded(
    sides: Sequence[Side],
    suspects: Sequence[Suspects],
    usual: Sequence[np.ndarray],
    closeup: Closeup,
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Of the shared groups, the points that are no clutter, and those that are codes."""
    rows, columns = (x.sample for x in suspects)
    relative = closeup.between / np.sqrt(usual[ROWS][rows, None]) / np.sqrt(usual[COLUMNS][columns])

    def median_among(chosen: Sequence[np.ndarray]) -> float:
        """The median cost between the chosen points of the two sides, over their usual costs."""
        down, across = chosen[ROWS][rows] & (rows >= 0), chosen[COLUMNS][columns] & (columns >= 0)
        costs = relative[down][:, across]
        return np.median(costs) if costs.size else math.nan

    # Clutter encloses the data: its points lie farther from each other than from the rest.
    is_clutter = median_among([x.dropped for x in suspects]) > 1

    real, coded = [x.groups >= 0 for x in suspects], [np.zeros_like(x.dropped) for x in suspects]
    for k in SIDES if is_clutter else ():
        real[k] &= is_twin(sides[k].costs[:, 0], usual[k])
    for group in np.setdiff1d(np.concatenate([x.groups[x.sample] for x in suspects]), -1):
        members = [x.groups == group for x in suspects]
        if _is_code(sides, suspects, closeup, members):
            coded = [coded[k] | members[k] for k in SIDES]
        # A mode among clutter is tight, or less so if it was dropped for being wide.
        is_far = any(suspects[k].is_far[members[k]].any() for k in SIDES)
        if is_clutter and median_among(members) < (TIGHT if is_far else 2 * TIGHT):
            real = [real[k] | members[k] for k in SIDES]
    return real, coded


def without_real(suspects: Suspects, is_real: np.ndarray) -> np.ndarray:
    """What stays dropped. A sparse part is one finding, so it stays or goes whole."""
    is_wide_mode = 2 * (suspects.is_sparse & is_real).sum() > suspects.is_sparse.sum()
    return suspects.dropped & ~np.where(suspects.is_sparse, is_wide_mode, is_real)


def _is_code(
    sides: Sequence[Side],
    suspects: Sequence[Suspects],
    closeup: Closeup,
    members: Sequence[np.ndarray],
) -> bool:
    """Whether the `members` agree exactly in a column, where they lie far outside the others."""
    shares = [sides[k].weights[members[k]].sum() for k in SIDES]
    k = int(np.argmax(shares))
    points, landmarks = _points(sides[k], suspects[k], closeup.points[k], members[k])
    # What the two sides have in equal weights costs nothing to keep.
    if len(points) < 2 or math.isclose(*shares, rel_tol=1e-5):
        return False
    centre = np.median(landmarks, axis=0)
    spread = np.median(np.abs(landmarks - centre).max(axis=1))
    is_constant = np.ptp(points, axis=0) <= 16 * np.finfo(points.dtype).eps * np.abs(points[0])
    is_outside = np.abs(points[0] - centre) > SEPARATION**2 * spread
    return spread > 0 and bool((is_constant & is_outside).any())


def is_compact(
    side: Side, suspects: Suspects, known: np.ndarray | None, chosen: np.ndarray
) -> bool:
    """Whether most of the `chosen` points lie nearer to their centre than that is to the rest."""
    points, landmarks = _points(side, suspects, known, chosen)
    if not len(points):
        return False
    if known is None:  # Far points in any direction have high profiles, but of unlike patterns.
        points, landmarks = (x - x.mean(axis=1, keepdims=True) for x in (points, landmarks))
    centre = np.median(points, axis=0)
    radius = np.median(np.linalg.norm(points - centre, axis=1))
    return bool(radius < np.linalg.norm(centre - np.median(landmarks, axis=0)))


def _points(
    side: Side, suspects: Suspects, known: np.ndarray | None, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `chosen` points of the sample, and the landmarks. Profiles stand for unknown points."""
    if known is None:
        known = np.sqrt(np.maximum(side.profiles[np.r_[suspects.sample, side.landmarks]], 0))
    return known[:LANDMARKS][chosen[suspects.sample] & (suspects.sample >= 0)], known[LANDMARKS:]
