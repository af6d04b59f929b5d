"""Soft marginals: each side pays ρ times the KL divergence of its masses from its weights.

Here they go by their *softness* ``1 / ρ``, which is 0 for an exact marginal. A point of weight `w`
and potential `x` then wants the mass ``w * exp(-softness * x)``, its *demand*. In the dual
objective ``w * x`` becomes ``w * saturated(x)``, and the Hessian's diagonal gains the slope of the
demand. A softness of None stands for exact marginals on both sides, and costs nothing.

The demand is exponential in the potential, and Newton's method takes off only a factor of e in a
step. So no start may have a potential under `least_potentials`.
"""

import math
from collections.abc import Sequence

from .._backend.dispatch import Array, namespace
from .._backend.ops import clip_min, finite, largest, ratio, total
from .._geometry.base import COLUMNS, ROWS

UNREACHABLE = 1e3  # In penalties, the potential of a point with no allowed pair. It demands 0.
STARVED = 1e-2  # A point with under this share of its demand is placed afresh.


def response(x: Array, softness: Array) -> Array:
    """The demand over the weight. It is finite, so that a point of no weight demands nothing."""
    return finite(namespace(x).exp(-softness * namespace(x).where(x > -math.inf, x, 0.0)))


def moving_mass(wants: Array) -> Array:
    """The total of these demands, but no less than a mass whose square is still a number."""
    return clip_min(total(wants), math.sqrt(namespace(wants).finfo(wants.dtype).smallest_normal))


def attenuation(
    weights: Sequence[Array], nearest: Sequence[Array], softness: Sequence[Array]
) -> Array:
    """About the share of its weight that a point sends, for the points that send the most.

    A lone pair moves ``exp(-cost / (ρa + ρb))`` of its weight.
    """
    xp, both = namespace(weights[ROWS]), ratio(softness[ROWS] * softness[COLUMNS], sum(softness))
    w, costs = xp.concat(weights, axis=1), xp.concat(nearest, axis=1)
    shares = response(finite(costs), both)
    return moving_mass(w * shares * ratio(shares, total(w * shares)))


def least_potentials(
    weights: Sequence[Array], lowest: Array, softness: Sequence[Array]
) -> list[Array]:
    """At the optimum no point has more mass than the whole plan, which the `lowest` cost bounds."""
    xp, both = namespace(lowest), sum(softness)
    return [
        xp.where(own > 0, xp.log(w) / own + lowest * ratio(both - own, both), -math.inf)
        for w, own in zip(weights, softness, strict=True)
    ]


def best_scale(
    value: Array, masses: Sequence[Array], weights: Sequence[Array], softness: Sequence[Array]
) -> Array:
    """The factor of a plan at which it costs the least, which is less than the empty plan does."""
    xp, both = namespace(value), ratio(softness[ROWS] * softness[COLUMNS], sum(softness))
    slope = value + sum(
        ratio(total(mass * xp.log(xp.where(mass > 0, mass / w, 1.0))), own)
        for mass, w, own in zip(masses, weights, softness, strict=True)
    )
    return xp.exp(-both * ratio(slope, total(masses[ROWS])))


def penalty_of(masses: Array, weights: Array, softness: Array) -> Array:
    """ρ times the divergence of the `masses` from the `weights`, for both sides end to end."""
    xp = namespace(masses)
    logs = xp.log(xp.where(masses > 0, masses / weights, 1.0))
    return total(ratio(masses * logs - (masses - weights), softness))


def demand(weights: Array, x: Array, softness: Array | None) -> Array:
    return weights if softness is None else weights * response(x, softness)


def yielding(wants: Array, eps: Array, softness: Array | None) -> Array:
    """By how much the demand `wants` falls as a point's own `s` rises. The Hessian gains this."""
    return 0.0 if softness is None else eps * softness * wants


def saturated(x: Array, softness: Array | None) -> Array:
    """``ρ * (1 - exp(-x / ρ))``, which is `x` for an exact marginal."""
    if softness is None:
        return x
    xp = namespace(x)
    return xp.where(softness > 0, -ratio(xp.expm1(-softness * x), softness), x)


def divergences(x: Array, softness: Array) -> Array:
    """For a unit of weight, ρ times the divergence of its demand. It is 0 for an exact marginal."""
    return saturated(x, softness) - x * response(x, softness)


def soft_step(log_cap: Array, stiffness: Array, height: Array, slope: Array) -> Array:
    """The `step` at which ``height + slope * step`` meets ``exp(log_cap - stiffness * step)``.

    With ``z = height / slope + step`` and ``y = log(z)``, that is ``y + stiffness * exp(y) = c``.
    The left side is convex, so Newton's method falls to the root from a start above it.
    """
    xp, now = namespace(height), height / slope
    c = log_cap - xp.log(slope) + stiffness * now

    def newton(y: Array) -> Array:
        return y - (y + (pull := stiffness * xp.exp(y)) - c) / (1 + pull)

    above = xp.minimum(c, xp.log(clip_min(c + xp.log(stiffness), 1.0) / stiffness))
    from_here = newton(xp.log(now))  # It makes a step of 0 exact, and is NaN for an empty point.
    return xp.exp(newton(newton(xp.where(from_here < above, from_here, above)))) - now


def best_shift(
    weights: Sequence[Array], potentials: Sequence[Array], softness: Sequence[Array]
) -> Array:
    """The `t` for which ``u - t`` and ``v + t``, of the same plan, demand equal masses.

    Séjourné, Vialard and Peyré (2022) showed that this speeds up soft marginals.
    """
    xp, logs = namespace(weights[ROWS]), []
    for w, x, own in zip(weights, potentials, softness, strict=True):
        exponents = xp.where(w > 0, -own * xp.where(w > 0, x, 0.0), -math.inf)
        top = largest(exponents)
        # A huge ρ would magnify the rounding of a sum near 1, so that sum is taken from 1.
        less_one = total(w * xp.expm1(exponents - top))
        plain = xp.log(total(w * xp.exp(exponents - top)))
        logs.append(top + xp.where(less_one > -0.5, xp.log1p(less_one), plain))
    return ratio(logs[COLUMNS] - logs[ROWS], softness[ROWS] + softness[COLUMNS])


def common_total(first: Array, second: Array, softness: Sequence[Array]) -> tuple[Array, Array]:
    """A total to which both sides can be scaled with no change to the plan, and what that costs.

    So the solver sees probabilities, whatever the `first` and the `second` total are.
    """
    xp, both = namespace(first), softness[ROWS] + softness[COLUMNS]
    apart = xp.log(second / first)
    # The logs of the common total over each side's own.
    logs = apart * ratio(softness[ROWS], both), -apart * ratio(softness[COLUMNS], both)
    costs = (
        ratio(own * (x * xp.exp(x) - xp.expm1(x)), soft)
        for own, x, soft in zip((first, second), logs, softness, strict=True)
    )
    return first * xp.exp(logs[ROWS]), sum(costs)


def softness_of(penalties: Sequence[Array]) -> tuple[Array, Array] | None:
    """From one penalty for both sides, or one for each. One that is not positive gives NaN."""
    if not penalties:
        return None
    where = namespace(penalties[0]).where
    rows, columns = (where(x > 0, 1 / x, math.nan) for x in (penalties[0], penalties[-1]))
    return rows, columns
