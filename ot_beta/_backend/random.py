"""Random numbers from a seed in any of its usual forms."""

import sys
from typing import Any

import numpy as np

from .dispatch import Array, library


def random_generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    return np.random.default_rng(random_state)


def uniform(random_state: Any, shape: tuple[int, ...]) -> Array:
    """Numbers from 0 to 1: JAX's from a JAX key, and otherwise NumPy's."""
    if library(random_state) == "JAX":
        return sys.modules["jax"].random.uniform(random_state, shape)
    return random_generator(random_state).random(shape)
