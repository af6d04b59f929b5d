"""The solver's settings, and their checks."""

import math
from collections.abc import Collection
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from .._backend.autodiff import detach
from .._backend.dispatch import is_traced, library
from .errors import warn

Method: TypeAlias = Literal["early_stop", "converged", "refit", "refit_exact"]
Gradient: TypeAlias = Literal["autodiff", "envelope", "detach"]
Side: TypeAlias = Literal["a", "b"]


class Names(NamedTuple):
    """What an entry point calls its arguments, for messages."""

    iterations: str
    tolerance: str
    start: str


CLASSIC_NAMES = Names("numItermax", "stopThr", "warmstart")
SOLVE_NAMES = Names("max_iter", "tol", "potentials_init")


class Settings(NamedTuple):
    """`reg`, `outlier_cost` and `tolerance` are Python floats, unless they are traced."""

    method: Method
    beta: float
    reg: Any
    iterations: int | None
    outlier_cost: Any
    tolerance: Any
    grad: Gradient
    warns: bool
    names: Names
    trusted: Side | None


def check_settings(
    names: Names,
    *,
    method: Method | None,
    beta: float,
    reg: Any,
    outlier_cost: Any,
    iterations: int | None = None,
    tolerance: Any = 1e-4,
    grad: Gradient = "autodiff",
    warm: bool = False,
    warns: bool = True,
    trusted: Side | None = None,
) -> Settings:
    if method is None:
        method = "refit" if iterations is None and outlier_cost is None else "early_stop"
    check_choice("method", method, get_args(Method))
    check_choice("grad", grad, get_args(Gradient))
    if method == "early_stop" and warm:
        raise ValueError(
            f"{names.start} would void the early stop's guarantee, which holds only from a cold "
            f'start. Leave it out, or use method="refit".'
        )
    if method == "converged" and outlier_cost is not None:
        raise ValueError(
            'method="converged" sends mass to every point, so it cannot honour outlier_cost. '
            'Leave it out, or use method="refit".'
        )
    if trusted is not None:
        check_choice("trusted", trusted, get_args(Side))
        if method == "early_stop":
            raise ValueError(
                'An early stop cannot promise mass to every trusted point. Give method="refit".'
            )
    beta = check_beta(beta)
    if beta > 2 and warns:
        warn(f"beta={beta:g} is above 2, where the solver converges slowly. 1.1 to 1.5 works well.")
    return Settings(
        method,
        beta,
        None if reg is None else check_positive("reg", reg),
        None if iterations is None else _check_count(names.iterations, iterations),
        None if outlier_cost is None else check_number("outlier_cost", outlier_cost),
        _check_tolerance(names.tolerance, tolerance),
        grad,
        warns,
        names,
        trusted,
    )


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, choices))}.")


def check_number(name: str, value: Any) -> Any:
    """A Python float, since a NumPy one would promote float32 arrays."""
    if library(value) is not None:
        value = detach(value)
        if is_traced(value):
            return value
    try:
        if isinstance(value, str | bytes):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a single number, not {value!r}.") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, not {number}.")
    return number


def check_positive(name: str, value: Any) -> Any:
    number = check_number(name, value)
    if not is_traced(number) and number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}.")
    return number


def check_percentile(value: Any) -> float:
    percentile = check_number("percentile", value)
    if not 0 < percentile <= 100:
        raise ValueError(f"percentile must be above 0 and at most 100, not {percentile:g}.")
    if percentile < 1:
        warn(f"percentile={percentile:g} is out of 100. Did you mean {100 * percentile:g}?")
    return percentile


def check_beta(value: Any) -> float:
    beta = _check_static("beta", value)
    if beta <= 1:
        limit = " beta=1 is entropic transport: use ot.sinkhorn." if beta == 1 else ""
        raise ValueError(f"beta must be greater than 1, not {beta:g}.{limit}")
    return beta


def _check_static(name: str, value: Any) -> float:
    number = check_number(name, value)
    if is_traced(number):
        raise TypeError(
            f"{name} cannot be traced. Give {name} as a Python number, or list it in "
            f"static_argnames."
        )
    return number


def _check_count(name: str, value: Any) -> int:
    count = _check_static(name, value)
    if count < 1 or count != int(count):
        raise ValueError(f"{name} must be a whole number of at least 1, not {count:g}.")
    return min(int(count), 2**31 - 1)


def _check_tolerance(name: str, value: Any) -> Any:
    tolerance = check_number(name, value)
    if not is_traced(tolerance) and tolerance < 0:
        raise ValueError(f"{name} must not be negative, but it is {tolerance:g}.")
    return tolerance
