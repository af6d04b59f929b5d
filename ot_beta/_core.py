"""All that the jobs and the estimators may use of the layers below. import-linter holds them to it.

A name that is not here can change without a look at them.
"""

from typing import TYPE_CHECKING, Any

# isort: split

# Array code for every backend.
from ._backend import progress
from ._backend.conversion import (
    adopted,
    convert,
    copied,
    densified,
    has_host_view,
    near_origin,
    to_host,
)
from ._backend.dispatch import (
    Array,
    any_needs_gradient,
    any_set,
    is_distributed,
    is_numpy,
    is_scipy_sparse,
    is_traced,
    library,
    namespace,
    needs_gradient,
    rounding,
)
from ._backend.ops import (
    arange,
    clip_min,
    find,
    finite,
    full,
    gather,
    ignore_fp_errors,
    least,
    matmul,
    normalized,
    ratio,
    rows_of,
    scatter,
    spans,
    stacked_rows,
    total,
)
from ._backend.ordering import distribution, even_levels, sort
from ._backend.pytrees import flatten, map_arrays
from ._backend.random import random_generator
from ._backend.sizes import sizes_for
from ._backend.transforms import detach, gradient_only, uncompiled

# isort: split

# Costs, and the passes over them.
from ._geometry.base import COLUMNS, ROWS, SIDES, Vectors
from ._geometry.clouds import SPARSE_METRICS, PointCloud, sparse_cloud
from ._geometry.dense import DenseCost
from ._geometry.full import FullGeometry
from ._geometry.metrics import PORTABLE_METRICS, MetricKind, MetricLike
from ._geometry.passes import Neighbours

# isort: split

# Solves, verdicts, and what they give.
from ._engine.cost_checks import explaining_simplex, least_costs
from ._engine.errors import first_set, needs_extra, require_memory, subscript, warn
from ._engine.inputs import Inputs, fitted_metric, read_points
from ._engine.placement import as_solver_sees, with_penalty
from ._engine.routes import choose_route
from ._engine.settings import Exact, Gradient, Method, Penalty, Reg, Settings, Share, Side
from ._engine.solved import Solved
from ._engine.transport import transport
from ._engine.two_spaces import before_any_plan, by_costs, with_doubts
from ._rejection.far import far_multiple
from ._rejection.verdicts import Reason, Rejection
from ._solvers.prices import column_prices
from ._solvers.problem import Pair, joined, parted
from ._solvers.simplex import dense_simplex
from ._solvers.solution import DualPlan, Ending, Plan, Solution

# isort: split

# The caller's arguments and results.
from ._api.calibrate import halves, percentile_of
from ._api.cleaning import judged, whole_outliers
from ._api.diagnosis import status_of, verdict_warning
from ._api.held_plan import HeldPlan
from ._api.inputs import check_metric, point_inputs
from ._api.labels import class_numbers, is_continuous, read_labels, unlike_pairs
from ._api.report import log_of, number_of, plan_of, run
from ._api.settings import check_choice, check_count, check_number, check_percentile, check_settings
from ._api.tables import check_container, in_one_order, names_of, read_table, with_columns
from ._api.validate import (
    as_numbers,
    check_points,
    check_side,
    check_weights,
    common_array,
    is_blank,
    present_points,
)

if TYPE_CHECKING:
    from ._api.result import BetaOTResult


def result_from(*parts: Any) -> "BetaOTResult":
    from ._api.result import BetaOTResult  # It imports POT, which takes a while.

    return BetaOTResult._from_parts(*parts)
