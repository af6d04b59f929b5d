"""Choose the points from which a standardized metric takes its scale."""

from dataclasses import replace

from .._backend.dispatch import Array, any_or_traced
from .._geometry.base import COLUMNS, ROWS, Vectors
from .._geometry.from_points import geometry_of_points
from .._geometry.metric_fit import robust_metric
from .inputs import Inputs
from .methods import make_task
from .settings import Settings


def counted_points(inputs: Inputs, settings: Settings, like: Array) -> Vectors:
    """Those that the automatic rule keeps, if the method rejects any.

    Outliers could hide in a scale that they have inflated, so the first look uses a robust one.
    """
    counted = inputs.a > 0, inputs.b > 0
    if settings.method == "converged":
        return counted
    automatic = settings._replace(
        method="refit",
        outlier_cost=None,
        contamination=None,
        is_exact=False,
        max_contamination=settings.max_contamination or settings.contamination,
    )
    geom = geometry_of_points(robust_metric(inputs.data), *inputs.data)
    for is_last in (False, True):
        a, b = (
            make_task(geom, inputs.a, inputs.b, automatic, True).reject().kept(inputs.a, inputs.b)
        )
        if is_last or not (
            any_or_traced((a > 0) != counted[ROWS]) or any_or_traced((b > 0) != counted[COLUMNS])
        ):
            break
        geom = replace(inputs, counted=(a > 0, b > 0)).read(like)
    return a > 0, b > 0
