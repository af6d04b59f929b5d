"""The second stage of "refit_exact": POT's network simplex, on the host."""

import warnings
from typing import Any

import numpy as np

from .._backend.conversion import convert, to_host
from .._backend.dispatch import Array
from .._backend.ops import full, total
from .._geometry.base import COLUMNS, ROWS, FullGeometry
from .._geometry.sparse import SparseCost
from .plans import ListedPlan
from .solution import Solution

_DEFAULT_MAX_PIVOTS = 2**31 - 1
_OPTIMAL = 1


class InfeasibleError(Exception):
    """The pairs that are allowed cannot carry all the mass."""


def solve_exactly(geom: FullGeometry, a: Array, b: Array, max_pivots: int | None) -> Solution:
    """Exact transport between the points of positive weight."""
    batch, m, n = geom.shape
    weights = [np.asarray(to_host(x), float) for x in (a, b)]
    potentials = [np.full(x.shape, -np.inf) for x in weights]
    entries, optimal = [], []
    used = [np.flatnonzero(x.any(axis=0)) for x in weights]
    for side in (ROWS, COLUMNS):
        geom = geom.subset(convert(used[side], a, keep_dtype=True), side)
    for k, costs in enumerate(to_host(geom.matrix())):
        present = [x[k, kept] > 0 for x, kept in zip(weights, used, strict=True)]
        rows, columns = (kept[mask] for kept, mask in zip(used, present, strict=True))
        costs = costs[np.ix_(*present)]
        plan, log = _simplex(weights[0][k, rows], weights[1][k, columns], costs, max_pivots)
        potentials[ROWS][k, rows], potentials[COLUMNS][k, columns] = log["u"], log["v"]
        i, j = np.nonzero(plan)
        entries.append((k * m + rows[i], k * n + columns[j], costs[i, j], plan[i, j]))
        optimal.append([log["result_code"] == _OPTIMAL])

    rows, columns, costs, masses = map(np.concatenate, zip(*entries, strict=True))
    rows, columns, flags = (convert(x, a, keep_dtype=True) for x in (rows, columns, optimal))
    costs, masses, u, v = (convert(x, a) for x in (costs, masses, *potentials))
    pairs, zero = SparseCost(rows, columns, costs, (batch, m, n)), full((batch, 1), 0, a)
    return Solution(
        ListedPlan(pairs, masses),
        (pairs.collect(masses, "sum", ROWS), pairs.collect(masses, "sum", COLUMNS)),
        total(pairs.collect(masses * costs, "sum", ROWS)),
        (a, b),
        (u, v),
        (a < 0, b < 0),
        zero,
        zero,
        ~flags,
    )


def _simplex(a: Array, b: Array, costs: Array, max_pivots: int | None) -> tuple[Array, Any]:
    # The simplex's tolerances are absolute and follow the largest cost, so costs are brought to
    # about 1. Huge ones are cut down, and less so each time that the plan still uses one.
    import ot

    allowed = np.isfinite(costs)
    lowest = costs.min()
    highest = costs.max(where=allowed, initial=lowest) - lowest
    above = costs[:: -(-len(a) // 256), :: -(-len(b) // 256)] - lowest
    above = np.concatenate([above.ravel(), costs.min(axis=1) - lowest])
    above = above[(above > 0) & (above < np.inf)]
    unit = float(np.quantile(above, 0.02, method="lower")) if above.size else float(highest or 1)
    ceiling = 1e5
    while True:
        scaled = np.minimum((costs.astype(float) - lowest) / unit, ceiling)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The result code says the same, and we report it.
            plan, log = ot.emd(
                a / a.sum(), b / b.sum(), scaled, max_pivots or _DEFAULT_MAX_PIVOTS, log=True
            )
        capped = scaled == ceiling
        if plan[capped].sum() < 1e-7:  # Rounded weights leave crumbs anywhere.
            plan[capped] = 0
            return plan, log | {"u": log["u"] * unit + lowest, "v": log["v"] * unit}
        if ceiling / sum(costs.shape) > highest / unit:
            raise InfeasibleError
        unit *= 1e3
