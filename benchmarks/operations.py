"""Count what a solve would launch on an accelerator, and how often it would wait.

Triton's kernels run in its interpreter, and each call of one counts as a launch.
"""

import os
import warnings
from argparse import Namespace
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import _disable_current_modes

from ot_beta import beta_ot, solve_sample
from tests.support.launches import count

from .harness import command_line, table


def interpreted() -> Any:
    """The kernels, on tiles so large that the interpreter gets through them."""
    from ot_beta._backend import on_triton

    def launch(*arguments: Any, real: Any = on_triton._launch, **constants: Any) -> None:
        torch.empty(0).zero_()  # This is the launch that is counted.
        with _disable_current_modes(), torch._C.DisableTorchFunction(), np.errstate(all="ignore"):
            real(*arguments, **constants)

    large = {"ALONG_MEMORY": (512, 2048), "ACROSS_MEMORY": (512, 2048), "PAIRED": 2**20}
    return mock.patch.multiple(
        on_triton, _launch=launch, TILE={"ROWS": 2048, "WIDTH": 512}, **large
    )


def clusters(n: int, d: int, seed: int) -> torch.Tensor:
    """Two samples of ten classes, with 5% of junk in the second."""
    generator = np.random.default_rng(seed)
    centres = generator.normal(0, 1.5, (10, d))[generator.integers(10, size=(2, n))]
    clouds = (centres + generator.normal(size=(2, n, d))) / np.sqrt(np.arange(1, d + 1))
    clouds[1, : n // 20] = generator.normal(10, 6, (n // 20, d))
    return torch.tensor(clouds, dtype=torch.float32)


def launches(options: Namespace) -> None:
    os.environ["TRITON_INTERPRET"] = "1"
    seed, rows = options.first_seed, []
    M = torch.cdist(*clusters(2000, 2, seed)) ** 2
    calls = {"The paper's call, 2,000 points": (2000, partial(beta_ot, [], [], M, 2, 1.2, 50))}
    for d in (64, 3):
        call = partial(solve_sample, *clusters(10_000, d, seed))
        calls[f"The default, 10,000 points in {d}-D"] = 10_000, call
    for name, (n, call) in calls.items():
        row = [name]
        no_kernels = mock.patch("ot_beta._backend.kernels.triton_tools", lambda device: None)
        for kernels in interpreted(), no_kernels:
            with kernels, warnings.catch_warnings(action="ignore"):
                operations, reads, written = count(call)
            row.append(f"{operations:,}; {reads:,}; {written / (4 * n * n):.0f}")
        rows.append(row)
    title = "Launches; reads by the host; and bytes written, in cost matrices"
    table(title, ("Call", "With the kernels", "Array code alone"), rows)


if __name__ == "__main__":
    command_line(__doc__, [launches])
