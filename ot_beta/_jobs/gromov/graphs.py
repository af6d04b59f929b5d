"""Check the matrices of a Gromov–Wasserstein problem, which often come from graphs."""

import math
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._api.validate import as_numbers
from ..._backend.conversion import convert, to_host
from ..._backend.dispatch import Array, is_distributed, is_scipy_sparse, is_traced, namespace
from ..._backend.ops import gather
from ..._backend.transforms import detach
from ..._engine.errors import first_set, require_memory, subscript
from ..._geometry.base import COLUMNS, ROWS, SIDES
from ..._solvers.problem import Pair
from .spaces import Matrices

_COPIES = 6  # A solve holds about so many arrays of the size of each of Ca, Cb and the plan.
_LARGEST_COST = 1e70  # The search takes fourth powers.


def as_matrices(Ca: Any, Cb: Any, M: Any, like: Array | None) -> tuple[Array, Array, Array | None]:
    """Dense matrices of one library and precision, whose shapes go together."""
    Ca, Cb = (
        x if is_scipy_sparse(x) or is_distributed(x) else as_numbers(name, x, like)
        for name, x in (("Ca", Ca), ("Cb", Cb))
    )
    for name, C in ("Ca", Ca), ("Cb", Cb):
        if C.ndim != 2 or not 0 < C.shape[0] == C.shape[1]:
            raise ValueError(f"{name} must be a square matrix. Its shape is {tuple(C.shape)}.")
    m, n = Ca.shape[0], Cb.shape[0]
    require_memory(
        8 * _COPIES * (m * m + n * n + m * n),
        f"Gromov–Wasserstein on matrices of {m} and {n} nodes",
        "Give points to solve_gromov_sample, which holds no matrix.",
    )
    Ca = _dense("Ca", Ca, like)
    Cb, M = (x if x is None else convert(_dense(k, x, like), Ca) for k, x in (("Cb", Cb), ("M", M)))
    if M is not None and tuple(M.shape) != (m, n):
        raise ValueError(
            f"M must have shape {m, n}, to go with Ca and Cb. Its shape is {tuple(M.shape)}."
        )
    return Ca, Cb, M


def _dense(name: str, x: Any, like: Array | None) -> Array:
    if is_scipy_sparse(x):
        x = x.toarray()
    return as_numbers(name, to_host(x) if is_distributed(x) else x, like)


def host_floats(x: Array) -> np.ndarray:
    x = detach(x)
    if is_traced(x):
        raise ValueError("Gromov–Wasserstein runs on the host, and so not under jit or vmap.")
    return np.asarray(to_host(x), float)


def reachable_part(given: Matrices, weights: Pair) -> tuple[Matrices, Pair]:
    """The matrices with a node that counts in place of each that does not, and flags for those.

    A node counts if it has weight, lies in its side's heaviest component, and has an allowed pair.
    """
    own = given.Ca, given.Cb
    counts = [_heaviest_component(f"C{'ab'[k]}", own[k], weights[k]) for k in SIDES]
    if given.M is not None:
        M, between = host_floats(given.M), np.outer(*counts)
        _refuse("M", between & ~(M > -math.inf), "NaN or -inf. A forbidden pair is written inf")
        allowed = between & (M < math.inf)
        if not allowed.any():
            raise ValueError("M forbids every pair. Allow some.")
        counts = [allowed.any(axis=1), allowed.any(axis=0)]
    if all(x.all() for x in counts):
        return given, (counts[ROWS], counts[COLUMNS])
    rows, columns = (
        convert(np.where(x, np.arange(len(x)), x.argmax()), given.Ca, keep_dtype=True)
        for x in counts
    )
    filled = Matrices(
        gather(gather(given.Ca, rows), rows, axis=1),
        gather(gather(given.Cb, columns), columns, axis=1),
        None if given.M is None else gather(gather(given.M, rows), columns, axis=1),
        given.alpha,
        given.is_symmetric,
    )
    return filled, (counts[ROWS], counts[COLUMNS])


def _heaviest_component(name: str, given: Array, weights: np.ndarray) -> np.ndarray:
    """`numpy.nan_to_num` writes inf as the largest number, so that too parts two nodes."""
    C, present = host_floats(given), weights > 0
    between = np.outer(present, present)
    _refuse(name, between & ~(C > -math.inf), "NaN or -inf. Nodes with no path are at inf")
    is_linked = between & (C < float(namespace(given).finfo(given.dtype).max))
    if (is_linked != between).any():
        _, parts = connected_components(is_linked, connection="strong")
        shares = np.bincount(parts, weights / weights.sum())
        if shares.max() <= 0.5 + 1e-9:
            raise ValueError(
                f"The inf in {name} split its nodes into components, of which the heaviest has "
                f"only {shares.max():.0%} of the weight. Match the components one at a time, or "
                f"give unconnected nodes a finite cost."
            )
        present = parts == shares.argmax()
    _refuse(
        name,
        np.outer(present, present) & ~(is_linked & (np.abs(C) < _LARGEST_COST)),
        "too large, between nodes that are connected. Give shortest paths, or a lesser cost",
    )
    return present


def _refuse(name: str, bad: np.ndarray, fault: str) -> None:
    if bad.any():
        raise ValueError(f"{subscript(name, divmod(first_set(bad), bad.shape[1]))} is {fault}.")
