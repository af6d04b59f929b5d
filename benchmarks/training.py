"""A loss and its gradient on mini-batches of images, beside POT, GeomLoss and OTT-JAX."""

import ctypes
import functools
import itertools
import math
import operator
import subprocess
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import jax
import numpy as np
import ot
import torch
from geomloss import SamplesLoss
from ott.geometry.pointcloud import PointCloud
from ott.solvers import linear

from ot_beta import beta_ot2, solve_sample

from .harness import command_line, fresh_seeds, megabytes, seconds, table, timed
from .images import draw

TURNS = 2
LEAST_COSINE = 0.8  # A value alone is a weak standard: at loose settings its errors cancel.

Step: TypeAlias = Callable[..., tuple[Any, ...]]
"""From two clouds to the loss and its gradient in the first."""


def on_torch(loss: Callable[..., Any]) -> Step:
    def step(x: Any, y: np.ndarray) -> tuple[Any, ...]:
        x = torch.from_numpy(x).requires_grad_()
        value = loss(x, torch.from_numpy(y))
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    return step


def on_jax(loss: Callable[..., Any]) -> Step:
    compiled = jax.jit(jax.value_and_grad(loss))
    return lambda x, y: tuple(map(np.asarray, compiled(x, y)))


def ours(wrap: Callable[..., Step], **settings: Any) -> Step:
    return wrap(lambda x, y: solve_sample(x, y, **settings).value)


def sinkhorn2(precision: torch.dtype = torch.float32, **settings: Any) -> Step:
    even = torch.empty(0, dtype=precision)
    return on_torch(lambda x, y: ot.sinkhorn2(even, even, ot.dist(x, y).to(precision), **settings))


def geomloss(**settings: Any) -> Step:
    loss = SamplesLoss("sinkhorn", debias=False, backend="tensorized", **settings)
    return on_torch(lambda x, y: 2 * loss(x, y))  # Its cost is half the squared distance.


def ott(epsilon: float, threshold: float) -> Step:
    def loss(x: jax.Array, y: jax.Array) -> jax.Array:
        geometry = PointCloud(x, y, epsilon=epsilon)
        return linear.solve(geometry, threshold=threshold, inner_iterations=2).reg_ot_cost

    return on_jax(loss)


def grid(**choices: list[Any]) -> list[dict[str, Any]]:
    return [dict(zip(choices, x, strict=True)) for x in itertools.product(*choices.values())]


def contenders(n: int) -> dict[str, tuple[Callable[..., Step], list[dict[str, Any]]]]:
    """Each library with the settings to try, from loose to tight stopping rules for all."""
    # Ours keeps its outlier rule, and the peers have none.
    fast = grid(reg=[3, 5, 8], tol=[0.3, 0.1], grad=["envelope"], max_contamination=[0.1])
    fast += grid(max_contamination=[0.1])
    pot = grid(
        reg=[1.5, 2], stopThr=[round(x / n**0.5, 4) for x in (0.1, 0.02)], method=["sinkhorn_log"]
    )
    counts = [5, 10, 15, 20, 30, 40, 60]
    pot += grid(reg=[1, 1.5, 2], numItermax=counts, precision=[torch.float64])
    pot += grid(reg=[1.5, 2], numItermax=counts[:6], precision=[torch.float32])
    scalings = [0.5, 0.7, 0.8, 0.9, 0.95]
    thresholds = [0.5, 0.3, 0.2, 0.1]
    return {
        "ot_beta, Torch": (functools.partial(ours, on_torch), fast),
        "ot.sinkhorn2, Torch": (sinkhorn2, pot),
        "GeomLoss, Torch": (geomloss, grid(blur=[0.3, 0.4, 0.5, 0.6], scaling=scalings)),
        "ot_beta, jax.jit": (functools.partial(ours, on_jax), fast),
        "OTT-JAX, jax.jit": (ott, grid(epsilon=[0.2, 0.4, 0.6, 0.8], threshold=thresholds)),
    }


@dataclass(eq=False)
class Trial:
    """A loss at some settings, with its means over the batches."""

    settings: dict[str, Any]
    step: Step
    error: float = math.nan
    cosine: float = math.nan  # With the exact gradient.
    time: float = math.inf

    def judge(self, batches: list[Any], truths: list[Any]) -> Self:
        found = []
        for batch, (exact, direction) in zip(batches, truths, strict=True):
            time, (value, gradient) = timed(functools.partial(self.step, *batch), 1)
            norms = np.linalg.norm(gradient) * np.linalg.norm(direction)
            found.append((abs(value / exact - 1), (gradient * direction).sum() / norms))
        self.error, self.cosine = np.mean(found, axis=0)
        self.time = time  # The first batch compiles, so the last gives a rough time.
        return self

    def cells(self, unit: float) -> tuple[str, ...]:
        chosen = ", ".join(f"{key}={value}" for key, value in self.settings.items())
        speed = seconds(self.time), f"{self.time / unit:.2f}"
        return (
            chosen.replace("torch.", "") or "–",
            *speed,
            f"{self.error:.1%}",
            f"{self.cosine:.2f}",
        )


def race(trials: list[Trial], batches: list[Any]) -> None:
    """Time the trials in turns, so that a slow spell of the machine falls on all alike."""
    times = [
        [[timed(functools.partial(x.step, *batch), 3, 0.1)[0] for batch in batches] for x in trials]
        for _ in range(TURNS)
    ]
    for trial, time in zip(trials, np.min(times, axis=0).mean(axis=1), strict=True):
        trial.time = time


def minibatches(options: Namespace) -> None:
    exact = on_torch(lambda x, y: ot.emd2([], [], ot.dist(x, y), numItermax=10**7))
    by_time, rows = operator.attrgetter("time"), []
    for n in (256, 1024):
        sets, seeds = (options.inliers, options.outliers), fresh_seeds(options)
        batches = [draw(*sets, n, n, 0, seed, np.float32)[:2] for seed in seeds]
        truths = [exact(*batch) for batch in batches]
        plain = {"ot_beta, Torch, no settings": ours(on_torch), "ot.emd2, Torch": exact}
        finalists = {name: [Trial({}, x).judge(batches, truths)] for name, x in plain.items()}
        with warnings.catch_warnings(action="ignore"):
            for name, (make, candidates) in contenders(n).items():
                tried = (Trial(x, make(**x)).judge(batches, truths) for x in candidates)
                finalists[name] = sorted(
                    (x for x in tried if x.cosine >= LEAST_COSINE), key=by_time
                )[:3]
            race(list(itertools.chain(*finalists.values())), batches)
        unit = next(iter(finalists.values()))[0].time
        for name, trials in finalists.items():
            best = min(trials, key=by_time, default=None)
            rows.append(
                (n, name, *(best.cells(unit) if best else ("none of those tried", *"––––")))
            )
    header = "n", "Loss", "Settings", "Time", "Relative time", "Error", "Cosine"
    table(
        f"The fastest settings for a gradient at a cosine of {LEAST_COSINE} to the exact one",
        header,
        rows,
    )


def resident_growth(grad: str, count: str, inliers: str, outliers: str) -> None:
    """Print the growth of the peak resident set over one backward pass. Needs glibc."""

    def status(field: str) -> int:
        with open("/proc/self/status") as file:
            return 1024 * next(int(line.split()[1]) for line in file if line.startswith(field))

    X, _, Y = draw(inliers, outliers, 2000, 2000, 0.05, 0)
    M = torch.tensor(ot.dist(X, Y), requires_grad=True)
    settings = {"numItermax": int(count), "outlier_cost": 100, "grad": grad}
    beta_ot2([], [], M[:300, :300].detach().requires_grad_(), **settings).backward()
    ctypes.CDLL(None).malloc_trim(0)  # Freed memory that is still resident would hide its reuse.
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")  # Resets the peak.
    before = status("VmRSS")
    beta_ot2([], [], M, **settings).backward()
    print(status("VmHWM") - before)


def memory(options: Namespace) -> None:
    script = f"import sys, {__spec__.name} as t; t.resident_growth(*sys.argv[1:])"
    rows = []
    for grad, count in itertools.product(("envelope", "autodiff"), (25, 100, 400)):
        arguments = grad, str(count), options.inliers, options.outliers
        growth = int(subprocess.check_output([sys.executable, "-c", script, *arguments]))
        rows.append((grad, count, megabytes(growth), f"{growth / (8 * 2000**2):.1f}"))
    header = "grad", "Iterations", "Peak memory", "In sizes of M"
    table("Forward and backward of an early stop, n = 2,000, Torch", header, rows)


def batch(options: Namespace) -> None:
    sets, seeds = (options.inliers, options.outliers), options.first_seed + np.arange(64)
    images = np.stack([draw(*sets, 128, 128, 0.05, k, np.float32)[::2] for k in seeds], axis=1)
    clouds = np.random.default_rng(options.first_seed).normal(size=(2, 64, 128, 3))
    rows = []
    for name, points, settings in (
        ("Clouds in 3-D, no settings", clouds, {}),
        ("Images, no settings", images, {}),
        ("Images, early stop", images, {"reg": 2, "outlier_cost": 100, "method": "early_stop"}),
    ):
        X, Y = torch.tensor(points, dtype=torch.float32)

        def step(x: torch.Tensor, y: torch.Tensor, settings: Any = settings) -> None:
            solve_sample(x.detach().requires_grad_(), y, **settings).value.sum().backward()

        together = timed(functools.partial(step, X, Y))[0]
        loop = timed(lambda X=X, Y=Y: list(map(step, X, Y)))[0]
        rows.append((name, seconds(together), seconds(loop), f"{loop / together:.1f}×"))
    title = "Forward and backward on 64 pairs of clouds of 128 points, Torch"
    table(title, ("Call", "Batched", "Loop", "Speed-up"), rows)


if __name__ == "__main__":
    command_line(__doc__, [minibatches, memory, batch])
