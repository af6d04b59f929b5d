"""POT's network simplex, on a matrix or on a growing list of pairs. One problem, on the host."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_matrix

from .._backend.conversion import widened
from .._backend.dispatch import Array
from .._geometry.base import Duals, FullGeometry
from .._geometry.working_set import WorkingSet
from .tuning import SIMPLEX_MARGIN

_MOST_PIVOTS = 2**31 - 1
_OPTIMAL = 1  # POT's result code.
_HIGHEST = 1e5  # The simplex's tolerances follow the largest cost, so none is left above this.
_CRUMB = 1e-7  # Rounded weights leave this much mass anywhere.


class InfeasibleError(Exception):
    """The pairs that are allowed cannot carry all the mass."""


class Vertex(NamedTuple):
    rows: Array
    columns: Array
    masses: Array
    u: Array
    v: Array
    optimal: bool


def dense_simplex(a: Array, b: Array, costs: Array, max_pivots: int | None) -> Vertex:
    """Costs are brought to about 1. Huge ones are cut down, less so each time that one is used."""
    lowest = costs.min()
    highest = costs.max(where=np.isfinite(costs), initial=lowest) - lowest
    above = costs[:: -(-len(a) // 256), :: -(-len(b) // 256)] - lowest
    above = np.concatenate([above.ravel(), costs.min(axis=1) - lowest])
    above = above[(above > 0) & (above < np.inf)]
    unit = float(np.quantile(above, 0.02, method="lower")) if above.size else float(highest or 1)
    while True:
        scaled = np.minimum((costs.astype(float) - lowest) / unit, _HIGHEST)
        plan, log = _emd(a, b, scaled, max_pivots)
        capped = scaled == _HIGHEST
        if plan[capped].sum() < _CRUMB:
            rows, columns = np.nonzero((plan > 0) & ~capped)
            u, v = log["u"] * unit + lowest, log["v"] * unit
            return Vertex(
                rows, columns, plan[rows, columns] * a.sum(), u, v, log["result_code"] == _OPTIMAL
            )
        if _HIGHEST / sum(costs.shape) > highest / unit:
            raise InfeasibleError
        unit *= 1e3


def has_sparse_simplex() -> bool:
    import ot.lp.emd_wrap

    return hasattr(ot.lp.emd_wrap, "emd_c_sparse")


def sparse_simplex(
    geom: FullGeometry, a: Array, b: Array, near: Duals, slack: Array, max_pivots: int | None
) -> Vertex | None:
    """Solve on the pairs that potentials `near` the optimum favour, and add any better ones.

    Gives None if the list grows too long, or if the plan needs a pair that it took for too costly.
    """
    _, m, n = geom.shape
    working, unit = WorkingSet(geom, slack), float((near.eps * slack)[0, 0])
    if (pairs := working.around(near, (SIMPLEX_MARGIN * unit,) * 2).as_list()) is None:
        return None
    rows, columns, _ = overlaps(a, b)  # With these pairs some plan is sure to exist.
    keys = np.union1d(pairs.rows * n + pairs.columns, rows * n + columns)
    costs = widened(geom.costs_at(np.zeros_like(keys), *np.divmod(keys, n)))
    while True:
        rows, columns = np.divmod(keys, n)
        reduced = (costs - near.u[0, rows] - near.v[0, columns]) / unit
        lowest = reduced.min()
        scaled = np.minimum(reduced - lowest + 1, _HIGHEST)
        plan, log = _emd(a, b, coo_matrix((scaled, (rows, columns)), (m, n)), max_pivots)
        u, v = near.u + unit * (log["u"] + lowest - 1), near.v + unit * log["v"]
        if log["result_code"] != _OPTIMAL and max_pivots is None:
            return None
        better = working.around(Duals(u - 1e-9 * unit, v, near.eps)).as_list()
        if better is None:
            return None
        new = ~np.isin(wanted := better.rows * n + better.columns, keys)
        if not new.any() or log["result_code"] != _OPTIMAL:
            break
        keys, order = np.unique(np.r_[keys, wanted[new]], return_index=True)
        costs = np.r_[costs, better.costs[new]][order]
    rows, columns = (x.astype(np.intp) for x in (plan.row, plan.col))
    allowed = scaled[np.searchsorted(keys, rows * n + columns)] < _HIGHEST
    if plan.data[~allowed].sum() >= _CRUMB:
        return None
    return Vertex(
        rows[allowed],
        columns[allowed],
        plan.data[allowed],
        u[0],
        v[0],
        log["result_code"] == _OPTIMAL,
    )


def overlaps(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Lay two lists of lengths side by side: which of each overlap, and by how much."""
    ends = [np.cumsum(x) for x in (first, second)]
    cuts = np.union1d(*ends)
    i, j = (np.minimum(np.searchsorted(x, cuts), len(x) - 1) for x in ends)
    return i, j, np.diff(cuts, prepend=0)


def _emd(a: Array, b: Array, costs: Any, max_pivots: int | None) -> tuple[Any, dict[str, Any]]:
    import ot

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The result code says the same, and we report it.
        return ot.emd(a / a.sum(), b / b.sum(), costs, max_pivots or _MOST_PIVOTS, log=True)
