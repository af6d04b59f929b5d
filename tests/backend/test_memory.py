"""A plan that does not fit is refused, whatever sets the limit."""

import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pytest

from ot_beta import TooLargeError, beta_ot
from ot_beta._backend import memory

HUGE = "numpy.broadcast_to(1.0, (25_000, 25_000))"


@pytest.mark.skipif(sys.platform != "linux", reason="It needs RLIMIT_AS.")
def test_the_limit_of_the_process_counts():
    script = (
        "import resource, numpy, ot_beta; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2);"
        f"ot_beta.beta_ot([], [], {HUGE})"
    )
    assert (
        b"TooLargeError"
        in subprocess.run([sys.executable, "-c", script], capture_output=True).stderr
    )


@pytest.mark.parametrize("limit", ["max", "1000000"])
def test_the_limit_of_a_container_counts(monkeypatch, tmp_path, limit):
    (tmp_path / "memory.max").write_text(limit + "\n")
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", [tmp_path / "memory.max"])
    if limit == "max":
        assert beta_ot([], [], 1 - np.eye(2)).trace() == pytest.approx(1, abs=1e-3)
    else:
        with pytest.raises(TooLargeError):
            beta_ot([], [], 1 - np.eye(2))


def test_a_jax_accelerator_has_its_own_memory():
    pytest.importorskip("jax")
    device = Mock(memory_stats=lambda: {"bytes_limit": 100, "bytes_in_use": 30})
    assert memory.jax_tools().available_bytes(Mock(devices=lambda: [device])) == 70
