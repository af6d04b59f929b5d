"""The standard error of a value, from its gradient in the weights.

That gradient is a point's influence, so the variance is ``Σ w² (g - mean g)²`` over both sides
(del Barrio and Loubes, 2019). For exact marginals `g` is the potential.
"""

from collections.abc import Sequence
from typing import Any

from .._backend.conversion import convert
from .._backend.dispatch import Array, namespace
from .._backend.ops import largest, ratio, total
from .._engine.settings import Settings
from .._geometry.base import ROWS
from .._solvers.soft import saturated, softness_of


def has_standard_error(settings: Settings) -> bool:
    """An early stop is no optimum. The mass at a given cost, and an automatic penalty, vary too."""
    if settings.has_automatic_penalty:
        return False
    is_by_cost = settings.method == "partial" and settings.contamination is None
    return settings.method in ("converged", "refit", "refit_exact", "partial") and not is_by_cost


def influences(weights: Array, gradient: Array) -> Array:
    """Each point's term of the value's error. Their squares add up to its variance."""
    gradient = namespace(weights).where(weights > 0, gradient, 0.0)
    return weights * (gradient - ratio(total(weights * gradient), total(weights)))


def standard_error(
    weights: Sequence[Array], log: dict[str, Any], totals: Array, beta: float
) -> Array:
    """For each problem, from the solver's `weights`, which `totals` multiplies, and the `log`."""
    like, gradients = log["potentials"][ROWS], list(log["potentials"])
    xp, shape = namespace(like), like.shape[:-1]

    def column(x: Any) -> Array:
        return xp.reshape(convert(x, like), (*shape, 1))

    if (penalties := log.get("unbalanced")) is not None:
        softness = softness_of(
            [column(x) for x in (penalties if isinstance(penalties, tuple) else [penalties])]
        )
        assert softness is not None
        # A demand goes by the potential as the solver holds it.
        gradients[ROWS] = gradients[ROWS] + column(log["reg"]) / (beta - 1)
        gradients = list(map(saturated, gradients, softness))
    terms = [
        influences(xp.reshape(convert(w, like), g.shape), g)
        for w, g in zip(weights, gradients, strict=True)
    ]
    return xp.sum(column(totals) * _length(xp.concat(terms, axis=-1)), axis=-1)


def _length(x: Array) -> Array:
    """The Euclidean norm, whose squares neither overflow nor vanish in any unit of cost."""
    unit = largest(namespace(x).abs(x))
    return unit * namespace(x).sqrt(total(ratio(x, unit) ** 2))
