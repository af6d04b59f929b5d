"""The result of `solve` and `solve_sample`."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from ot.utils import LazyTensor, OTResult
from scipy.sparse import coo_array

from .._backend.conversion import copied, to_host
from .._backend.dispatch import Array, any_set, is_traced, library
from .._backend.ops import ignore_fp_errors, ratio, total
from .._backend.pytrees import flatten, map_arrays, unflatten
from .._backend.transforms import detach, register_pytree, uncompiled, with_gradients
from .._engine.gradients import has_tracked_plan, plan_dependency, tracked_marginals, value_of
from .._engine.placement import Solved
from .._engine.settings import SOLVE_NAMES
from .._geometry.base import COLUMNS, ROWS
from .._rejection.flags import Reason, marked
from .._solvers.problem import Pair
from .carry import carry
from .diagnosis import status_of
from .format_1 import from_format_1
from .held_plan import HeldPlan, hold
from .report import NO_EXACT_GRADIENT, log_of, number_of, plan_of, refusing, vectors_of
from .settings import check_count
from .standard_error import standard_error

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
_LEFT_BEHIND = (
    "A result that has left jax.jit or jax.vmap has a gradient only in its value. Read its plan or "
    "its marginals inside the transformed function, and return those."
)


class BetaOTResult(OTResult):
    """An :class:`ot.utils.OTResult` that knows the outliers, and builds its plan on request.

    Arrays are in the library, on the device and in the precision of the input. For a batch, each
    has one more axis in front. A result is a JAX pytree, so it can leave :func:`jax.jit`.

    Attributes
    ----------
    value, value_linear : scalar
        The cost of the plan, ``<plan, M>``. Unlike POT's `value`, it leaves out the regularizer.
        With `unbalanced`, `value` also has the marginals' penalty.
    value_quad : scalar
        From :func:`solve_gromov`, the quadratic term. `value` is then the sum of the two terms.
    outliers_a, outliers_b : array of bool
        The rejected points of each side.
    reasons_a, reasons_b : array of int
        Each point's :class:`Reason`, which is 0 if it was kept.
    rejected_a, rejected_b : float
        The share of each side's weight that was dropped.
    doubt_a, doubt_b : float
        The share of each side whose flags the automatic rule doubts, or 0.
    scores_a, scores_b : array
        A number for each point, higher for the more outlying. See :func:`beta_ot`.
    mass : float
        The sum of the plan.
    potentials : (array, array)
        As in the log of :func:`beta_ot`.
    converged : bool
        Whether the solver reached its goal. For an early stop, whether it ran its count.
    log : dict
        The log of :func:`beta_ot`.
    """

    __module__ = "ot_beta"  # Pickles name the public class.
    _solved: Solved | None = None
    """What gives the plan and the marginals their gradients, if they need any."""
    _dependency: Array | None = None
    """What those gradients would flow to. It alone survives a JAX transformation."""

    def __init__(self, solved: Solved) -> None:
        terms = {}
        if solved.outcome.penalties:
            terms["value_linear"] = number_of(solved, value_of(solved, is_linear=True))
        self._fill(*_parts(solved, number_of(solved, value_of(solved)), terms))
        self._dependency = plan_dependency(solved)
        if self._dependency is not None:
            # Later gradients are taken at the arrays as they are now.
            self._solved = solved._replace(inputs=map_arrays(copied, solved.inputs))

    @classmethod
    def _of(cls, solved: Solved, value: Array, terms: dict[str, Any]) -> Self:
        """The result of an outer loop, which has its own `value` and more `terms` for the log."""
        return cls._from_parts(*_parts(solved, value, terms))

    @classmethod
    def _from_parts(cls, *parts: Any) -> Self:
        result = cls.__new__(cls)
        result._fill(*parts)
        return result

    def _fill(
        self, value: Array, log: dict[str, Any], ending: Array, marginals: Pair, held: HeldPlan
    ) -> None:
        terms = {
            "value_linear": log.get("value_linear", value),
            "value_quad": log.get("value_quad"),
        }
        super().__init__(potentials=log["potentials"], value=value, log=log, **terms)
        self._ending, self._marginals, self._held = ending, marginals, held
        self.mass, self.converged = log["mass"], log["converged"]
        self.outliers_a, self.outliers_b = log["outliers_a"], log["outliers_b"]
        self.reasons_a, self.reasons_b = log["reasons_a"], log["reasons_b"]
        self.rejected_a, self.rejected_b = log["rejected_a"], log["rejected_b"]
        self.doubt_a, self.doubt_b = log["doubt_a"], log["doubt_b"]
        self.scores_a, self.scores_b = log["scores_a"], log["scores_b"]
        register_pytree(BetaOTResult, value)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": 6,
            "value": self.value,
            "log": self.log | {"method": str(self.log["method"])},
            "ending": self._ending,
            "marginals": self._marginals,
            "held": vars(self._held),
            "attributes": {
                k: x for k, x in vars(self).items() if not k.startswith("_") and k != "marginals"
            },
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" not in state:
            state = from_format_1(state)
        held = HeldPlan(**{key: x for key, x in state["held"].items() if key != "row_masses"})
        # Formats 1 and 2 come from a rule that had no doubts.
        log = {f"doubt_{x}": 0 * state["log"][f"rejected_{x}"] for x in "ab"} | state["log"]
        # Before format 5 there were no reasons.
        log = {f"reasons_{x}": marked(log[f"outliers_{x}"], Reason.UNKNOWN) for x in "ab"} | log
        self._fill(state["value"], log, state["ending"], state["marginals"], held)
        self.__dict__.update(state["attributes"])

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, Hashable]]:
        """The arrays and the rest, for JAX."""
        log = {key: x for key, x in self.log.items() if key != "method"}
        leaves, outline = flatten(self._held)
        children = self.value, log, self._ending, self._marginals, leaves, self._dependency
        return children, (str(self.log["method"]), outline)

    @classmethod
    def tree_unflatten(cls, rest: tuple[str, Hashable], children: Sequence[Any]) -> Self:
        """The inverse of `tree_flatten`."""
        value, log, ending, marginals, leaves, dependency = children
        held = unflatten(rest[1], leaves)
        result = cls._from_parts(value, log | {"method": rest[0]}, ending, marginals, held)
        result._dependency = dependency
        return result

    @property
    def status(self) -> str:
        """The word "Converged", or "Stopped early", or "Not converged" with the reason."""
        return status_of(self._ending, self.log["method"], SOLVE_NAMES.iterations)

    @cached_property
    def plan(self) -> Array:
        """The dense plan, built when it is first read."""
        if self._solved is None:
            return refusing(self._held.dense(), self._dependency, _LEFT_BEHIND)
        return with_gradients(plan_of, self._solved, self._held)

    @cached_property
    def sparse_plan(self) -> coo_array:
        """The plan as a SciPy array on the host, made without the dense one."""
        return self._held.sparse()

    @cached_property
    def standard_error(self) -> Array:
        """How much `value` would vary between fresh samples of these sizes and weights.

        It takes the rows to be independent, and says nothing of the value's bias. An early stop,
        Gromov–Wasserstein, ``unbalanced="auto"`` and partial transport by cost have none.
        """
        held, log = self._held, self.log
        with ignore_fp_errors():
            return standard_error(
                held.weights or self._kept_weights(), log, held.totals, held.beta or 2
            )

    def _kept_weights(self) -> list[Array]:
        """A result of an older format has its kept weights only if they are its marginals."""
        method, sides = (
            str(self.log["method"]),
            zip(self.potentials, (self.outliers_a, self.outliers_b), strict=True),
        )
        if method not in ("converged", "refit", "refit_exact"):
            raise ValueError(
                f'This result of the method "{method}" has no standard error. The refit has one, '
                f"and so has transport with contamination or a given unbalanced."
            )
        if "unbalanced" in self.log:
            raise ValueError(
                "This result has no standard error, which needs a penalty that does not depend on "
                'the sample. Solve again with unbalanced=result.log["unbalanced"].'
            )
        if any(any_set(gone & (x > -math.inf)) for x, gone in sides):
            raise ValueError(
                "This stored result lacks the weights for a standard error. Solve again."
            )
        return [ratio(x, total(x)) for x in self._marginals]

    @uncompiled
    def push(self, values: Any, normalize: bool = True) -> Array:
        """Carry values from the points of `a` to those of `b`, without a dense plan.

        Parameters
        ----------
        values : array-like of shape (m,) or (m, k)
            Numbers for each point of `a`, such as one-hot labels. A batch axis may come first.
        normalize : bool, default True
            Give each point of `b` the mean of the values under the plan. An outlier, or a point of
            no weight, then gets NaN, and a kept point with no mass takes its best partner's value.
            If False, it is ``plan.T @ values``.

        Returns
        -------
        array of shape (n,) or (n, k)
            In the library, on the device and in the precision of the result. It is differentiable
            in `values`, and in all that `plan` is.

        Examples
        --------
        >>> import ot_beta
        >>> ot_beta.solve_sample([0, 1, 2], [5, 4, 3, 90]).push([10, 20, 30])
        array([30., 20., 10., nan])
        """
        return self._carry(values, COLUMNS, normalize)

    @uncompiled
    def pull(self, values: Any, normalize: bool = True) -> Array:
        """Carry values from the points of `b` to those of `a`: ``pull(X_b)`` maps the points.

        Parameters
        ----------
        values : array-like of shape (n,) or (n, k)
            Numbers for each point of `b`.
        normalize : bool, default True
            As in `push`. If False, it is ``plan @ values``.

        Returns
        -------
        array of shape (m,) or (m, k)
            As from `push`.
        """
        return self._carry(values, ROWS, normalize)

    def _carry(self, values: Any, side: int, normalize: bool) -> Array:
        outliers = (self.outliers_a, self.outliers_b)[side]
        found = carry(self._held, self._solved, values, side, outliers if normalize else None)
        if self._solved is not None and has_tracked_plan(self._solved):
            return found
        return refusing(
            found, self._dependency, _LEFT_BEHIND if self._solved is None else NO_EXACT_GRADIENT
        )

    @uncompiled
    def sample_pairs(self, count: int, random_state: Any = None) -> tuple[Array, Array]:
        """Draw pairs with the probabilities of the plan.

        The plan is not made dense, unless it is a smooth one under a trace. There, bad input gives
        indices that are out of range.

        Parameters
        ----------
        count : int
            The number of pairs, which are drawn with replacement.
        random_state : int, NumPy or Torch generator, or JAX key, optional
            The seed. With a key, the call can be traced.

        Returns
        -------
        i, j : arrays of int of shape (count,), or (B, count) for a batch
            The row and the column of each pair, in the library and on the device of the input.

        Examples
        --------
        >>> import ot_beta
        >>> i, j = ot_beta.solve_sample([0, 1, 2], [0, 1, 2, 90]).sample_pairs(5, random_state=0)
        >>> bool((i == j).all())
        True
        """
        if is_traced(self._held.totals) and library(random_state) != "JAX":
            raise ValueError("Traced code can draw pairs only from a JAX key. Give one.")
        return self._held.sample(check_count("count", count), random_state)

    @property
    def lazy_plan(self) -> LazyTensor:
        """The plan as a :class:`ot.utils.LazyTensor`, which builds only the rows that are read."""
        if len(shape := self._held.shape) > 2:
            return LazyTensor(shape, lambda *key: self.plan[key])
        return LazyTensor(shape, self._held.block)

    @cached_property
    def marginals(self) -> tuple[Array, Array]:
        """The sums of the plan's rows and of its columns."""
        if (solved := self._solved) is not None and (
            has_tracked_plan(solved) or not solved.settings.is_partial
        ):
            return vectors_of(solved, with_gradients(tracked_marginals, solved))
        message = _LEFT_BEHIND if solved is None else NO_EXACT_GRADIENT
        rows, columns = (refusing(x, self._dependency, message) for x in self._marginals)
        return rows, columns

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
        return (
            f"BetaOTResult(value={_shown(self.value)}, mass={_shown(self.mass)})\n"
            f"  {log['method']}: {self.status}; {_shown(log['niter'])} iterations, "
            f"marginal error {_shown(log['err'][-1])}\n"
            f"  outliers in a: {_by_reason(self.reasons_a)}\n"
            f"  outliers in b: {_by_reason(self.reasons_b)}\n"
            f"  reg={_shown(log['reg'])}, outlier_cost={_shown(log['outlier_cost'])}"
        )


def _parts(solved: Solved, value: Array, terms: dict[str, Any]) -> tuple[Any, ...]:
    # The plan is built later, when the caller may have changed the arrays in place.
    held, solution = hold(solved), solved.solution
    marginals = vectors_of(solved, [held.totals * x for x in solution.marginals])
    held = replace(held, data=tuple(map(copied, held.data)))
    return value, log_of(solved) | terms, solution.ending, marginals, held


def _by_reason(reasons: Array) -> str:
    counts = np.bincount(np.ravel(to_host(reasons)), minlength=len(Reason))
    size, found = counts.sum(), (x for x in Reason if x and counts[x])
    shares = ", ".join(f"{100 * counts[x] / size:.3g}% {x.name.lower()}" for x in found)
    return f"{size - counts[Reason.KEPT]} of {size}" + (f" ({shares})" if shares else "")


def _shown(x: Any) -> str:
    values = np.asarray(to_host(detach(x)), float)
    return np.array2string(values, formatter={"float_kind": "{:.5g}".format}, threshold=6)
