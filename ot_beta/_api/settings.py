"""Check the caller's settings."""

import math
from collections.abc import Collection
from functools import partial
from typing import Any, get_args

from .._backend.dispatch import Array, is_traced, library
from .._backend.pytrees import map_arrays
from .._backend.transforms import detach, refuse_gradient
from .._engine.errors import warn
from .._engine.settings import (
    CLASSIC_NAMES,
    SOLVE_NAMES,
    Exact,
    Gradient,
    Method,
    Names,
    Settings,
    Share,
    Side,
)
from .validate import has_length

_DEFAULTS = Settings()
_NOT_TAKEN = object()
_REJECTION_KEYWORDS = "outlier_cost", "contamination", "max_contamination"


def check_settings(
    names: Names = SOLVE_NAMES,
    *,
    method: Method | None = None,
    beta: float = _DEFAULTS.beta,
    reg: Any = None,
    outlier_cost: Any = None,
    iterations: int | None = None,
    tolerance: Any = None,
    grad: Gradient = "autodiff",
    warm: bool = False,
    warns: bool = True,
    trusted: Side | None = None,
    contamination: Share | None = None,
    max_contamination: Share | None = None,
    unbalanced: Any = _NOT_TAKEN,
    unbalanced_type: str = "KL",
) -> Settings:
    """`names` also tells the calls beside `ot.sinkhorn` from those beside `ot.solve`."""
    is_classic, takes_unbalanced = names == CLASSIC_NAMES, unbalanced is not _NOT_TAKEN
    unbalanced = unbalanced if takes_unbalanced else None
    if method is None:
        is_papers_call = iterations is not None or (outlier_cost is not None and reg is not None)
        method = "early_stop" if is_classic and is_papers_call else "refit"
    check_choice("method", method, get_args(Method))
    check_choice("grad", grad, get_args(Gradient))
    if trusted is not None:
        check_choice("trusted", trusted, get_args(Side))

    if not isinstance(unbalanced_type, str) or unbalanced_type.upper() != "KL":
        raise ValueError(
            f'unbalanced_type must be "KL", not {unbalanced_type!r}. For a linear penalty, as with '
            f'"TV", use method="partial" with outlier_cost.'
        )
    if grad == "autodiff":
        # A refit's value does not change with its outlier_cost, but for jumps.
        bears = {} if method.startswith("refit") else {"outlier_cost": outlier_cost}
        for name, x in ({"reg": reg, "unbalanced": unbalanced} | bears).items():
            map_arrays(partial(_refuse_gradient, name), x)

    exact: Exact = "if_fastest" if reg is None and not is_classic else "never"
    if isinstance(reg, str) and reg != "auto":
        raise TypeError(f'reg must be a single number, None or "auto", not {reg!r}.')
    reg = None if reg is None or isinstance(reg, str) else check_number("reg", reg)
    if not is_classic and method != "early_stop" and not is_traced(reg) and reg == 0:
        reg, exact, method = None, "always", "refit_exact" if method == "refit" else method

    settings = Settings(
        method=method,
        exact="always" if method == "refit_exact" else exact,
        beta=check_beta(beta),
        reg=None if reg is None else check_positive("reg", reg),
        iterations=None if iterations is None else check_count(names.iterations, iterations),
        outlier_cost=None if outlier_cost is None else check_number("outlier_cost", outlier_cost),
        tolerance=_check_tolerance(names.tolerance, tolerance),
        grad=grad,
        warns=warns,
        names=names,
        trusted=trusted,
        contamination=_check_shares("contamination", contamination, trusted),
        max_contamination=_check_shares("max_contamination", max_contamination, trusted),
        unbalanced=_check_penalties(unbalanced),
        takes_unbalanced=takes_unbalanced,
    )
    _check_combination(settings, warm)
    if settings.beta > 2 and warns:
        warn(
            f"beta={settings.beta:g} is above 2, where the solver converges slowly. "
            f"1.1 to 1.5 works well."
        )
    return settings


def _refuse_gradient(name: str, x: Array) -> None:
    refuse_gradient(
        x,
        f"{name} depends on arrays that need a gradient, and ot_beta has no derivative in it. "
        f"Hold it fixed, with detach() or jax.lax.stop_gradient.",
    )


def _check_penalties(value: Any) -> Any:
    """None, or one or two penalties of which some is finite or "auto"."""
    if value is None:
        return None
    given = list(value) if has_length(value) else [value]
    if len(given) not in (1, 2) or any(isinstance(x, str) and x != "auto" for x in given):
        raise ValueError(f'unbalanced must be a number or "auto", or one for each side: {value!r}.')
    penalties = tuple(
        "auto" if isinstance(x, str) else check_positive("unbalanced", x, may_be_inf=True)
        for x in given
    )
    return None if all(not is_traced(x) and x == math.inf for x in penalties) else penalties


def _check_combination(settings: Settings, warm: bool) -> None:
    method, refit = settings.method, 'Give method="refit"'
    given = [name for name in _REJECTION_KEYWORDS if getattr(settings, name) is not None]
    shares = [name for name in given if name != "outlier_cost"]
    if settings.unbalanced is not None:
        if method in ("early_stop", "partial") or "contamination" in given:
            other = "contamination" if "contamination" in given else f'method="{method}"'
            raise ValueError(
                f"unbalanced and {other} are two ways to leave mass behind. Give one of them. "
                f"To reject junk as well, give outlier_cost or max_contamination to a refit."
            )
        if settings.exact == "always":
            raise ValueError(
                'unbalanced has no exact solver, so it takes neither reg=0 nor "refit_exact". '
                "Leave them out, for a value within 2% of the unregularized one."
            )
    if "contamination" in given and len(given) > 1:
        other = next(name for name in given if name != "contamination")
        raise ValueError(
            f"contamination says exactly how much is dropped, so it cannot go with {other}. "
            f"Give one of them."
        )
    if method == "early_stop" and warm:
        raise ValueError(
            f"{settings.names.start} would void the early stop's guarantee, which holds only from "
            f'a cold start. Leave it out, or use method="refit".'
        )
    if method == "early_stop" and shares:
        raise ValueError(f"An early stop goes by cost, and cannot honour {shares[0]}. {refit}.")
    if method == "early_stop" and settings.trusted:
        raise ValueError(f"An early stop cannot promise mass to every trusted point. {refit}.")
    if method == "converged" and given:
        raise ValueError(
            f'method="converged" sends mass to every point, so it cannot honour {given[0]}. '
            f'Leave it out, or use method="refit".'
        )
    if method == "partial" and given not in (["outlier_cost"], ["contamination"]):
        raise ValueError(
            'method="partial" needs either outlier_cost or contamination, and takes no '
            f"max_contamination. {refit} to have the outliers found for you."
        )
    if method == "partial" and settings.trusted and not shares:
        raise ValueError(
            'With outlier_cost, method="partial" leaves as much behind on the trusted side as on '
            f"the other. {refit}, or give contamination in its place."
        )


def _check_shares(name: str, value: Any, trusted: Side | None) -> tuple[float, float] | None:
    """A share for each side. One number stands for both, except for a trusted one."""
    if value is None:
        return None
    is_pair = has_length(value)
    if is_pair and len(value) != 2:
        raise ValueError(f"{name} must be one share, or a pair with one for each side.")
    a, b = (_check_static(name, x) for x in (value if is_pair else (value, value)))
    if not (0 <= a < 1 and 0 <= b < 1):
        raise ValueError(f"{name} is a share of the weight, from 0 up to but not 1. It is {value}.")
    if is_pair and name == "contamination" and trusted and (a if trusted == "a" else b) > 0:
        raise ValueError(f"{name}={value} drops part of the trusted side. Make that share 0.")
    return 0.0 if trusted == "a" else a, 0.0 if trusted == "b" else b


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, choices))}.")


def check_number(name: str, value: Any, may_be_inf: bool = False) -> Any:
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
    if not (math.isfinite(number) or (may_be_inf and math.isinf(number))):
        raise ValueError(f"{name} must be a finite number, not {number}.")
    return number


def check_positive(name: str, value: Any, may_be_inf: bool = False) -> Any:
    number = check_number(name, value, may_be_inf)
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


def check_count(name: str, value: Any) -> int:
    count = _check_static(name, value)
    if count < 1 or count != int(count):
        raise ValueError(f"{name} must be a whole number of at least 1, not {count:g}.")
    return min(int(count), 2**31 - 1)


def _check_tolerance(name: str, value: Any) -> Any:
    tolerance = _DEFAULTS.tolerance if value is None else check_number(name, value)
    if not is_traced(tolerance) and tolerance < 0:
        raise ValueError(f"{name} must not be negative, but it is {tolerance:g}.")
    return tolerance
