"""Check our answers on a GPU, and time them beside ``ot.sinkhorn``, FlashSinkhorn and GeomLoss.

It starts nothing new after six minutes. With ``--device cpu`` it runs small sizes, to try it out.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import ot
import torch

from ot_beta import beta_ot, solve_sample
from ot_beta.datasets import make_toy_2d

from .harness import seconds, table, timed
from .images import FASHION_FOLDER, load

SIZES = {"cuda": (1000, 10_000, 50_000, 200_000), "cpu": (300, 1100)}
MATRICES = {"cuda": (1000, 4000, 16_000), "cpu": (300, 1000)}
PEERS = {"FlashSinkhorn": "flash_sinkhorn", "GeomLoss": "geomloss"}
COST_ERROR, MARGINAL_ERROR = 0.02, 1e-3
BUDGET, SEARCH = 360, 15  # Seconds: for the whole run, and to find one peer's settings.


def embeddings(folder: str, n: int) -> np.ndarray:
    """Images on their first 64 principal axes. Beyond 70,000 they come again, moved by a pixel."""
    images = load(folder).reshape(-1, 28, 28)
    moves = [(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0), (1, 1)][: math.ceil(2 * n / len(images))]
    pool = np.concatenate([np.roll(images, x, (1, 2)) for x in moves]).reshape(-1, 784)
    rows = pool[np.random.default_rng(0).permutation(len(pool))[: 2 * n]] / np.float32(255)
    axes = np.linalg.eigh(np.cov(rows[:5000].T))[1][:, -64:].astype(np.float32)
    return ((rows - rows.mean(axis=0)) @ axes).reshape(2, n, 64)


def surfaces(n: int) -> np.ndarray:
    """A sphere and a torus."""
    generator = np.random.default_rng(0)
    sphere, (s, t) = generator.normal(size=(n, 3)), generator.uniform(0, 2 * np.pi, (2, n))
    torus = np.c_[(3 + np.cos(s)) * np.cos(t), (3 + np.cos(s)) * np.sin(t), np.sin(s)] / 3
    return np.array([sphere / np.linalg.norm(sphere, axis=1, keepdims=True), torus], np.float32)


def with_junk(y: torch.Tensor) -> torch.Tensor:
    noise = np.random.default_rng(1).normal(size=(len(y) // 20, y.shape[1]))
    return torch.cat([y, y.new_tensor(10 * float(y.std()) * (1 + noise))])


def check(name: str, clouds: np.ndarray, device: str) -> None:
    x, y = torch.tensor(clouds, device=device)
    y = with_junk(y)
    on_host = [z.cpu().numpy() for z in (x, y)]
    found, expected = solve_sample(x.requires_grad_(), y), solve_sample(*on_host, reg=0)
    found.value.backward()
    shift = on_host[0].mean(axis=0) - on_host[1][~expected.outliers_b].mean(axis=0)
    M = ot.dist(*on_host)
    call = partial(beta_ot, [], [], reg=float(np.median(M)) / 20, numItermax=50)
    differences = {
        "outliers": np.mean(found.outliers_b.cpu().numpy() != expected.outliers_b) / 1e-3,
        "value": abs(found.value.item() / expected.value - 1) / COST_ERROR,
        "gradient": np.abs(x.grad.sum(0).cpu().numpy() - 2 * shift).max() / 1e-2,
        "paper's plan": np.abs(call(x.new_tensor(M)).cpu().numpy() - call(M)).sum() / 1e-3,
    }
    if wrong := [key for key, share in differences.items() if not share < 1]:
        raise SystemExit(f"On {name}, these are not the host's: {', '.join(wrong)}.")
    print(f".. On {name}, these are the host's: {', '.join(differences)}.\n")


def clock(call: Callable[[], torch.Tensor]) -> float:
    """The first call compiles and tunes. Reading a result waits for the device."""
    call().sum().item()
    return timed(lambda: call().sum().item(), 3, 1)[0]


def papers_call(device: str) -> None:
    rows = []
    for n in MATRICES[device]:
        points = make_toy_2d(n, n // 50, random_state=0)[:2]
        M = ot.dist(*(torch.tensor(x, dtype=torch.float32, device=device) for x in points))
        a, b = (M.new_full((size,), 1 / size) for size in M.shape)
        ours = clock(partial(beta_ot, a, b, M, 2, 1.2, 50))
        # At this reg no cost underflows. Sinkhorn's time does not otherwise depend on it.
        peer = clock(partial(ot.sinkhorn, a, b, M, float(M.max()) / 50, numItermax=50, stopThr=0))
        rows.append((f"{n:,}", seconds(ours), seconds(peer), f"{ours / peer:.2f}"))
    table("50 iterations", ("Points a side", "beta_ot", "ot.sinkhorn", "Ratio"), rows)


def plan_errors(
    x: torch.Tensor, y: torch.Tensor, f: torch.Tensor, g: torch.Tensor, blur: float
) -> tuple[float, float]:
    """The cost and the marginal error of a peer's plan, whose potentials are for half the cost."""
    cost, error, columns, height = 0.0, 0.0, 0.0, max(1, 2**27 // len(y))
    for part, own in zip(x.split(height), f.ravel().split(height), strict=True):
        costs = torch.cdist(part, y).square_()
        plan = (own[:, None] + g.ravel() - costs / 2).div_(blur**2).exp_() / (len(x) * len(y))
        cost, columns = cost + (plan * costs).sum(), columns + plan.sum(0)
        error += (plan.sum(1) - 1 / len(x)).abs().sum()
    return float(cost), float(error + (columns - 1 / len(y)).abs().sum())


def as_solved(peer: str, x: torch.Tensor, y: torch.Tensor) -> list[torch.Tensor]:
    """The clouds that a peer solves. FlashSinkhorn centres them, and rounds them to TF32."""
    if peer != "FlashSinkhorn":
        return [x, y]
    own = import_module("flash_sinkhorn.samples_loss")
    weights = (z.new_full((len(z),), 1 / len(z)) for z in (x, y))
    return [own._round_to_tf32(z) for z in own._center_coords(x, y, *weights, batched=False)]


def schedules(peer: str, d: int) -> Iterator[dict[str, Any]]:
    """A peer's own ways to lower eps, the quickest first."""
    common = {"half_cost": True} if peer == "FlashSinkhorn" else {}
    if peer == "FlashSinkhorn" and d == 3:
        yield common | {"backend": "multiscale", "tol": MARGINAL_ERROR / 2}
    for scaling in (0.5, 0.8, 0.95, 0.99, 0.998):
        yield common | {"scaling": scaling}


def peer_times(peer: str, x: torch.Tensor, y: torch.Tensor, value: float, end: float) -> list[str]:
    """For a solve and a step, at the largest blur and the quickest schedule that are as exact.

    If the search finds none in time, the marginals may be looser, and the cell says how loose.
    """
    make, found = partial(import_module(PEERS[peer]).SamplesLoss, debias=False), []
    for blur in np.sqrt(value * 0.5 ** np.arange(3, 14)).tolist():
        for schedule in schedules(peer, x.shape[1]):
            if time.monotonic() > end or any(error <= MARGINAL_ERROR for error, _ in found):
                break
            potentials = make(blur=blur, potentials=True, **schedule)(x, y)
            cost, error = plan_errors(*as_solved(peer, x, y), *potentials, blur)
            if abs(cost / value - 1) <= COST_ERROR:
                found.append((error, schedule | {"blur": blur}))
            elif cost > value and error < 0.1:
                break  # No schedule mends too large a blur.
    if not found:
        return ["cost not reached"] * 2
    error, settings = min(found, key=lambda trial: trial[0])
    note, loss = f" (marginals {error:.0e})" * (error > MARGINAL_ERROR), make(**settings)
    solve = seconds(clock(partial(loss, x, y))) + note
    if "backend" in settings:
        return [solve, "no gradient"]
    return [solve, seconds(clock(partial(step, loss, x, y))) + note]


def step(loss: Callable[..., torch.Tensor], x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    x = x.clone().requires_grad_()
    return torch.autograd.grad(loss(x, y), x)[0]


def default_times(clouds: np.ndarray, device: str, end: float) -> list[list[str]]:
    """We get junk too, and the peers the clean points. Large clouds have our value as exact."""
    x, y = torch.tensor(clouds, device=device)
    dirty = with_junk(y)

    def ours(x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return solve_sample(x, y, tol=MARGINAL_ERROR).value

    value = float(solve_sample(x, y, reg=0 if len(x) <= 2000 else None).value)
    found = [[seconds(clock(f)) for f in (partial(ours, x, dirty), partial(step, ours, x, dirty))]]
    for peer, module in PEERS.items():
        if not find_spec(module) or (peer, device) == ("FlashSinkhorn", "cpu"):
            found.append(["not available"] * 2)
            continue
        try:
            found.append(peer_times(peer, x, y, value, min(end, time.monotonic() + SEARCH)))
        except Exception as error:  # GeomLoss needs KeOps for large clouds, or runs out of memory.
            found.append([f"failed: {type(error).__name__}"] * 2)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=tuple(SIZES), default="cuda")
    parser.add_argument("--images", default=FASHION_FOLDER, help="Fashion-MNIST's IDX files")
    options, end = parser.parse_args(), time.monotonic() + BUDGET
    if (device := options.device) == "cuda" and not torch.cuda.is_available():
        parser.error("Torch has no CUDA device. Give --device cpu to try the benchmark out.")
    warnings.simplefilter("ignore")
    kinds = {"embeddings": partial(embeddings, options.images), "3-D surfaces": surfaces}
    for name, make in kinds.items():
        check(name, make(2000), device)
    papers_call(device)
    for n in SIZES[device]:  # Each table is printed at once, in case the run is cut short.
        rows = []
        for name, make in kinds.items():
            if time.monotonic() < end:
                solves, steps = zip(*default_times(make(n), device, end), strict=True)
                rows += [(f"{name}: a solve", *solves), (f"{name}: a training step", *steps)]
        table(f"{n:,} points a side on {device}, at equal error", ("Call", "Ours", *PEERS), rows)


if __name__ == "__main__":
    main()
