"""The early stop, the default and a training step on a device, beside ``ot.sinkhorn``.

It needs Torch or JAX, and no data.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import ot

from ot_beta import beta_ot2, solve_sample

from .harness import Calls, seconds, table, timed

SINKHORN = {"reg": 2.0, "method": "sinkhorn_log", "stopThr": 1e-3, "numItermax": 200, "warn": False}


def clouds(n: int) -> np.ndarray:
    points = np.random.default_rng(0).normal(size=(2, n, 32)).astype(np.float32)
    points[1, : n // 20] *= 5
    return points


def torch_calls(n: int, device: str) -> Calls:
    import torch

    x, y = torch.tensor(clouds(n), device=device)
    M, even = ot.dist(x, y), torch.full((n,), 1 / n, device=device)

    def step(loss: Callable[[Any], Any]) -> float:
        moving = x.clone().requires_grad_()
        return torch.autograd.grad(loss(moving), moving)[0].sum().item()

    return {
        "Early stop": lambda: beta_ot2([], [], M, 2.0, outlier_cost=100).item(),
        "Default": lambda: beta_ot2([], [], M).item(),
        "ot.sinkhorn2": lambda: ot.sinkhorn2(even, even, M, **SINKHORN).item(),
        "Training step": partial(step, lambda z: solve_sample(z, y).value),
        'The same with reg="auto"': partial(step, lambda z: solve_sample(z, y, reg="auto").value),
        "The same with ot.sinkhorn2": partial(
            step, lambda z: ot.sinkhorn2(even, even, ot.dist(z, y), **SINKHORN)
        ),
    }


def jax_calls(n: int, device: str) -> Calls:
    import jax

    x, y = jax.device_put(clouds(n), jax.devices(device)[0])
    M, even = ot.dist(x, y), jax.numpy.full_like(x[:, 0], 1 / n)
    early = jax.jit(lambda M: beta_ot2([], [], M, 2.0, outlier_cost=100))
    default = jax.jit(lambda M: beta_ot2([], [], M))
    gradient = jax.jit(jax.grad(lambda x, y: solve_sample(x, y).value))
    return {
        "Early stop": lambda: float(early(M)),
        "Default": lambda: float(default(M)),
        "ot.sinkhorn2": lambda: float(ot.sinkhorn2(even, even, M, **SINKHORN)),
        "Training step": lambda: float(gradient(x, y).sum()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    device = parser.parse_args().device
    sizes = (256, 1024) if device == "cpu" else (256, 1024, 4096)
    for name, make in (("torch", torch_calls), ("jax", jax_calls)):
        if not find_spec(name):
            print(f".. {name} is not installed.\n")
            continue
        try:
            problems = [make(n, device) for n in sizes]
        except (AssertionError, RuntimeError) as error:  # What each raises without the device.
            print(f".. {name} has no {device} device: {str(error).splitlines()[0]}\n")
            continue
        with warnings.catch_warnings(action="ignore"):
            # The first call compiles, and the least time is of a later one.
            rows = [
                (
                    call,
                    *(
                        seconds(min(timed(x[call], 1)[0], timed(x[call], 3, 2)[0]))
                        for x in problems
                    ),
                )
                for call in problems[0]
            ]
        table(f"{name} on {device}, 32 dimensions", ("Points a side", *sizes), rows)


if __name__ == "__main__":
    main()
