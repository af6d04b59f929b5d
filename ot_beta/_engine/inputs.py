"""A checked problem, and the geometry that it calls for."""

from typing import NamedTuple

from .._backend.dispatch import (
    Array,
    any_needs_gradient,
    is_distributed,
    is_scipy_sparse,
    may_be_set,
    namespace,
    needs_gradient,
)
from .._backend.ops import normalized, ratio, total
from .._backend.pytrees import map_arrays
from .._geometry.base import COLUMNS, ROWS, Vectors
from .._geometry.clouds import PointCloud
from .._geometry.dense import DenseCost
from .._geometry.from_points import fitted_metric, geometry_of_points, probe_costs
from .._geometry.full import FullGeometry
from .._geometry.metrics import (
    COORDINATEWISE,
    EUCLIDEAN,
    STANDARDIZED,
    Metric,
    MetricKind,
    robust_metric,
)
from .._geometry.sparse import SparseCost
from .._rejection.flags import without
from .._solvers.problem import Pair
from .._solvers.soft import common_total, softness_of
from .cost_checks import checked_survey
from .selection import flag
from .settings import Settings


class Inputs(NamedTuple):
    """A cost matrix, or two clouds and a `metric`."""

    data: tuple[Array, ...]
    a: Array
    b: Array
    batched: bool = False
    metric: MetricKind | None = None
    counted: Vectors = ()
    """The points from which a standardized metric takes its scale, if not all."""
    reference: tuple[Array, ...] = ()
    """The clouds that those points are of, if not `data`."""
    located: tuple[Array, ...] = ()
    """The clouds with their rows of no weight in place, if a gradient in those may be needed."""
    given: Vectors = ()
    """The caller's weights, if a side may have none. Then `a` and `b` hold placeholders there."""

    @property
    def has_no_mass(self) -> Array | None:
        return (total(self.given[0]) == 0) | (total(self.given[1]) == 0) if self.given else None

    @property
    def is_on_a_line(self) -> bool:
        is_distance = self.metric in EUCLIDEAN + COORDINATEWISE
        is_dense = not any(is_distributed(x) or is_scipy_sparse(x) for x in self.data)
        return is_distance and is_dense and self.data[ROWS].shape[-1] == 1

    def problem(self, k: int) -> "Inputs":
        """One problem of a batch."""

        def own(x: Array) -> Array:
            return x[k, ...] if x.ndim == 3 else x

        a, b, counted = map_arrays(lambda x: x[k : k + 1, :], (self.a, self.b, self.counted))
        data, reference = map_arrays(own, (self.data, self.reference))
        return Inputs(data, a, b, False, self.metric, counted, reference)

    def read(self, like: Array | None = None) -> FullGeometry:
        """With `like`, a callable metric gets its blocks in that library, and gives no gradient."""
        if self.metric is not None:
            metric = fitted_metric(self.metric, self.reference or self.data, self.counted, like)
            return geometry_of_points(metric, *self.data)
        (M,) = self.data
        shape = (self.a.shape[0], *M.shape[-2:])
        M = M[None, :, :] if M.ndim == 2 else M
        return DenseCost(M if tuple(M.shape) == shape else namespace(M).broadcast_to(M, shape))

    def costs_of(self, pairs: SparseCost) -> Array:
        """The costs of `pairs`, with their gradient. Most metrics need no matrix for that."""
        if self.metric is None or callable(self.metric) or self.metric in STANDARDIZED:
            return self.read().costs_at(*pairs.indices())
        metric, xp = Metric(self.metric), namespace(self.a)
        left, right = (xp.reshape(x, (-1, x.shape[-1])) for x in self.data)
        cloud = PointCloud(metric, metric.features(left, ROWS), metric.features(right, COLUMNS))
        return cloud.costs_at(None, pairs.rows, pairs.columns)

    def parameters(self) -> Array | None:
        """An array that depends on a callable metric's own parameters, if it has any."""
        costs = probe_costs(self.metric, self.data) if callable(self.metric) else None
        return costs if needs_gradient(costs) else None

    def has_tracked_costs(self) -> bool:
        return any_needs_gradient(*self.data, *self.reference, self.parameters())

    def scale(self, settings: Settings, penalties: Vectors) -> Pair:
        """What multiplies the solver's plan, and what unequal totals add to a soft value."""
        totals, offset = total(self.a) * settings.plan_scale, 0.0
        if (softness := softness_of(penalties)) is not None:
            totals, offset = common_total(totals, total(self.b), softness)
        if (is_empty := self.has_no_mass) is None:
            return totals, offset
        xp = namespace(totals)
        if softness is not None:  # Each side then pays for all its weight.
            unmoved = sum(ratio(total(w), x) for w, x in zip(self.given, softness, strict=True))
            offset = xp.where(is_empty, unmoved, offset)
        return xp.where(is_empty, 0.0, totals), offset

    def standardized(self, settings: Settings) -> "Inputs":
        """With the points that the automatic rule keeps as `counted`, if the metric needs them.

        Outliers could hide in a scale that they have inflated, so the first pass uses a robust one.
        """
        if self.metric not in STANDARDIZED or self.counted:
            return self
        weights, counted = (normalized(self.a), normalized(self.b)), (self.a > 0, self.b > 0)
        if settings.method == "converged":
            return self._replace(counted=counted)
        bounds = settings.max_contamination or settings.contamination
        automatic = Settings(trusted=settings.trusted, max_contamination=bounds)
        geom = geometry_of_points(robust_metric(self.data), *self.data)
        for is_last in (False, True):
            flags = flag(geom, checked_survey(geom, weights, automatic), weights, automatic)
            inputs = self._replace(counted=tuple(w > 0 for w in without(weights, flags.outliers)))
            if is_last or not any(map(may_be_set, flags.outliers)):
                break
            geom = inputs.read()
        return inputs
