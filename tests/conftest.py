import os
from dataclasses import replace

import array_api_strict
import jax
import numpy as np
import pytest
import torch
from hypothesis import settings

from ot_beta._backend import sizes

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

# The strict namespace's second device refuses arrays made on the first, as a GPU would.
CONVERTERS = {
    "numpy": np.asarray,
    "torch": lambda x: torch.tensor(np.asarray(x)),
    "jax": jax.numpy.asarray,
    "strict": lambda x: array_api_strict.asarray(x, device=array_api_strict.Device("device1")),
}


def pytest_configure(config):
    # The workers inherit this. With a thread pool each, they would fight over the cores.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Compiling is the suite's largest cost, and XLA's older code generator does it sooner.
    # XLA aborts on a flag that it does not know, so only a release known to have it gets it.
    if jax.__version_info__[:2] == (0, 10):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(params=["numpy", "torch", "jax"])
def backend(request):
    """A function that turns a NumPy array into one of each library."""
    return CONVERTERS[request.param]


@pytest.fixture
def resize(monkeypatch):
    """A function that changes the table of sizes for every kind of device."""

    def change(**changes):
        for kind in ("NUMPY", "TORCH_CPU", "JAX_CPU", "ACCELERATOR"):
            monkeypatch.setattr(sizes, kind, replace(getattr(sizes, kind), **changes))

    return change


@pytest.fixture
def small_tiles(resize):
    """Makes problems of 200 points a side span several tiles, and be screened, on every backend."""
    resize(tile=2**14, small_problem=2**15)


@pytest.fixture(params=list(CONVERTERS))
def any_backend(request):
    return CONVERTERS[request.param]
