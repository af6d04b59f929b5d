"""What only Torch has: its autodiff rules and its devices."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
import torch.utils.checkpoint

from .dispatch import Array, is_on_accelerator
from .torch_func import has_tangent, is_transformed, to_numpy


def _linked(gradient: Array | None, cotangents: Sequence[Array]) -> Array | None:
    """`gradient`, tied to its cotangents so that a second derivative meets `FirstOrder`."""
    if gradient is None or not torch.is_grad_enabled():
        return gradient
    return gradient + 0 * sum(x.sum() for x in cotangents)


class _Checkpoint(torch.autograd.Function):
    """Torch's own checkpoint keeps the graph of every tile and imports its compiler."""

    @staticmethod
    def forward(context: Any, call: Any, *leaves: Array) -> Any:
        context.call = call
        context.save_for_backward(*leaves)
        return call(*leaves)

    @staticmethod
    def backward(context: Any, *cotangents: Array) -> Any:
        needs = context.needs_input_grad[1:]
        saved = zip(context.saved_tensors, needs, strict=True)
        leaves = [x.detach().requires_grad_(need) for x, need in saved]
        with torch.enable_grad():
            outputs = context.call(*leaves)
            total = sum((y * c).sum() for y, c in zip(outputs, cotangents, strict=True))
        wanted = [x for x in leaves if x.requires_grad]
        gradients = iter(torch.autograd.grad(total, wanted, allow_unused=True))
        return None, *(_linked(next(gradients), cotangents) if need else None for need in needs)


class ImplicitZero(torch.autograd.Function):
    """The surrogate of ``solve(residual)``, for a linear and symmetric `solve`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(solve: Any, residual: Array) -> Array:
        return torch.zeros_like(residual)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Array) -> None:
        context.solve = inputs[0]

    @staticmethod
    def backward(context: Any, cotangent: Array) -> Any:
        return None, _linked(context.solve(cotangent.detach()), [cotangent])

    @staticmethod
    def jvp(context: Any, _: None, tangent: Array) -> Array:
        return context.solve(tangent)


class _OneThatRefuses(torch.autograd.Function):
    """1, but an attempt to differentiate it in `x` raises `message`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Array, message: str) -> Array:
        return torch.ones_like(x)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Array) -> None:
        context.message = inputs[1]

    @staticmethod
    def backward(context: Any, *_: Any) -> Any:
        raise NotImplementedError(context.message)

    jvp = backward


class FirstOrder(torch.autograd.Function):
    """The surrogate of `x`, to first order. A second derivative raises `message`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Array, message: str) -> Array:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Array) -> None:
        context.message = inputs[1]
        context.save_for_backward(inputs[0])
        context.save_for_forward(inputs[0])

    @staticmethod
    def backward(context: Any, cotangent: Array) -> Any:
        return cotangent * _OneThatRefuses.apply(*context.saved_tensors, context.message), None

    @staticmethod
    def jvp(context: Any, tangent: Array, _: None) -> Array:
        return tangent * _OneThatRefuses.apply(*context.saved_tensors, context.message)


class OnHost(torch.autograd.Function):
    """Call `loop` on the host, with one copy each way. Under `vmap`, problems join the batch."""

    @staticmethod
    def forward(loop: Callable[..., Any], layout: Any, *tensors: Array) -> tuple[Array, ...]:
        first = tensors[0]
        if first.is_meta:  # It has no values to compute with.
            empty = (np.zeros((len(first), *shape), dtype) for shape, dtype in layout)
            return tuple(torch.from_numpy(x).to(first.device) for x in empty)
        if not is_on_accelerator(first):
            return tuple(map(torch.from_numpy, loop(*(x.numpy(force=True) for x in tensors))))
        received = torch.from_numpy(_packed(tensors).numpy(force=True))
        arrays = loop(*(np.from_dlpack(x) for x in _unpacked(received, tensors)))
        results = [torch.from_numpy(x) for x in arrays]
        return _unpacked(_packed(results).to(first.device), results)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Sequence[Array]) -> None:
        context.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, axes: Any, loop: Callable[..., Any], layout: Any, *tensors: Array) -> Any:
        stacks = (
            x.expand(info.batch_size, *x.shape) if axis is None else x.movedim(axis, 0)
            for x, axis in zip(tensors, axes[2:], strict=True)
        )
        results = OnHost.apply(loop, layout, *(x.flatten(0, 1) for x in stacks))
        return tuple(x.unflatten(0, (info.batch_size, -1)) for x in results), (0,) * len(results)


def _packed(tensors: Sequence[Array]) -> Array:
    """Their bytes, end to end. The widest types come first, so that each stays aligned."""
    widest_first = sorted(tensors, key=lambda x: -x.itemsize)
    flat = (x.clone(memory_format=torch.contiguous_format).view(-1) for x in widest_first)
    return torch.cat([x.view(torch.uint8) for x in flat])


def _unpacked(packed: Array, like: Sequence[Array]) -> tuple[Array, ...]:
    order = sorted(range(len(like)), key=lambda k: -like[k].itemsize)
    parts = dict(zip(order, packed.split([like[k].nbytes for k in order]), strict=True))
    return tuple(parts[k].view(x.dtype).view(x.shape) for k, x in enumerate(like))


def on_arrays(function: Callable[..., torch.Tensor], *arrays: Any) -> Any:
    """Call a function of tensors on NumPy arrays. Nothing is copied."""
    return to_numpy(function(*map(torch.from_numpy, arrays)))


def recompute(call: Callable[..., Any], leaves: Sequence[Array], has_parameters: bool) -> Any:
    if any(is_transformed(x) or has_tangent(x) for x in leaves):
        return call(*leaves)  # Neither forward mode nor `torch.func` can run a function again.
    if has_parameters:
        return torch.utils.checkpoint.checkpoint(call, *leaves, use_reentrant=False)
    return _Checkpoint.apply(call, *leaves)


def available_bytes(where: torch.device) -> float:
    """The device's free memory, and what Torch's allocator holds but does not use."""
    cached = torch.cuda.memory_reserved(where) - torch.cuda.memory_allocated(where)
    return torch.cuda.mem_get_info(where)[0] + cached


def running_total(x: torch.Tensor) -> torch.Tensor:
    """`cumsum`, which a GPU refuses when deterministic algorithms are asked for."""
    if not torch.are_deterministic_algorithms_enabled():
        return x.cumsum(-1)
    for step in (2**k for k in range((x.shape[-1] - 1).bit_length())):
        x = x + torch.nn.functional.pad(x[..., :-step], (step, 0))
    return x


def matmul(x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    """Neither autocast nor TF32 touches float64, forwards or backwards."""
    kind = x.device.type
    casts = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    if kind not in ("cpu", "cuda"):  # It may have no float64, as Apple's MPS has none.
        with torch.autocast(kind, enabled=False) if casts else nullcontext():
            return x @ y
    products = torch.backends.cuda if kind == "cuda" else torch.backends.mkldnn
    if casts or products.matmul.fp32_precision not in ("none", "ieee"):
        return (x.double() @ y.double()).to(x.dtype)
    return x @ y


def sparse_product(
    values: Array, rows: Array, columns: Array, height: int
) -> Callable[[Array], Array]:
    """A weighted bag of embeddings is a product in CSR form. Torch's own CSR tensors warn."""
    rows, order = rows.sort(stable=True)
    starts = torch.searchsorted(rows, torch.arange(height, device=rows.device))
    columns, values = columns[order], values[order]

    def multiply(x: Array) -> Array:
        if is_transformed(x):  # `vmap` has no rule for bags.
            return x.new_zeros(height).index_add(0, rows, values * x[columns])
        bag = torch.nn.functional.embedding_bag
        return bag(columns, x[:, None], starts, mode="sum", per_sample_weights=values)[:, 0]

    return multiply


def refusing_backwards(x: Array, message: str) -> Array:
    return _OneThatRefuses.apply(x, message) - 1


def is_differentiated(x: Array) -> bool:
    return x.requires_grad or has_tangent(x)
