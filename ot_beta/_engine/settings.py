"""The settings of a solve, once they are checked."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

from .._rejection.flags import Limits

Method: TypeAlias = Literal["early_stop", "converged", "refit", "refit_exact", "partial"]
Gradient: TypeAlias = Literal["autodiff", "envelope", "detach"]
Exact: TypeAlias = Literal["always", "if_fastest", "never"]
Side: TypeAlias = Literal["a", "b"]
Share: TypeAlias = float | tuple[float, float]
OnePenalty: TypeAlias = float | Literal["auto"]
Penalty: TypeAlias = OnePenalty | Sequence[OnePenalty] | None
Reg: TypeAlias = float | Literal["auto"] | None


class Names(NamedTuple):
    """What an entry point calls its arguments, for messages."""

    iterations: str
    tolerance: str
    start: str


CLASSIC_NAMES = Names("numItermax", "stopThr", "warmstart")
SOLVE_NAMES = Names("max_iter", "tol", "potentials_init")


class Settings(NamedTuple):
    """`reg`, `outlier_cost` and `tolerance` are Python floats, unless they are traced."""

    method: Method = "refit"
    exact: Exact = "if_fastest"
    beta: float = 1.2
    reg: Any = None
    """None lets the regularized solvers choose one."""
    iterations: int | None = None
    outlier_cost: Any = None
    tolerance: Any = 1e-4
    grad: Gradient = "autodiff"
    warns: bool = True
    names: Names = SOLVE_NAMES
    trusted: Side | None = None
    contamination: tuple[float, float] | None = None
    max_contamination: tuple[float, float] | None = None
    unbalanced: Any = None
    """For soft marginals, a tuple of one penalty for both sides or of one for each: or "auto"."""
    takes_unbalanced: bool = False
    """Whether the entry point has that keyword, for messages."""

    @property
    def rejects(self) -> bool:
        """Whether whole points go before the solver starts."""
        is_refit = self.method in ("refit", "refit_exact")
        return is_refit and self.contamination is None and self.max_contamination != (0, 0)

    @property
    def is_automatic(self) -> bool:
        """Whether the automatic rule chooses them."""
        return self.rejects and self.outlier_cost is None

    @property
    def is_partial(self) -> bool:
        """Whether the solver leaves mass behind."""
        return self.method == "partial" or self.contamination not in (None, (0, 0))

    @property
    def has_automatic_penalty(self) -> bool:
        return any(isinstance(x, str) for x in self.unbalanced or ())

    @property
    def soft_sides(self) -> list[bool]:
        """For each side, whether its marginal is soft."""
        given = self.unbalanced or (math.inf,)
        return [not (isinstance(x, float) and x == math.inf) for x in (given[0], given[-1])]

    @property
    def takes_unequal_totals(self) -> bool:
        return self.method == "partial" or self.unbalanced is not None

    @property
    def limits(self) -> Limits:
        return Limits((self.trusted != "a", self.trusted != "b"), self.max_contamination)

    @property
    def plan_scale(self) -> float:
        """What renormalizes a refit that drops a given share."""
        if self.contamination is None or self.method == "partial":
            return 1.0
        return 1 / (1 - max(self.contamination))
