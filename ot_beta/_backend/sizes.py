"""How much work to do at once on each kind of device. `benchmarks.speed` chose the CPU's sizes."""

from dataclasses import dataclass

from .dispatch import Array, is_on_accelerator, library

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
    small_problem: int = 2**15
    """With no more pairs than this, a dense Newton step is faster than keeping a working set."""
    direct_solve: int = 300
    """With no more points than this on a side, Newton's system is solved by factorization."""
    stored_hessian: int = 2**24
    """With no more pairs than this, a dense Hessian is stored and not computed for each product."""
    steps_between_reads: int = 1
    """Conjugate gradients take so many steps before they ask whether they are done."""


NUMPY = Sizes(tile=2**16)
TORCH_CPU = Sizes(tile=2**18)
JAX_CPU = Sizes(tile=2**22)
ACCELERATOR = Sizes(
    tile=2**24,
    single_tile=2**26,
    small_problem=2**20,
    direct_solve=2048,
    stored_hessian=2**27,
    steps_between_reads=8,
)


def sizes_for(x: Array) -> Sizes:
    if is_on_accelerator(x):
        return ACCELERATOR
    return {"Torch": TORCH_CPU, "JAX": JAX_CPU}.get(library(x) or "", NUMPY)
