"""JAX on several devices and on one core. Each needs a process of its own."""

import os
import subprocess
import sys

import pytest

pytest.importorskip("jax")

SHARDED = """
import jax, numpy as np, ot_beta
from jax.sharding import AxisType, NamedSharding, PartitionSpec

X = np.random.default_rng(0).normal(size=(32, 3)).astype("f")
step = jax.value_and_grad(lambda x, y: ot_beta.solve_sample(x, y).value)
for kind in AxisType.Auto, AxisType.Explicit:
    rows = NamedSharding(jax.make_mesh((2,), ("data",), axis_types=(kind,)), PartitionSpec("data"))
    x, y = jax.device_put(X, rows), jax.device_put(X + 1, rows)
    result = ot_beta.solve_sample(x, y, jax.numpy.ones(32) / 32, reg="auto")
    assert np.allclose(result.plan.sum(), 1, 1e-3) and np.isclose(ot_beta.divergence(x, y), 3)
    with jax.set_mesh(rows.mesh):
        for value, gradient in step(x, y), jax.jit(step)(x, y):
            assert np.isclose(value, 3) and np.allclose(gradient, -2 / 32)
"""
ONE_CORE = """
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, numpy as np, ot_beta

x, y = map(jax.numpy.asarray, np.random.default_rng(0).normal(size=(2, 256, 128)))
step = jax.jit(jax.grad(lambda W, x, y: ot_beta.solve_sample(x @ W, y).value))
W = jax.numpy.eye(128)
for _ in range(6):
    W = W - 1e-3 * step(W, x, y)
assert np.isfinite(W).all()
"""


def run(script, **environment):
    environment = os.environ | environment | {"POT_BACKEND_DISABLE_PYTORCH": "1"}
    # The limit only turns a deadlock into a failure.
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=200)


def test_sharded_arrays_are_as_on_one_device():
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    run(SHARDED, XLA_FLAGS=flags, JAX_PLATFORMS="cpu")


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It needs Linux")
def test_a_jitted_step_does_not_deadlock_on_one_core():
    run(ONE_CORE, JAX_PLATFORMS="cpu")
