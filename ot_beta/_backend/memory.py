"""How much memory there is."""

from pathlib import Path

import psutil

from .dispatch import Array, library
from .lazy import jax_tools, torch_tools

# psutil does not see a container's limit, which these files of cgroups 2 and 1 hold.
_CONTAINER_LIMITS = [
    Path("/sys/fs/cgroup", x) for x in ("memory.max", "memory/memory.limit_in_bytes")
]


def available_bytes(like: Array | None = None) -> float:
    """What can be allocated now beside `like`, by default on the host."""
    if like is not None and library(like) == "Torch" and like.is_cuda:
        return torch_tools().available_bytes(like.device)
    if like is not None and library(like) == "JAX" and (free := jax_tools().available_bytes(like)):
        return free
    process = psutil.Process()
    used, rooms = process.memory_info(), [psutil.virtual_memory().available]
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        rooms.append(limit - used.vms)
    limits = (file.read_text().strip() for file in _CONTAINER_LIMITS if file.exists())
    return min(rooms + [int(limit) - used.rss for limit in limits if limit.isdigit()])
