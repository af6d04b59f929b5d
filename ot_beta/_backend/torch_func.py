"""Look through the transforms of `torch.func`, by documented means alone."""

from collections.abc import Callable
from typing import Any

import torch


class _Inspect(torch.autograd.Function):
    """Under `torch.func`, only a function's forward pass sees the plain tensor."""

    @staticmethod
    def forward(x: torch.Tensor, inspect: Callable[[torch.Tensor], None]) -> torch.Tensor:
        inspect(x)
        return x.new_empty(0)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: torch.Tensor) -> None:
        context.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, axes: Any, x: torch.Tensor, inspect: Callable[[torch.Tensor], None]) -> Any:
        return _Inspect.apply(x, inspect), None


def _of_plain(function: Callable[[torch.Tensor], Any], x: torch.Tensor) -> Any:
    """Call `function` on the plain tensor in `x`. Under `vmap`, that is the whole batch."""
    if not is_transformed(x):
        return function(x)
    results = []
    _Inspect.apply(x.detach(), lambda plain: results.append(function(plain)))
    return results[0]


def is_transformed(x: torch.Tensor) -> bool:
    """The transforms of `torch.func` wrap a tensor in one that has no memory of its own."""
    try:
        x.untyped_storage()
    except RuntimeError:
        return True
    return False


def is_batched(x: torch.Tensor) -> bool:
    return _of_plain(torch.Tensor.dim, x) > x.ndim


def needs_gradient(x: torch.Tensor) -> bool:
    return is_transformed(x) or has_tangent(x) or (x.requires_grad and torch.is_grad_enabled())


def has_tangent(x: torch.Tensor) -> bool:
    return torch.autograd.forward_ad.unpack_dual(x).tangent is not None


def to_numpy(x: torch.Tensor) -> Any:
    return _of_plain(lambda plain: plain.numpy(force=True), x)
