"""Choose an outer loop's points once, before it starts."""

from collections.abc import Sequence

from .._api.diagnosis import verdict_warning
from .._backend.dispatch import Array
from .._backend.ops import normalized
from .._engine.errors import warn
from .._engine.inputs import Inputs
from .._engine.placement import solve_fixed
from .._engine.settings import Settings
from .._engine.transport import verdicts


def whole_outliers(fixed: Inputs, settings: Settings, like: Array | None = None) -> Sequence[Array]:
    """The points to leave out. Only a given share needs a solve to find them."""
    weights = normalized(fixed.a), normalized(fixed.b)
    if settings.contamination is not None:
        return solve_fixed(fixed, settings, None, like)[1].rejection.outliers
    rejection = verdicts(fixed.read(like), weights, settings)
    rejection = rejection._replace(left=[0 * x for x in rejection.left])  # Only whole points go.
    if settings.warns and (message := verdict_warning(settings, rejection, weights)):
        warn(message)
    return rejection.outliers
