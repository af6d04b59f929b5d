"""Random numbers from a seed in any of its usual forms."""

import sys
from typing import Any

import numpy as np

from .dispatch import Array, is_traced, library


def random_generator(random_state: Any) -> np.random.Generator:
    torch = sys.modules.get("torch")
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    elif torch and isinstance(random_state, torch.Generator):
        where = random_state.device
        random_state = int(torch.randint(2**62, (), generator=random_state, device=where))
    elif library(random_state) == "JAX" and not is_traced(random_state) and _is_key(random_state):
        random_state = np.asarray(sys.modules["jax"].random.key_data(random_state))
    try:
        return np.random.default_rng(
            int(random_state) if library(random_state) == "JAX" else random_state
        )
    except (TypeError, ValueError):
        raise TypeError(
            f"random_state must be a seed, a generator or a JAX key, not {random_state!r}."
        ) from None


def _is_key(x: Array) -> bool:
    return x.ndim > 0 or "key" in str(x.dtype)


def uniform(random_state: Any, shape: tuple[int, ...]) -> Array:
    """Numbers from 0 to 1: JAX's from a JAX key, and otherwise NumPy's."""
    if library(random_state) == "JAX":
        return sys.modules["jax"].random.uniform(random_state, shape)
    return random_generator(random_state).random(shape)
