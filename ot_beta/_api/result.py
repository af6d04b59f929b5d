"""The result of `solve` and `solve_sample`."""

from functools import cached_property
from typing import Any

import numpy as np
from ot.utils import OTResult
from scipy.sparse import coo_array

from .._backend.autodiff import detach
from .._backend.conversion import to_host
from .._backend.dispatch import Array, is_traced
from .._solvers.problem import Pair
from .format_1 import from_format_1
from .held_plan import HeldPlan
from .outcome import Outcome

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

    __module__ = "ot_beta"  # Pickles name the public class.

    def __init__(self, outcome: Outcome) -> None:
        log, held = outcome.log(), outcome.held_plan()
        self._fill(outcome.value(), log, outcome.status, outcome.marginals(), held)
        if outcome.has_tracked_plan():
            self._build_plan = outcome.plan

    def _fill(
        self, value: Array, log: dict[str, Any], status: str, marginals: Pair, held: HeldPlan
    ) -> None:
        super().__init__(
            potentials=log["potentials"], value=value, value_linear=value, log=log, status=status
        )
        self._marginals, self._held, self._build_plan = marginals, held, held.dense
        self.mass = log["mass"]
        self.outliers_a, self.outliers_b = log["outliers_a"], log["outliers_b"]

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": 2,
            "value": self.value,
            "log": self.log | {"method": str(self.log["method"])},
            "status": str(self.status),
            "marginals": self.marginals,
            "held": vars(self._held),
            "attributes": {k: x for k, x in vars(self).items() if not k.startswith("_")},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" not in state:
            state = from_format_1(state)
        held = HeldPlan(**state["held"])
        self._fill(state["value"], state["log"], state["status"], state["marginals"], held)
        self.__dict__.update(state["attributes"])

    @cached_property
    def plan(self) -> Array:
        """The dense plan, built when first read."""
        return self._build_plan()

    @cached_property
    def sparse_plan(self) -> coo_array:
        """The plan as a SciPy array on the host, made without the dense one."""
        return self._held.sparse()

    @property
    def marginals(self) -> tuple[Array, Array]:
        """The sums of the plan's rows and of its columns."""
        return self._marginals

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
        if is_traced(log["mass"]):
            return f"BetaOTResult(method={log['method']!r}, traced)"
        rejected = (to_host(x) for x in (self.outliers_a, self.outliers_b))
        in_a, in_b = (f"{x.sum()} of {x.size}" for x in rejected)
        return (
            f"BetaOTResult(value={_shown(self.value)}, mass={_shown(self.mass)})\n"
            f"  {log['method']}: {self.status}; {_shown(log['niter'])} iterations, "
            f"marginal error {_shown(log['err'][-1])}\n"
            f"  outliers: {in_a} in a, {in_b} in b\n"
            f"  reg={_shown(log['reg'])}, outlier_cost={_shown(log['outlier_cost'])}"
        )


def _shown(x: Any) -> str:
    values = np.asarray(to_host(detach(x)), float)
    return np.array2string(values, formatter={"float_kind": "{:.5g}".format}, threshold=6)
