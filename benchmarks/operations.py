"""Count what a default solve would launch on an accelerator, and how often it would wait."""

from collections.abc import Mapping, Sequence
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from ot_beta import beta_ot2
from ot_beta._backend import dispatch

from .harness import table

_READS = {"_local_scalar_dense", "nonzero"}


class Launches(TorchDispatchMode):
    operations = reads = 0

    def __torch_dispatch__(self, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        name = function.overloadpacket.__name__
        self.reads += name in _READS
        self.operations += not (name in _READS or function.is_view or name == "_unsafe_view")
        return function(*given, **(named or {}))


class Transfers(TorchFunctionMode):
    """On a CPU, an array passes to and from NumPy without an operation."""

    uploads = reads = 0

    def __torch_function__(self, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        self.reads += function is torch.Tensor.numpy
        self.uploads += function is torch.asarray and not torch.is_tensor(given[0])
        return function(*given, **(named or {}))


def count(M: torch.Tensor) -> tuple[int, int]:
    """The operations, copies to the device among them, and the reads."""
    emulated = mock.patch.object(dispatch, "EMULATE_ACCELERATOR", True)
    with emulated, Transfers() as transfers, Launches() as launches:
        beta_ot2([], [], M)
    return launches.operations + transfers.uploads, launches.reads + transfers.reads


def report(problems: Mapping[str, Sequence[torch.Tensor]]) -> None:
    rows = []
    for name, matrices in problems.items():
        counts = np.transpose([count(M) for M in matrices])
        rows.append((name, *(f"{np.median(x):,.0f} ({x.min():,} to {x.max():,})" for x in counts)))
    title = "A default solve at n = 256 on the accelerator's path: the median and the range"
    table(title, ("Data", "Operations", "Host reads"), rows)
