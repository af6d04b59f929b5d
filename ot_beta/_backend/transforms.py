"""What Torch and JAX transform: derivatives, loops and compiled calls."""

import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from .conversion import to_host
from .dispatch import Array, any_set, is_jax_tracer, is_traced, library, may_be_set, needs_gradient
from .lazy import jax_tools, torch_tools
from .pytrees import Nested, call_flat, flatten, unflatten


def detach(x: Array) -> Array:
    if library(x) == "Torch":
        return x.detach()
    return sys.modules["jax"].lax.stop_gradient(x) if is_jax_tracer(x) else x


def gradient_only(x: Array, refusal: str | None = None) -> Array:
    """The surrogate ``x - stop_gradient(x)``. A compiler skips `x` if no derivative is taken.

    With a `refusal`, the derivative of `x` is taken to be right to first order only, and a second
    one raises that message.
    """
    if is_jax_tracer(x):
        return jax_tools().gradient_only(x, refusal)
    if library(x) == "Torch" and refusal:
        return torch_tools().FirstOrder.apply(x, refusal)
    return x - detach(x)


def checkpoint(
    function: Callable[..., Nested], *arguments: Any, has_parameters: bool = False
) -> Nested:
    """Call `function`, keeping only its arguments for the backward pass, which runs it again.

    It `has_parameters` if it closes over arrays that need gradients too.
    """
    leaves, outline = flatten(arguments)
    tracked = [x for x in leaves if has_parameters or needs_gradient(x)]
    if not tracked:
        return function(*arguments)
    outlines = []

    def call(*leaves: Array) -> tuple[Array, ...]:
        results, shape = flatten(call_flat(function, outline, *leaves))
        outlines.append(shape)
        return tuple(results)

    if library(tracked[0]) == "JAX":
        results = sys.modules["jax"].checkpoint(call)(*leaves)
    else:
        results = torch_tools().recompute(call, leaves, has_parameters)
    return unflatten(outlines[0], results)


def implicit_zero(
    residual: Array, multiply: Callable[[Array], Array], solve: Callable[[Array], Array]
) -> Array:
    """The surrogate of ``solve(residual)``, where `solve` inverts the symmetric `multiply`."""
    if library(residual) == "Torch":
        return torch_tools().ImplicitZero.apply(solve, residual)
    return sys.modules["jax"].lax.custom_linear_solve(
        multiply, gradient_only(residual), lambda _, x: solve(x), symmetric=True
    )


def refuse_gradient(x: Array, message: str) -> Array:
    """`x`, unless it is being differentiated. JAX may find that out only after it has traced."""
    if library(x) == "Torch" and needs_gradient(x) and torch_tools().is_differentiated(x):
        raise ValueError(message)
    return jax_tools().refusing(x, ValueError, message) if is_jax_tracer(x) else x


def zero_that_refuses(x: Array, message: str) -> Array:
    """A zero, but a gradient that passes through it into `x` raises `message`."""
    tools = torch_tools() if library(x) == "Torch" else jax_tools()
    return tools.refusing_backwards(x, message)


State = TypeVar("State")
Parameters = ParamSpec("Parameters")


def compiled(function: Callable[..., State], *arguments: Any) -> State:
    """Call `function`. On JAX arrays it is compiled, once for each shape and static setting."""
    leaves, outline = flatten(arguments)
    if any(library(x) == "JAX" for x in leaves):
        return jax_tools().jitted_call(function, outline, *leaves)
    return function(*arguments)


def repeat(body: Callable[[Any, State], State], state: State, count: Any) -> State:
    """Apply `body(index, state)` `count` times."""
    if is_jax_tracer(count) or any(map(is_jax_tracer, flatten(state)[0])):
        return sys.modules["jax"].lax.fori_loop(0, count, body, state)
    for index in range(_most(count)):
        state = body(index, state)
    return state


def repeat_while(
    running: Callable[[State], Array], body: Callable[[State], State], state: State
) -> State:
    """Apply `body` until none of the flags that `running` returns is set."""
    flags = running(state)
    if is_jax_tracer(flags):
        return sys.modules["jax"].lax.while_loop(lambda s: running(s).any(), body, state)
    if library(flags) == "Torch" and flags.is_meta:
        return body(state)  # A meta tensor has only a shape and a device to find.
    while _any_in_batch(flags):
        state = body(state)
        flags = running(state)
    return state


def either(flags: Array, if_any: Callable[[], State], otherwise: Callable[[], State]) -> State:
    """Call `if_any` if some flag is set, and else `otherwise`."""
    if is_jax_tracer(flags):
        return sys.modules["jax"].lax.cond(flags.any(), if_any, otherwise)
    return if_any() if may_be_set(flags) else otherwise()


def _any_in_batch(flags: Array) -> bool:
    """Under `torch.func.vmap`, all problems go on while any does."""
    return bool(to_host(flags).any()) if is_traced(flags) else any_set(flags)


def _most(count: Any) -> int:
    """Under `torch.func.vmap`, the largest count of the batch."""
    if library(count) == "Torch":
        return 1 if count.is_meta else int(to_host(count).max())
    return int(count)


def uncompiled(function: Callable[Parameters, State]) -> Callable[Parameters, State]:
    """Under `torch.compile`, make `function` a single break in the graph."""

    @wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> State:
        torch = sys.modules.get("torch")
        if torch is not None and torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*arguments, **keywords)
        return function(*arguments, **keywords)

    return call


def scan_strips(body: Any, merge: Any, arrays: Sequence[Array], height: int) -> tuple[Any, Any]:
    """A loop over strips of JAX arrays, which is compiled once however many there are."""
    return jax_tools().scan_strips(body, merge, arrays, height)


def register_pytree(kind: type, like: Array) -> None:
    """Let instances of `kind` pass in and out of JAX's transformations."""
    if library(like) == "JAX":
        jax_tools().register_pytree(kind)


def with_gradients(function: Callable[..., State], *arguments: Any) -> State:
    """Call `function` with Torch's gradients on, for a result that is kept for later readers."""
    torch = sys.modules.get("torch")
    with torch.enable_grad() if torch else nullcontext():
        return function(*arguments)
