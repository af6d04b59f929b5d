"""Loops and calls that JAX can compile."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

from .dispatch import Array, any_concrete, is_traced, is_tracer, library
from .lazy import jax_tools
from .pytrees import flatten

State = TypeVar("State")


def compiled(function: Callable[..., State], *arguments: Any) -> State:
    """Call `function`. On JAX arrays it is compiled, once for each shape and static setting."""
    leaves, outline = flatten(arguments)
    if any(library(x) == "JAX" for x in leaves):
        return jax_tools().jitted_call(function, outline, *leaves)
    return function(*arguments)


def repeat(body: Callable[[Any, State], State], state: State, count: Any) -> State:
    """Apply `body(index, state)` `count` times."""
    if is_tracer(count) or any(map(is_tracer, flatten(state)[0])):
        return sys.modules["jax"].lax.fori_loop(0, count, body, state)
    for index in range(1 if is_traced(count) else int(count)):
        state = body(index, state)
    return state


def repeat_while(
    running: Callable[[State], Array], body: Callable[[State], State], state: State
) -> State:
    """Apply `body` until none of the flags that `running` returns is set."""
    flags = running(state)
    if is_tracer(flags):
        return sys.modules["jax"].lax.while_loop(lambda s: running(s).any(), body, state)
    if is_traced(flags):
        return body(state)  # A meta tensor has only a shape and a device to find.
    while any_concrete(running(state)):
        state = body(state)
    return state
