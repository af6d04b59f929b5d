"""How much work to do at once on each kind of device. `benchmarks.speed` chose the CPU's sizes."""

from dataclasses import dataclass

from .dispatch import Array, library

FUSED_RUN = 16  # The length of the joint reductions that XLA vectorizes.


@dataclass(frozen=True)
class Sizes:
    tile: int
    """The costs to work on at once: what fits a CPU's cache, or fills an accelerator."""
    single_tile: int = 2**21
    """Point clouds with no more pairs than this have their costs computed once, and stored."""
    pairs_per_feature: int = 2**13
    """With many features the matrix product is the cost, and it needs large, square tiles."""
    differences: int = 2**20
    """The differences of coordinates to hold at once, for metrics with no matrix product."""


NUMPY = Sizes(tile=2**16)
TORCH_CPU = Sizes(tile=2**18)
ACCELERATOR = Sizes(tile=2**24)


def sizes_for(x: Array) -> Sizes:
    owner = library(x)
    if owner == "Torch" and x.device.type == "cpu":
        return TORCH_CPU
    return ACCELERATOR if owner in ("Torch", "JAX") else NUMPY
