"""The step rule of the paper's appendix, NASA: a projection on one marginal."""

from typing import Any

from .._backend.dispatch import Array, namespace
from .._backend.ops import total
from .problem import Target
from .regularizer import BetaRegularizer
from .tuning import LONGEST_LEAP, MISS_BRAKE, MISS_BRAKE_PER_POWER


def projection_step(
    regularizer: BetaRegularizer,
    over_relaxation: Any,
    damping: Any,
    target: Target,
    mass: Array,
    slope: Array,
    peak: Array,
) -> Array:
    """The projection, carried on by the share `over_relaxation` and scaled by `damping`.

    ``mass ** q`` is nearly linear in the potential, so one Newton step on it all but projects.
    """
    xp = namespace(mass)
    room = target.cap - peak
    reached = mass**regularizer.q
    steepness = regularizer.q * slope * reached
    solvable = steepness > 0
    newton = (target.cap - reached) * mass / xp.where(solvable, steepness, 1.0)
    # An empty point cannot tell how far it has to go, and a light one would crawl by its own cap.
    leap = over_relaxation * xp.minimum(total(target.weights * peak) / 2, LONGEST_LEAP * target.cap)
    step = xp.where(solvable, xp.minimum(newton, room), xp.maximum(room, leap))
    # Far from its weight a point must overshoot less, or it would swing between flooded and empty.
    miss = xp.abs(target.cap - reached) / xp.where(solvable, xp.minimum(reached, target.cap), 1.0)
    return (
        damping
        * step
        * (1 + over_relaxation / (1 + max(MISS_BRAKE, MISS_BRAKE_PER_POWER * regularizer.p) * miss))
    )
