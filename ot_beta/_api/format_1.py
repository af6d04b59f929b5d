"""Open the results that ffcb24e pickled. They name private classes that are gone.

Importing ot_beta puts a placeholder for each in `sys.modules`, where `pickle` looks for it.
"""

import sys
from collections import namedtuple
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from .._backend.conversion import convert
from .._backend.dispatch import is_distributed
from .._backend.ops import as_counts, power, total
from .._backend.transforms import detach
from .._geometry.base import Duals
from .._geometry.sparse import SparseCost
from .._solvers.solution import Ending
from .held_plan import HeldPlan

_TUPLES = {
    "_settings.Names": "iterations tolerance start",
    "_settings.Settings": "method beta reg iterations cost tolerance grad warns names trusted",
    "_methods.Solution": (
        "plan marginals value targets potentials outliers outlier_cost reg iterations unfinished "
        "errors schedule working_set"
    ),
    "_plans.SmoothPlan": "reader potential duals",
    "_plans.ListedPlan": "pairs masses",
    "_potential.Potential": "q p",
    "_potential.Duals": "u v width",
    "_budget.Schedule": "lowest width counts longest outlier_cost",
}
_OBJECTS = (
    "_outcome.Outcome",
    "_outcome.Inputs",
    "_costs.Dense",
    "_costs.Points",
    "_pairs.Pairs",
    "_distributed.Distributed",
    "_metrics.Metric",
)
_MOVED = (
    "_result.BetaOTResult",
    "_errors.BetaOTWarning",
    "_errors.TooLargeError",
    "_arrays.convert",
)


def install_old_classes() -> None:
    for path in (*_TUPLES, *_OBJECTS, *_MOVED):
        name = f"ot_beta.{path.split('.')[0]}"
        sys.modules[name] = ModuleType(name)
        vars(sys.modules[name])["__getattr__"] = partial(_old_class, path.split(".")[0])


def _old_class(module: str, name: str) -> Any:
    path = f"{module}.{name}"
    if path in _TUPLES:
        return namedtuple(name, _TUPLES[path])
    if path in _OBJECTS:
        return type(name, (), {})
    if path in _MOVED:
        return convert if name == "convert" else getattr(sys.modules["ot_beta"], name)
    raise AttributeError(name)


def from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a result in format 2."""
    outcome = state["_outcome"]
    old, totals, inputs = outcome.solution.plan, outcome.total, outcome.inputs
    beta, like = outcome.settings.beta, outcome.like
    held = HeldPlan(like, inputs.b.shape[1], inputs.batched, totals)
    if hasattr(old, "masses"):
        held = replace(held, entries=(old.pairs.rows, old.pairs.columns, old.masses))
    elif type(old.reader).__name__ == "Pairs":
        s = SparseCost(**vars(old.reader)).s_at(Duals(*old.duals))
        masses = power(s, old.potential.p)
        held = replace(held, entries=(old.reader.rows, old.reader.columns, masses))
    elif type(old.reader).__name__ == "Dense":
        held = replace(held, duals=tuple(old.duals), beta=beta, data=(old.reader.costs,))
    else:
        clouds = tuple(x if is_distributed(x) else convert(detach(x), totals) for x in inputs.data)
        held = replace(held, duals=tuple(old.duals), beta=beta, data=clouds, metric=inputs.metric)
    status, log, weights = state["_status"], dict(state["_log"]), (inputs.a, inputs.b)
    failed = Ending.ROUNDING if "rounding" in status else Ending.OUT_OF_ITERATIONS
    ending = np.array([[float(failed if status.startswith("Not") else Ending.CONVERGED)]])
    log["converged"] = not status.startswith("Not")
    for name, w in zip("ab", map(detach, weights), strict=True):
        # Format 1 kept no scores, so the flags take their place.
        log[f"scores_{name}"] = scores = as_counts(log[f"outliers_{name}"], like)
        share = (total(w * scores) / total(w))[:, 0]
        log[f"rejected_{name}"] = share if inputs.batched else float(share[0])
    marginals = (convert(totals * x, like) for x in outcome.solution.marginals)
    return {
        "value": state["_value"],
        "log": log,
        "ending": ending,
        "marginals": tuple(x if inputs.batched else x[0, ...] for x in marginals),
        "held": vars(held),
        "attributes": {name: x for name, x in state.items() if not name.startswith("_")},
    }
