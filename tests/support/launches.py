"""Count the operations that Torch would launch on an accelerator."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from ot_beta._backend import dispatch

_READS = {"_local_scalar_dense", "nonzero"}


class Launches(TorchDispatchMode):
    operations = reads = written = 0

    def __torch_dispatch__(self, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        name = function.overloadpacket.__name__
        self.reads += name in _READS
        self.operations += not (name in _READS or function.is_view or name == "_unsafe_view")
        result = function(*given, **(named or {}))
        if torch.is_tensor(result) and not function.is_view and "empty" not in name:
            self.written += result.nbytes
        return result


class Transfers(TorchFunctionMode):
    """On a CPU, an array passes to and from NumPy without an operation."""

    uploads = reads = 0

    def __torch_function__(self, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        self.reads += function is torch.Tensor.numpy
        self.uploads += function is torch.asarray and not torch.is_tensor(given[0])
        return function(*given, **(named or {}))


def count(call: Callable[[], Any]) -> tuple[int, int, int]:
    """The launches, copies to the device among them; the reads; and the bytes that are written."""
    emulated = mock.patch.object(dispatch, "EMULATE_ACCELERATOR", True)
    with emulated, Transfers() as transfers, Launches() as launches:
        call()
    reads = launches.reads + transfers.reads
    return launches.operations + transfers.uploads, reads, launches.written
