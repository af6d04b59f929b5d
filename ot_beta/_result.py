"""The result of `solve` and `solve_sample`."""

from functools import cached_property
from typing import Any

import numpy as np
from ot.utils import OTResult
from scipy.sparse import coo_array

from . import _arrays as arrays
from ._arrays import Array
from ._outcome import Outcome

_CITATION = """
@inproceedings{nakamura2022robust,
  author    = {Shintaro Nakamura and Han Bao and Masashi Sugiyama},
  title     = {Robust computation of optimal transport by $\\beta$-potential regularization},
  booktitle = {Asian Conference on Machine Learning},
  series    = {Proceedings of Machine Learning Research},
  volume    = {189},
  year      = {2022}
}
"""


class BetaOTResult(OTResult):
    """An :class:`ot.utils.OTResult` that knows the outliers, and builds its plan on request.

    Arrays are in the library, on the device and in the precision of the input. Until `plan` has
    been read, do not change the cost matrix that it will be built from.

    Attributes
    ----------
    value, value_linear : scalar
        The cost of the plan, ``<plan, M>``.
    outliers_a, outliers_b : array of bool
        The rejected points of each side.
    mass : float
        The sum of the plan.
    potentials : (array, array)
        As in the log of :func:`beta_ot`.
    status : str
        "Converged", "Stopped early", or "Not converged" with the reason.
    log : dict
        The log of :func:`beta_ot`.
    """

    def __init__(self, outcome: Outcome) -> None:
        value, log = outcome.value(), outcome.log()
        super().__init__(
            potentials=log["potentials"],
            value=value,
            value_linear=value,
            log=log,
            status=outcome.status,
        )
        self._outcome = outcome
        self.mass = log["mass"]
        self.outliers_a, self.outliers_b = log["outliers_a"], log["outliers_b"]

    @cached_property
    def plan(self) -> Array:
        """The dense plan, built when first read."""
        return self._outcome.plan()

    @cached_property
    def sparse_plan(self) -> coo_array:
        """The plan as a SciPy array on the host, made without the dense one."""
        pairs, masses = self._outcome.listed_plan()
        masses, *indices = (np.asarray(arrays.to_host(x)) for x in (masses, *pairs.indices()))
        first = 0 if self._outcome.inputs.batched else 1
        coordinates = tuple(index[masses > 0] for index in indices[first:])
        return coo_array((masses[masses > 0], coordinates), shape=pairs.shape[first:])

    @property
    def marginals(self) -> tuple[Array, Array]:
        """The sums of the plan's rows and of its columns."""
        return self._outcome.marginals()

    @property
    def marginal_a(self) -> Array:
        """The sums of the plan's rows."""
        return self.marginals[0]

    @property
    def marginal_b(self) -> Array:
        """The sums of the plan's columns."""
        return self.marginals[1]

    @property
    def citation(self) -> str:
        """BibTeX entries for the method and for POT."""
        return _CITATION + super().citation

    def __repr__(self) -> str:
        log = self.log
        if arrays.is_traced(log["mass"]):
            return f"BetaOTResult(method={log['method']!r}, traced)"
        rejected = (arrays.to_host(x) for x in (self.outliers_a, self.outliers_b))
        in_a, in_b = (f"{x.sum()} of {x.size}" for x in rejected)
        return (
            f"BetaOTResult(value={_shown(self.value)}, mass={_shown(self.mass)})\n"
            f"  {log['method']}: {self.status}; {_shown(log['niter'])} iterations, "
            f"marginal error {_shown(log['err'][-1])}\n"
            f"  outliers: {in_a} in a, {in_b} in b\n"
            f"  reg={_shown(log['reg'])}, outlier_cost={_shown(log['outlier_cost'])}"
        )


def _shown(x: Any) -> str:
    values = np.asarray(arrays.to_host(arrays.detach(x)), float)
    return np.array2string(values, formatter={"float_kind": "{:.5g}".format}, threshold=6)
