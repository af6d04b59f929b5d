"""The automatic rule on pairs of samples whose outliers are known.

Its flags are judged apart from the solver: exact transport runs between the points that it
keeps, and is compared with exact transport between the clean points.
"""

import math
import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple
from unittest import mock

import numpy as np
import ot

from ot_beta import solve, solve_sample
from ot_beta._rejection.near import Finding
from tests.support.polluted import FIRST_KINDS, SECOND_KINDS, Case, cases

from .harness import command_line, fresh_seeds, table
from .peers import exact


def nothing(sides: Sequence[np.ndarray]) -> Finding:
    return Finding([np.zeros(len(x), bool) for x in sides])


WITHOUT = {
    "Nothing": {},
    "Steps 2 and 3": {
        "automatic._near_groups": lambda *x: ([0 * (w > 0) for w in x[2]], nothing(x[2]))
    },
    "The valley and the bump": {
        "automatic.sparse_parts": lambda own, _: nothing([x.values for x in own])
    },
    "The bump": {"near.bump_test": lambda *_: math.inf},
    "The gap and the raw valley": {"near._PLAIN_EVIDENCE": math.inf},
    "The rank test": {"tuning.MOST_SLOPE": 0},
    "Its limit on the dimension": {"tuning.LEAST_DIMENSION": (0, 0)},
    "The local score": {"scores.LOCAL_SHARE": 0, "scores.CROWDING": 0},
    "Step 4": {"shared.without_shared": lambda suspects, *_: [x.reasons.copy() for x in suspects]},
}
GROUPS = "clean", "shared modes", "gross", "near", "clutter"


class Trial(NamedTuple):
    error: float
    warned: bool


def judged(case: Case, from_points: bool = True) -> Trial:
    X_a, X_b = np.r_[case.clean_a, case.junk_a], np.r_[case.clean_b, case.junk_b]
    M = ot.dist(X_a, X_b)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = solve_sample(X_a, X_b, reg=0) if from_points else solve(M, reg=0)
    truth = exact(M[: len(case.clean_a), : len(case.clean_b)].copy())
    return Trial(abs(result.value / truth - 1), bool(caught))


def by_group(chosen: Sequence[Case], from_points: bool = True) -> dict[str, np.ndarray]:
    groups = defaultdict(list)
    for case in chosen:
        groups[case.group].append(judged(case, from_points))
    return {group: np.array(groups[group]) for group in GROUPS if group in groups}


def kinds(options: Namespace) -> None:
    rows = []
    for name, chosen in (("first kinds", FIRST_KINDS), ("second kinds", SECOND_KINDS)):
        drawn = [case for seed in fresh_seeds(options) for case in cases(chosen, seed)]
        from_costs = by_group(drawn, from_points=False)
        for group, found in by_group(drawn).items():
            (errors, warned), others = found.T, from_costs[group][:, 0]
            shares = errors <= 0.05, others <= 0.05, warned, (errors > 0.1) & (warned == 0)
            rows.append((f"{group}, {name}", len(errors), *(f"{np.mean(x):.0%}" for x in shares)))
    header = "Cases", "Number", "Within 5%", "The same from costs", "Warned", "Silently 10% off"
    table("The default rule, from points unless stated", header, rows)


def parts(options: Namespace) -> None:
    drawn, rows = (
        [*cases(FIRST_KINDS, options.first_seed), *cases(SECOND_KINDS, options.first_seed)],
        [],
    )
    for name, changes in WITHOUT.items():
        patches = [mock.patch(f"ot_beta._rejection.{key}", x) for key, x in changes.items()]
        with ExitStack() as stack:
            for patch in patches:
                stack.enter_context(patch)
            groups = by_group(drawn)
        rows.append((name, *(int((x[:, 0] <= 0.05).sum()) for x in groups.values())))
    header = "Switched off", *(f"{group}, of {len(x)}" for group, x in groups.items())
    table("What each part of the rule buys: cases within 5%, on all the kinds", header, rows)


if __name__ == "__main__":
    command_line(__doc__, [kinds, parts])
