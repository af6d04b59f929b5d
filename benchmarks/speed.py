"""The solver's speed on a cost matrix, beside the printed algorithm and POT."""

from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from multiprocessing import get_context
from unittest.mock import patch

import numpy as np
import ot

from ot_beta import beta_ot, beta_ot2, iteration_budget
from ot_beta.datasets import make_toy_2d
from tests.support.memory import traced
from tests.support.printed import algorithm_1

from .harness import Calls, command_line, megabytes, seconds, table, timed
from .images import draw
from .peers import exact, robot, uniform

REG, COST = 2, 50


def image_costs(options: Namespace, n: int) -> np.ndarray:
    return ot.dist(*draw(options.inliers, options.outliers, n, n, 0.05, 0)[::2])


def compare(title: str, calls: Calls) -> None:
    """A table of times, each also as a multiple of the first."""
    times = {name: timed(call)[0] for name, call in calls.items()}
    first = next(iter(times.values()))
    rows = [(name, seconds(time), f"{time / first:.3g}") for name, time in times.items()]
    table(title, ("Call", "Time", "Relative time"), rows)


def printed(M: np.ndarray, cost: float) -> Callable[[], np.ndarray]:
    count = iteration_budget(*M.shape, REG, 1.2, cost)
    return lambda: algorithm_1(*uniform(M), M, REG, 1.2, count)


def early_stop(options: Namespace) -> None:
    toy = ot.dist(*make_toy_2d(2000, 40, random_state=0)[:2])
    rows = []
    for name, M, cost in (
        ("4,000 images a side", image_costs(options, 4000), COST),
        ("The toy problem, 2,000 points a side", toy, 400),
    ):
        time = timed(partial(beta_ot, [], [], M, REG, outlier_cost=cost))[0]
        peer = timed(printed(M, cost), 1)[0]
        rows.append((name, cost, seconds(time), seconds(peer), f"{peer / time:.3g}"))
    header = "Data", "outlier_cost", "beta_ot", "As printed", "Ratio"
    table(f"Algorithm 1 at reg={REG}", header, rows)


def plain_loop(M: np.ndarray, reg: float, iterations: int) -> np.ndarray:
    """Algorithm 1 at beta=1.2 as one would write it by hand, in place and a block at a time."""
    scaled = M * (0.2 / reg)
    matrices, potentials = (scaled, scaled.T.copy()), [np.ones(len(M)), np.zeros(M.shape[1])]
    for side in (0, 1) * iterations:
        own, weight = potentials[side], 1 / M.shape[side]
        mass, slope, peak = np.empty((3, len(own)))
        for rows in map(slice, range(0, len(own), 64), range(64, len(own) + 64, 64)):
            s = potentials[1 - side] - matrices[side][rows]
            s += own[rows, None]
            peak[rows] = np.maximum(s, 0, out=s).max(axis=1)
            squares = s * s
            s *= squares
            mass[rows], slope[rows] = np.vecdot(s, squares), 5 * np.vecdot(squares, squares)
        with np.errstate(divide="ignore", over="ignore"):
            own += np.minimum((weight - mass) / slope, weight**0.2 - peak)
    return np.maximum(potentials[0][:, None] + potentials[1] - scaled, 0) ** 5


def paper_times(M: np.ndarray, with_numba: bool) -> np.ndarray:
    """Of ours, the plain loop and Sinkhorn, which gets a reg at which no cost underflows."""
    calls = (
        partial(beta_ot, [], [], M, REG, 1.2, 50, warn=False),
        partial(plain_loop, M, REG, 50),
        sinkhorn_call(M),
    )
    hidden = patch("ot_beta._backend.kernels.numba_tools", lambda: None)
    with nullcontext() if with_numba else hidden:
        return np.min([[timed(call, 5, 0.5)[0] for call in calls] for _ in range(3)], axis=0)


def sinkhorn_call(M: np.ndarray) -> Callable[..., np.ndarray]:
    return partial(ot.sinkhorn, *uniform(M), M, M.max() / 200, numItermax=50, stopThr=0, warn=False)


def paper_call(options: Namespace) -> None:
    """Each in a fresh process, whose allocator has not yet learnt to keep large blocks."""
    problems = [
        (f"2-D, {n:,}", ot.dist(*make_toy_2d(n, n // 50, random_state=0)[:2]))
        for n in (500, 2000, 8000)
    ]
    problems += [(f"Images, {n:,}", image_costs(options, n)) for n in (2000, 4000)]
    rows = []
    for name, M in problems:
        with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            plain, loop, unit = pool.apply(paper_times, (M, False))
            fast, _, its_unit = pool.apply(paper_times, (M, True))
        in_logs = timed(partial(sinkhorn_call(M), method="sinkhorn_log"))[0]
        ratios = fast / its_unit, plain / unit, loop / unit, in_logs / unit
        rows.append((name, seconds(unit), *(f"{x:.3g}" for x in ratios)))
    header = "Points a side", "ot.sinkhorn", "With Numba", "Without", "Plain loop", "sinkhorn_log"
    table("50 iterations of beta_ot, as a multiple of ot.sinkhorn's time", header, rows)


def backends(options: Namespace) -> None:
    import jax
    import torch

    jax.config.update("jax_enable_x64", True)
    M = image_costs(options, 4000)
    value = partial(beta_ot2, [], [], reg=REG, outlier_cost=COST)
    compiled, on_jax = jax.jit(value), jax.numpy.asarray(M)
    compiled(on_jax).block_until_ready()
    calls = {
        "beta_ot2": lambda: value(M),
        "beta_ot2, Torch": lambda: value(torch.from_numpy(M)),
        "beta_ot2, JAX": lambda: value(on_jax).block_until_ready(),
        "beta_ot2, jax.jit": lambda: compiled(on_jax).block_until_ready(),
        "ot.sinkhorn": lambda: ot.sinkhorn(*uniform(M), M, REG, stopThr=1e-6),
        "ROBOT": lambda: robot(M, COST),
    }
    compare("Early stop, 4,000 images a side", calls)


def large(options: Namespace) -> None:
    import torch

    M = image_costs(options, 10_000)
    value = partial(beta_ot2, [], [], reg=REG, outlier_cost=COST)
    calls = {
        "M.min(0)": lambda: M.min(0),
        "beta_ot2": lambda: value(M),
        "beta_ot2, Torch": lambda: value(torch.from_numpy(M)),
    }
    peak = traced(calls["beta_ot2"])[0]
    memory = f"beta_ot2 takes {megabytes(peak)} beside the {megabytes(M.nbytes)} of M"
    compare(f"Early stop, 10,000 images a side; {memory}", calls)


def refit(options: Namespace) -> None:
    M = image_costs(options, 4000)
    time, (value, log) = timed(lambda: beta_ot2([], [], M, log=True))
    kept = M[np.ix_(~log["outliers_a"], ~log["outliers_b"])]  # The peers are told our flags.
    exact_time, truth = timed(lambda: exact(kept), 1)
    # POT measures the marginal error in L2; this is about our 1e-4 in L1.
    sinkhorn = partial(
        ot.sinkhorn2, *uniform(kept), kept, numItermax=10**5, stopThr=1e-4 / np.sqrt(4000)
    )
    for reg in 2 * 0.85 ** np.arange(20):
        peer_time, peer = timed(partial(sinkhorn, reg), 1)
        if abs(peer - truth) <= abs(value - truth):
            break
    found = [
        (f"beta_ot2, which rejects {log['outliers_b'].sum()}", time, value),
        (f"ot.sinkhorn2, reg={reg:.2f}", peer_time, peer),
        ("ot.emd2", exact_time, truth),
    ]
    rows = [(name, seconds(t), f"{t / time:.3g}", f"{x / truth - 1:+.2%}") for name, t, x in found]
    header = "Call", "Time", "Relative time", "From exact OT"
    table("No settings, 4,000 images a side", header, rows)


if __name__ == "__main__":
    command_line(__doc__, [paper_call, early_stop, backends, large, refit])
