"""The files for Torch and JAX, which are imported only once they are needed."""

from functools import cache
from typing import Any


@cache
def torch_tools() -> Any:
    from . import on_torch

    return on_torch


@cache
def jax_tools() -> Any:
    from . import on_jax

    return on_jax
