"""The only calls into `ot.lp.emd_wrap`, which POT does not promise to keep.

`ot.emd` would warn of the result code, and no thread can silence a warning for itself alone.
"""

from typing import Any

import numpy as np

from .solution import Ending

_MOST_PIVOTS = 2**31 - 1
_ENDINGS = {1: Ending.CONVERGED, 3: Ending.OUT_OF_ITERATIONS}  # By POT's result code.


def emd(a: np.ndarray, b: np.ndarray, costs: np.ndarray) -> tuple[Any, ...]:
    """The plan of mass 1, its value, its two potentials and the `Ending`."""
    from ot.lp.emd_wrap import emd_c

    *found, code = emd_c(a / a.sum(), b / b.sum(), costs, _MOST_PIVOTS, 1)
    return *found, _ENDINGS.get(code, Ending.INFEASIBLE)


def has_sparse_simplex() -> bool:
    """Whether POT is new enough for `sparse_emd`."""
    import ot.lp.emd_wrap

    return hasattr(ot.lp.emd_wrap, "emd_c_sparse")


def sparse_emd(
    a: np.ndarray, b: np.ndarray, rows: np.ndarray, columns: np.ndarray, costs: np.ndarray
) -> tuple[Any, ...]:
    """On a list of pairs: the plan's rows, columns and masses, its potentials and the `Ending`."""
    from ot.lp.emd_wrap import emd_c_sparse

    ends = rows.astype(np.uint64), columns.astype(np.uint64)
    i, j, masses, _, u, v, code = emd_c_sparse(a / a.sum(), b / b.sum(), *ends, costs, _MOST_PIVOTS)
    return i.astype(np.intp), j.astype(np.intp), masses, u, v, _ENDINGS.get(code, Ending.INFEASIBLE)
