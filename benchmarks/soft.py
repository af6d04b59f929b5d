"""Soft marginals and partial transport, beside POT."""

import warnings
from argparse import Namespace
from functools import partial

import numpy as np
import ot
from scipy.special import kl_div

from ot_beta import solve, solve_sample
from tests.support.memory import traced

from .harness import command_line, megabytes, seconds, table, timed
from .peers import uniform


def shifted_shares(n: int, d: int, seed: int) -> list[np.ndarray]:
    """Two samples of five classes, whose shares differ."""
    generator = np.random.default_rng(seed)
    centres = generator.normal(0, 4, (5, d))
    classes = (generator.choice(5, n, p=generator.dirichlet([3] * 5)) for _ in "ab")
    return [generator.normal(centres[x]) for x in classes]


def objective(plan: np.ndarray, M: np.ndarray, penalty: float) -> float:
    a, b = uniform(M)
    masses = np.r_[plan.sum(axis=1), plan.sum(axis=0)]
    return float(np.vdot(plan, M) + penalty * kl_div(masses, np.r_[a, b]).sum())


def peers(options: Namespace) -> None:
    """Each peer gets its quickest setting whose plan is as good as ours, or else its best."""
    rows = []
    for d in (2, 30):
        M = ot.dist(*shifted_shares(1000, d, options.first_seed))
        penalty = solve(M, unbalanced="auto", method="converged").log["unbalanced"]
        time, ours = timed(partial(solve, M, unbalanced=penalty, max_contamination=0))
        # The dual at any potentials is a lower bound, and a tight solve makes it a close one.
        v = solve(M, reg=ours.log["reg"] / 30, unbalanced=penalty, method="converged").potentials[1]
        u = (M - v).min(axis=1)
        least = -penalty * sum(np.expm1(-x / penalty).mean() for x in (u, (M.T - u).min(axis=1)))
        error = objective(ours.plan, M, penalty) / least - 1
        rows.append((f"{d}-D", "ot_beta.solve", seconds(time), 1, f"{error:.2%}"))
        sinkhorn = partial(ot.sinkhorn_unbalanced, *uniform(M), M, reg_m=penalty, stopThr=1e-4)
        settings = {
            "ot.solve": [
                lambda k=k, M=M, p=penalty: ot.solve(M, unbalanced=p, max_iter=k).plan
                for k in (60, 125, 250, 500, 1000, 2000, 4000)
            ],
            "sinkhorn_unbalanced": [partial(sinkhorn, penalty / 2**k) for k in range(4, 12)],
        }
        for name, calls in settings.items():
            best = np.inf, np.inf
            for call in calls:
                with warnings.catch_warnings(action="ignore"):
                    its_time, plan = timed(call, 3, 1)
                best = min(best, (objective(plan, M, penalty) / least - 1, its_time))
                if best[0] <= error:
                    break
            rows.append(("", name, seconds(best[1]), f"{best[1] / time:.3g}", f"{best[0]:.2%}"))
    header = "Data", "Solver", "Time", "Relative time", "Above a lower bound"
    table("Soft marginals on 1,000 points a side", header, rows)


def large(options: Namespace) -> None:
    generator, rows = np.random.default_rng(options.first_seed), []
    for name, clouds in (
        ("Five classes, 3-D", shifted_shares(20_000, 3, options.first_seed)),
        ("Gaussians, 50-D", generator.normal([[[0]], [[0.3]]], size=(2, 20_000, 50))),
    ):
        balanced = partial(solve_sample, *clouds)
        time, result = timed(balanced, 2)
        soft = partial(balanced, unbalanced=0.3 * result.value)
        soft_time, peak, soft_peak = timed(soft, 2)[0], traced(balanced)[0], traced(soft)[0]
        ratios = f"{soft_time / time:.2f}", f"{soft_peak / peak:.2f}"
        rows.append((name, seconds(time), megabytes(peak), *ratios))
    header = "Data", "Balanced time", "Balanced memory", "Soft, relative time", "Relative memory"
    table("Soft marginals on 20,000 points a side", header, rows)


def slow_cases(options: Namespace) -> None:
    generator = np.random.default_rng(options.first_seed)
    X_a, X_b = generator.normal([[[0]], [[0.3]]], size=(2, 3000, 2))
    X_b[:150] += 30
    M, batch = ot.dist(X_a, X_b), generator.normal(size=(2, 2, 1200, 2))
    soft = partial(solve_sample, *shifted_shares(2000, 30, options.first_seed), unbalanced=20)
    races = {
        "A penalty on 2,000 points in 30-D, over the same without the rule": (
            soft,
            partial(soft, max_contamination=0),
        ),
        "contamination=0.1 on 3,000 points in 2-D, over POT's partial solver": (
            partial(solve_sample, X_a, X_b, contamination=0.1),
            partial(ot.partial.partial_wasserstein2, *uniform(M), M, 0.9, numItermax=10**8),
        ),
        "A batch of two problems of 1,200 points in 2-D, over a loop": (
            partial(solve_sample, *batch),
            lambda: list(map(solve_sample, *batch)),
        ),
    }
    rows = []
    for name, calls in races.items():
        time, other = (timed(call)[0] for call in calls)
        rows.append((name, seconds(time), f"{time / other:.2f}"))
    table("The rule, a given share and a batch", ("Job", "Time", "Ratio"), rows)


if __name__ == "__main__":
    command_line(__doc__, [peers, large, slow_cases])
