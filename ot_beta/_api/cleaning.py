"""Choose the points once, before an estimator's solve or an outer loop starts."""

from collections.abc import Sequence

from .._backend.dispatch import Array
from .._backend.ops import normalized
from .._engine.errors import warn
from .._engine.inputs import Inputs
from .._engine.placement import solve_fixed
from .._engine.settings import Settings
from .._engine.transport import verdicts
from .._rejection.verdicts import Rejection
from .diagnosis import verdict_warning


def judged(fixed: Inputs, settings: Settings, like: Array | None, whole: bool = False) -> Rejection:
    """The verdicts, with their warning. If only `whole` points may go, no mass stays behind."""
    weights = normalized(fixed.a), normalized(fixed.b)
    rejection = verdicts(fixed.read(like), weights, settings)
    if whole:
        rejection = rejection._replace(left=[0 * x for x in rejection.left])
    if settings.warns and (message := verdict_warning(settings, rejection, weights)):
        warn(message)
    return rejection


def whole_outliers(fixed: Inputs, settings: Settings, like: Array | None = None) -> Sequence[Array]:
    """The points to leave out. Only a given share needs a solve to find them."""
    if settings.contamination is not None:
        return solve_fixed(fixed, settings, None, like)[1].rejection.outliers
    return judged(fixed, settings, like, whole=True).outliers
