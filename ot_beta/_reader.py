"""What the loop may ask of the costs, however they are held."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from ._arrays import Array, namespace
from ._potential import Duals, Potential

Result = TypeVar("Result")
Vectors: TypeAlias = tuple[Array, ...]
Kernel: TypeAlias = Callable[..., Vectors]
Outputs: TypeAlias = tuple[tuple[str, int], ...]
"""For each array that a kernel returns: "sum", "max" or "min", and the side to reduce it on."""


class Reader(ABC):
    @abstractmethod
    def fold(
        self,
        kernel: Kernel,
        outputs: Outputs,
        duals: Duals,
        rows: Vectors = (),
        columns: Vectors = (),
    ) -> Vectors:
        """Reduce what ``kernel(s, costs, *rows, *columns)`` gives, pair by pair.

        Here ``s = max(0, u + v - costs) / width``. The kernel must give 0 where `s` is 0, since a
        reader may skip those pairs.
        """

    def reduce(self, potential: Potential, duals: Duals, side: int) -> tuple[Array, Array, Array]:
        """Each point's mass, that mass's slope in `s`, and the peak of its `s`."""
        outputs = (("sum", side), ("sum", side), ("max", side))
        mass, slope, peak = self.fold(potential.terms, outputs, duals)
        return mass, potential.p * slope, peak

    def run(self, stage: Callable[..., Result], *arguments: Any) -> Result:
        """Call ``stage(self, *arguments)``, compiled where that suits this reader."""
        return stage(self, *arguments)


def merge(operation: str, x: Array, y: Array) -> Array:
    """Put together the reductions of two parts."""
    if operation == "sum":
        return x + y
    return namespace(x).maximum(x, y) if operation == "max" else namespace(x).minimum(x, y)


def spans(size: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]
