"""Control what Torch and JAX differentiate."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from .dispatch import Array, is_tracer, is_tracked, library
from .lazy import jax_tools, torch_tools
from .pytrees import call_flat, flatten


def detach(x: Array) -> Array:
    if library(x) == "Torch":
        return x.detach()
    return sys.modules["jax"].lax.stop_gradient(x) if is_tracer(x) else x


def gradient_only(x: Array, refusal: str | None = None) -> Array:
    """Zero, with the derivative of `x`. A compiler then skips `x` if no derivative is taken.

    With a `refusal`, the derivative of `x` is taken to be right to first order only, and a second
    one raises that message.
    """
    if is_tracer(x):
        return jax_tools().gradient_only(x, refusal)
    if library(x) == "Torch" and refusal:
        return torch_tools().FirstOrder.apply(x, refusal)
    return x - detach(x)


def checkpoint(
    function: Callable[..., tuple[Array, ...]], *arguments: Any, has_parameters: bool = False
) -> tuple[Array, ...]:
    """Call `function`, keeping only its arguments for the backward pass, which runs it again.

    It `has_parameters` if it closes over arrays that need gradients too.
    """
    leaves, outline = flatten(arguments)
    tracked = [x for x in leaves if has_parameters or is_tracked(x)]
    if not tracked:
        return function(*arguments)
    call = partial(call_flat, function, outline)
    if library(tracked[0]) == "JAX":
        return sys.modules["jax"].checkpoint(call)(*leaves)
    return torch_tools().recompute(call, leaves, has_parameters)


def implicit_zero(
    residual: Array, multiply: Callable[[Array], Array], solve: Callable[[Array], Array]
) -> Array:
    """Zero, with the derivative of `solve(residual)`; `solve` inverts the symmetric `multiply`."""
    if library(residual) == "Torch":
        return torch_tools().ImplicitZero.apply(solve, residual)
    return sys.modules["jax"].lax.custom_linear_solve(
        multiply, gradient_only(residual), lambda _, x: solve(x), symmetric=True
    )


def refuse_gradient(x: Array, message: str) -> Array:
    """The JAX array `x`, but an attempt to differentiate through it raises `message`."""
    return jax_tools().refusing(x, ValueError, message)
