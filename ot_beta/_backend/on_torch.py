"""What only Torch has: its autodiff rules and its devices."""

from typing import Any

import torch
from torch.autograd.function import once_differentiable

from .dispatch import Array


class Checkpoint(torch.autograd.Function):
    """Torch's own checkpoint keeps the graph of every tile and imports its compiler."""

    @staticmethod
    def forward(context: Any, call: Any, *leaves: Array) -> Any:
        context.call = call
        context.save_for_backward(*leaves)
        return call(*leaves)

    @staticmethod
    @once_differentiable
    def backward(context: Any, *cotangents: Array) -> Any:
        needs = context.needs_input_grad[1:]
        saved = zip(context.saved_tensors, needs, strict=True)
        leaves = [x.detach().requires_grad_(need) for x, need in saved]
        with torch.enable_grad():
            outputs = context.call(*leaves)
            total = sum((y * c).sum() for y, c in zip(outputs, cotangents, strict=True))
        wanted = [x for x in leaves if x.requires_grad]
        found = iter(torch.autograd.grad(total, wanted, allow_unused=True))
        return None, *(next(found) if need else None for need in needs)


class ImplicitZero(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, solve: Any, residual: Array) -> Array:
        context.solve = solve
        return torch.zeros_like(residual)

    @staticmethod
    @once_differentiable
    def backward(context: Any, cotangent: Array) -> Any:
        return None, context.solve(cotangent)


def available_bytes(where: torch.device) -> float:
    """The device's free memory, and what Torch's allocator holds but does not use."""
    cached = torch.cuda.memory_reserved(where) - torch.cuda.memory_allocated(where)
    return torch.cuda.mem_get_info(where)[0] + cached
