"""Faults that show only once the costs have been read."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._backend import progress
from .._backend.dispatch import Array, any_set, namespace, rounding
from .._backend.ops import arange, total
from .._geometry.base import COLUMNS, ROWS
from .._geometry.full import FullGeometry
from .._geometry.survey import Survey, even_survey, survey_costs
from .._rejection.tuning import NEIGHBOURS
from .._solvers.early_stop import allowed_count, fitting_eps
from .._solvers.problem import Pair, Problem
from .._solvers.simplex import InfeasibleError, MatrixTooLargeError
from .._solvers.solution import Schedule
from .._solvers.tuning import DEFAULT_COUNT
from .errors import first_flagged, first_set, in_problem, subscript, too_large
from .settings import Settings


def checked_survey(
    geom: FullGeometry, weights: Pair, settings: Settings, from_points: bool = True
) -> Survey:
    with progress.stage("nearest costs"):
        survey = geom.run(survey_costs, *weights, NEIGHBOURS if settings.is_automatic else 0)
    check_survey(geom, survey, from_points)
    if settings.outlier_cost is not None:
        check_outlier_cost(settings.outlier_cost, survey)
    if settings.method == "converged":
        check_reachable(
            survey, *(0 * w if x else w for w, x in zip(weights, settings.soft_sides, strict=True))
        )
    return survey


def check_survey(geom: FullGeometry, survey: Survey, from_points: bool) -> None:
    """Name the first cost that is NaN or -inf. Minima, unlike comparisons, do not hide a NaN."""
    if not any_set(~survey.valid):
        return
    rows = survey.nearest[ROWS]
    problem, row = divmod(first_set(~(rows > -math.inf)), rows.shape[1])
    costs = geom.subset(arange(1, rows) + row, ROWS).fill()[problem, 0, :]
    column = first_set(~(costs > -math.inf))
    fault = "NaN" if math.isnan(float(costs[column])) else "-inf"
    if from_points:
        raise ValueError(
            f"The metric gives {fault} between point {row} of the first cloud and point {column} "
            f"of the second. Is one all zeros (cosine), constant (correlation) or too large to "
            f"square? Drop it, or use another metric."
        )
    position = (row, column) if rows.shape[0] == 1 else (problem, row, column)
    raise ValueError(
        f"{subscript('M', position)} is {fault}, at position {position}. Costs must be numbers; "
        f"write a forbidden pair as +inf."
    )


def least_costs(geom: FullGeometry) -> tuple[Array, Array]:
    """Each point's least cost, once the metric is known to give no NaN."""
    survey = even_survey(geom)
    check_survey(geom, survey, from_points=True)
    return survey.nearest


def check_reachable(survey: Survey, a: Array, b: Array) -> None:
    for name, nearest, weights in zip(("Row", "Column"), survey.nearest, (a, b), strict=True):
        if any_set(cut_off := (nearest == math.inf) & (weights > 0)):
            raise ValueError(
                f"{name} {first_set(cut_off) % weights.shape[1]} of M{in_problem(cut_off)} has "
                f'only forbidden (inf) pairs, and method="converged" must place every point. Give '
                f'it no weight, or use method="refit", which rejects it.'
            )


def check_outlier_cost(outlier_cost: Any, survey: Survey) -> None:
    cost = namespace(survey.lowest).zeros_like(survey.lowest) + outlier_cost
    if any_set(low := cost <= survey.lowest):
        raise ValueError(
            f"outlier_cost must be above {first_flagged(survey.lowest, low):g}, not "
            f"{first_flagged(cost, low):g}: no pair would be allowed to carry mass."
        )


def check_schedule(problem: Problem, schedule: Schedule, reg: Any) -> None:
    if not any_set(unworkable := schedule.counts == 0):
        return
    q, cost = problem.regularizer.q, schedule.outlier_cost - schedule.lowest
    count = first_flagged(allowed_count(problem, reg / q, cost, rounding(cost)), unworkable)
    fitting = first_flagged(q * fitting_eps(problem, DEFAULT_COUNT, cost), unworkable)
    raise ValueError(
        f"reg={reg:g} allows {count:,.0f} iterations under "
        f"outlier_cost={first_flagged(cost, unworkable):g}, which is too "
        f"{'many' if count else 'few'}. Use reg={fitting:.3g}, which allows about "
        f"{DEFAULT_COUNT}, or leave reg out."
    )


def check_some_kept(kept: Pair) -> None:
    if any_set(nothing_left := ~(total(kept[ROWS]) * total(kept[COLUMNS]) > 0)):
        raise ValueError(
            f"Every point was rejected{in_problem(nothing_left)}: no two are near enough for "
            f"outlier_cost. Raise it or leave it out, and check that M has finite costs."
        )


@contextmanager
def explaining_simplex(geom: FullGeometry) -> Iterator[None]:
    try:
        yield
    except InfeasibleError:
        raise ValueError(
            "M's forbidden (inf) pairs leave no way to move all the mass between the points "
            "that were kept. Allow more pairs, or leave mass behind: give solve "
            'method="partial" and an outlier_cost.'
        ) from None
    except MatrixTooLargeError as error:
        what = (
            f"Exact transport on these {geom.shape[1]} x {geom.shape[2]} costs holds them all, and"
        )
        way_out = 'Use method="refit" with reg="auto", which does not.'
        raise too_large(error.args[0], what, way_out) from None
