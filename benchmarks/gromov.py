"""Gromov–Wasserstein with no settings, beside POT's solvers."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import ot
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from sklearn.datasets import load_digits

from ot_beta import solve_gromov, solve_gromov_sample
from tests.support.problems import cluttered, surface

from .harness import command_line, fresh_seeds, seconds, table, timed


class Case(NamedTuple):
    name: str
    Ca: np.ndarray
    Cb: np.ndarray
    right: np.ndarray
    """Which pairs of good points, which come first, are a right match."""


def cases(seed: int, n: int = 300) -> Iterator[Case]:
    generator = np.random.default_rng(seed)
    X, Y = surface(generator, n), surface(generator, n)
    for shares in ((0, 0), (0, 0.15), (0.08, 0.2)):
        A, B = (cluttered(generator, *side) for side in zip((X, Y), shares, strict=True))
        name = "A sheet, {:.0%} and {:.0%} of clutter".format(*shares)
        yield Case(name, cdist(A, A), cdist(B, B), cdist(X, Y) < 0.4)
    data, labels = load_digits(return_X_y=True)
    rows, columns = np.split(generator.permutation(np.flatnonzero(labels < 5))[: 2 * n], 2)
    for count in (0, n // 6):
        A, B = data[rows] / 16, np.r_[data[columns] / 16, generator.random((count, 64)) < 0.5]
        right = labels[rows, None] == labels[columns]
        yield Case(f"Digits, {count} noise images", cdist(A, A), cdist(B, B), right)


def told_the_share(case: Case) -> np.ndarray:
    a, b = (np.full(len(C), 1 / k) for C, k in zip(case[1:3], case.right.shape, strict=True))
    settings = {"m": 0.999, "numItermax": 10**6, "tol": 1e-5}
    return ot.gromov.partial_gromov_wasserstein(case.Ca, case.Cb, a, b, **settings)


def entropic(case: Case, share: float) -> np.ndarray:
    reg = share * case.Ca.var()
    return ot.solve_gromov(case.Ca, case.Cb, reg=reg, max_iter=50, tol=1e-5).plan


SOLVERS: dict[str, list[Callable[[Case], np.ndarray]]] = {
    "solve_gromov": [lambda case: solve_gromov(case.Ca, case.Cb).plan],
    "ot.solve_gromov": [lambda case: ot.solve_gromov(case.Ca, case.Cb).plan],
    "Entropic, best of 3 regs": [partial(entropic, share=x) for x in (0.03, 0.1, 0.3)],
    "Partial, told the share": [told_the_share],
}


def matches(options: Namespace) -> None:
    def tried(solver: Callable[[Case], np.ndarray], case: Case) -> tuple[float, float]:
        with warnings.catch_warnings(action="ignore"):
            time, plan = timed(partial(solver, case), 1)
        good = plan[: case.right.shape[0], : case.right.shape[1]]
        return np.nan_to_num(good[case.right].sum() / plan.sum()), time

    drawn = [list(cases(seed)) for seed in fresh_seeds(options)]
    found = np.array(
        [
            [[max(tried(x, case) for x in calls) for calls in SOLVERS.values()] for case in each]
            for each in drawn
        ]
    ).mean(axis=0)
    rows = [
        (case.name, *(f"{x:.0%}" for x in row[:, 0]))
        for case, row in zip(drawn[0], found, strict=True)
    ]
    rows.append(("Time for all five", *map(seconds, found[:, :, 1].sum(axis=0))))
    table("The share of mass on right matches, 300 good points a side", ("Data", *SOLVERS), rows)


def poses(options: Namespace) -> None:
    rows = []
    for n in (1000, 10_000):
        errors, times = [], []
        for generator in map(np.random.default_rng, fresh_seeds(options)):
            X, Y = (cluttered(generator, surface(generator, round(0.85 * n)), 0.15) for _ in "ab")
            turn = Rotation.random(random_state=generator)
            Y = turn.apply(Y) + 5
            time, result = timed(
                partial(solve_gromov_sample, X, Y, max_contamination=0.3, verbose=False), 1
            )
            plan, centres = result.sparse_plan, (result.marginal_a @ X, result.marginal_b @ Y)
            found = Rotation.align_vectors(
                Y[plan.col] - centres[1], X[plan.row] - centres[0], plan.data
            )[0]
            errors.append(np.degrees((found * turn.inv()).magnitude()))
            times.append(time)
        rows.append((f"solve_gromov_sample, {n:,}", seconds(max(times)), f"{max(errors):.1f}°"))
    X, Y = (cluttered(generator, surface(generator, 2125), 0.15) for _ in "ab")
    peer = timed(lambda: ot.solve_gromov(ot.dist(X), ot.dist(Y)), 1)[0]
    rows.append(("ot.solve_gromov, 2,500", seconds(peer), "–"))
    header = "Call, and points a side", "Longest time", "Largest error of the rotation"
    table("A sheet in any pose, with 15% of clutter on both sides", header, rows)


if __name__ == "__main__":
    command_line(__doc__, [matches, poses])
