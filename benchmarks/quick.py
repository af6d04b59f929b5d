"""A few seconds of every kind of solve, by which the solver's mechanisms and numbers are judged.

To compare two versions, run it once with each on the path.
"""

import warnings
from argparse import Namespace
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from ot_beta import beta_ot2, solve, solve_sample
from ot_beta.datasets import make_toy_2d
from tests.support.hard import hard_problem

from .harness import Calls, command_line, seconds, table, timed
from .images import draw
from .low_dimension import colours, one_law, surfaces, two_laws


def problems(options: Namespace) -> Calls:
    """Each call gives a list of logs."""
    generator = np.random.default_rng(options.first_seed)
    images = draw(options.inliers, options.outliers, 2000, 2000, 0.05, 0)[::2]
    M = (images[0] ** 2).sum(1)[:, None] + (images[1] ** 2).sum(1) - 2 * images[0] @ images[1].T
    toy = cdist(*make_toy_2d(1500, 30, random_state=0)[:2], "sqeuclidean")
    hard = [hard_problem(seed)[1:] for seed in range(100)]

    def normal(n: int, d: int) -> np.ndarray:
        return generator.normal(size=(2, n, d))

    def points(*clouds: np.ndarray, **settings: object) -> list[dict]:
        return [solve_sample(*clouds, **settings).log]

    def costs(M: np.ndarray, **settings: object) -> list[dict]:
        return [beta_ot2([], [], M, log=True, **settings)[1]]

    clusters = normal(1000, 2)
    clusters[0, :300] += 1e3
    clusters[1, :400] += 1e3
    return {
        "100 hard ones": lambda: [
            solve(M, a, b, "auto", beta=beta, method="converged").log for M, a, b, beta in hard
        ],
        "2-D, 250": partial(points, *one_law(2, generator, 250)),
        "1-D, 4,000": partial(points, *one_law(1, generator, 4000)),
        "2-D, 4,000": partial(points, *two_laws(2, generator, 4000)),
        "Surfaces, 10,000": partial(points, *surfaces(generator, 10_000)),
        "Colours, 4,000": partial(points, *colours(generator, 4000)),
        "Far clusters": partial(points, *clusters),
        "Cauchy, 500": partial(points, *generator.standard_cauchy((2, 500, 2))),
        "6-D, 2,000": partial(points, *normal(2000, 6)),
        "32-D, 256": partial(points, *normal(256, 32)),
        "32-D, 5,000": partial(points, *normal(5000, 32)),
        "A 2-D matrix": partial(costs, cdist(*two_laws(2, generator, 2000), "sqeuclidean")),
        "Partial, 3-D": partial(points, *normal(2000, 3), contamination=0.1),
        "Exact, 2-D": partial(points, *normal(2000, 2), reg=0),
        "Images": partial(costs, M),
        "Images, early stop": partial(costs, M, reg=2, outlier_cost=50),
        "A dense early stop": partial(costs, toy, reg=2, outlier_cost=400),
        "32-D, early stop": partial(points, *normal(5000, 32), method="early_stop"),
    }


def times(options: Namespace) -> None:
    rows = []
    for name, call in problems(options).items():
        with warnings.catch_warnings(action="ignore"):
            time, logs = timed(call, patience=0.5)
        counts = (sum(log[key] for log in logs) for key in ("niter", "converged"))
        rows.append((name, seconds(time), *counts))
    table("The quick set", ("Problem", "Time", "Iterations", "Converged"), rows)


if __name__ == "__main__":
    command_line(__doc__, [times])
