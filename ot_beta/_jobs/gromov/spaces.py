"""The two spaces of a Gromov–Wasserstein problem, given as matrices or as points.

For a plan P, the objective is ``alpha * quadratic + (1 - alpha) * <M, P>``, where ``quadratic`` is
the sum of ``(Ca[i, k] - Cb[j, l]) ** 2 * P[i, j] * P[k, l]``. Its gradient in P is the cost of an
ordinary transport problem, which `linearized` gives. Plans have mass 1, and may be sparse.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import coo_array
from scipy.spatial.distance import cdist

from ..._backend.conversion import convert
from ..._backend.dispatch import Array, is_numpy, is_scipy_sparse, namespace
from ..._backend.ops import finite, gather, matmul, total
from ..._geometry.base import COLUMNS, ROWS
from ..._geometry.dense import DenseCost
from ..._geometry.from_points import read_points
from ..._geometry.full import FullGeometry
from ..._solvers.problem import Pair


@dataclass(frozen=True, eq=False)
class Matrices:
    Ca: Array
    Cb: Array
    M: Array | None
    alpha: Any
    is_symmetric: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.Ca.shape[0], self.Cb.shape[0]

    def subset(self, rows: Array, columns: Array) -> "Matrices":
        M = None if self.M is None else self.M[np.ix_(rows, columns)]
        return replace(
            self, Ca=self.Ca[np.ix_(rows, rows)], Cb=self.Cb[np.ix_(columns, columns)], M=M
        )

    def as_matrices(self) -> "Matrices":
        return self

    def in_its_own_unit(self) -> "Matrices":
        """Graphs have many ties. Rounded to one scale, they break alike whatever the unit."""
        unit = max(np.abs(self.Ca).max(), np.abs(self.Cb).max()) or 1.0
        Ca, Cb = ((C / unit).astype(np.float32).astype(float) for C in (self.Ca, self.Cb))
        return replace(self, Ca=Ca, Cb=Cb, M=None if self.M is None else self.M / unit**2)

    def least_objective(self) -> float:
        """No plan has less, but for rounding."""
        linear = 0 if self.M is None else (1 - self.alpha) * self.M.min()
        return linear + 1e-12 * self.alpha * np.mean(self.Ca**2)

    def costs_to(self, side: int, indices: Array) -> Array:
        """The costs from all of a side's points to those at `indices`."""
        return (self.Ca, self.Cb)[side][:, indices]

    def costs_across(self, rows: Array, columns: Array) -> Array:
        assert self.M is not None
        return self.M[rows, columns]

    def usual_distance(self, side: int, nodes: Array) -> float:
        return _usual(np.abs(self.costs_to(side, _some(nodes))[nodes]))

    @property
    def forbids_pairs(self) -> bool:
        return self.M is not None and bool(np.isinf(self.M).any())

    def squared_distances(self, side: int) -> FullGeometry | None:
        """None if the costs are no distances, as a graph's adjacency matrix is not."""
        C = (self.Ca, self.Cb)[side]
        if not (np.all(C.diagonal() == C.min()) and np.mean(C > C.min()) > 0.5):
            return None
        C = C if self.is_symmetric else (C + C.T) / 2
        return DenseCost((C - C.min())[None] ** 2)

    def terms(self, plan: Any) -> Pair:
        """The objective's linear and quadratic terms."""
        xp, (Ca, Cb) = namespace(self.Ca), (self.Ca, self.Cb)
        p, q = (convert(plan.sum(axis=k), Ca) for k in (1, 0))
        P = plan if is_numpy(Ca) else convert(plan.toarray(), Ca)
        own = sum(xp.sum(w * matmul(C * C, w)) for C, w in ((Ca, p), (Cb, q)))
        quadratic = own - 2 * xp.sum(Ca * _times(P, _times(P, Cb.T).T))
        linear = 0 * quadratic if self.M is None else (P * finite(self.M)).sum()
        return (1 - self.alpha) * linear, self.alpha * quadratic

    def linearized(self, plan: Any, balanced: bool = False) -> FullGeometry:
        p, q, costs = plan.sum(axis=1), plan.sum(axis=0), 0.0
        ways = [(self.Ca, self.Cb)] + [(self.Ca.T, self.Cb.T)] * (not self.is_symmetric)
        for Ca, Cb in ways:
            # The first two terms move no balanced plan, but they are what shows a point to be junk.
            costs += ((Ca * Ca) @ p)[:, None] + (Cb * Cb) @ q - 2 * Ca @ (plan @ Cb.T)
        return self.fused(2 * costs / len(ways))

    def fused(self, costs: Array) -> FullGeometry:
        if self.M is None:
            return DenseCost(costs[None])
        return self.allowed(self.alpha * costs + (1 - self.alpha) * self.M)

    def allowed(self, costs: Array) -> FullGeometry:
        """`costs`, with the pairs that `M` forbids."""
        return DenseCost(
            (costs if self.M is None else np.where(self.M < np.inf, costs, np.inf))[None]
        )


def _some(nodes: Array) -> Array:
    return nodes[:: 1 + len(nodes) // 100]


def _usual(costs: Array) -> float:
    return float(np.median(costs[costs > 0])) if costs.any() else 0.0


def _times(plan: Any, x: Array) -> Array:
    return plan @ x if is_scipy_sparse(plan) else matmul(plan, x)


@dataclass(frozen=True, eq=False)
class Points:
    """The costs within each side are squared distances, and so is `M` between the features."""

    X_a: Array
    X_b: Array
    F_a: Array
    F_b: Array
    alpha: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.X_a.shape[0], self.X_b.shape[0]

    def subset(self, rows: Array, columns: Array) -> "Points":
        return Points(
            self.X_a[rows], self.X_b[columns], self.F_a[rows], self.F_b[columns], self.alpha
        )

    def as_matrices(self) -> Matrices:
        pairs = (self.X_a, self.X_a), (self.X_b, self.X_b), (self.F_a, self.F_b)
        Ca, Cb, M = (cdist(x, y, "sqeuclidean") for x, y in pairs)
        return Matrices(Ca, Cb, M, self.alpha, is_symmetric=True)

    def costs_to(self, side: int, indices: Array) -> Array:
        X = (self.X_a, self.X_b)[side]
        return cdist(X, X[indices], "sqeuclidean")

    def costs_across(self, rows: Array, columns: Array) -> Array:
        return np.sum((self.F_a[rows] - self.F_b[columns]) ** 2, axis=1)

    def usual_distance(self, side: int, nodes: Array) -> float:
        return math.sqrt(_usual(self.costs_to(side, _some(nodes))[nodes]))

    forbids_pairs = False

    def squared_distances(self, side: int) -> FullGeometry:
        X = (self.X_a, self.X_b)[side]
        return read_points("sqeuclidean", X, X)

    def terms(self, plan: Any) -> Pair:
        """From second moments, so that no pair of pairs is visited."""
        xp, pairs = namespace(self.X_a), coo_array(plan)
        w = convert(pairs.data[:, None], self.X_a)
        i, j = (convert(k.astype(int), w, keep_dtype=True) for k in pairs.coords)
        x, y = (z - xp.sum(w * z, axis=0) for z in (gather(self.X_a, i), gather(self.X_b, j)))
        gap = total(x * x) - total(y * y)
        xx, yy, xy = (xp.sum(matmul(u.T, w * v) ** 2) for u, v in ((x, x), (y, y), (x, y)))
        quadratic = 2 * xp.sum(w * gap**2) + 2 * xp.sum(w * gap) ** 2 + 4 * (xx + yy - 2 * xy)
        linear = xp.sum(w * (gather(self.F_a, i) - gather(self.F_b, j)) ** 2)
        return (1 - self.alpha) * linear, self.alpha * quadratic

    def linearized(self, plan: Any, balanced: bool = False) -> FullGeometry:
        """Squared distances between lifted points, so memory stays linear.

        If the step is `balanced`, a constant for each row and column may be left out. Points in
        three dimensions are then lifted to four, where a tree still prunes.
        """
        p, q = plan.sum(axis=1), plan.sum(axis=0)
        X, Y = self.X_a - p @ self.X_a, self.X_b - q @ self.X_b
        norms, across = (total(X * X), total(Y * Y)), X.T @ (plan @ Y)
        if balanced:
            U, S, Vt = np.linalg.svd(across, full_matrices=False)
            left = np.c_[2 * X @ U * S**0.5, norms[ROWS]]
            right = np.c_[2 * Y @ Vt.T * S**0.5, norms[COLUMNS]]
        else:
            # Over the plan's pairs, each point's costs combine the functions 1, x, y and
            # |x|² - |y|². Their Gram matrix turns those combinations into coordinates.
            pairs, (m, n) = coo_array(plan), self.shape
            i, j = pairs.coords
            basis = np.c_[np.ones(len(i)), X[i], Y[j], norms[ROWS][i] - norms[COLUMNS][j]]
            root = np.transpose(np.linalg.qr(np.sqrt(pairs.data)[:, None] * basis, mode="r"))
            left = np.c_[norms[ROWS], -2 * X, np.zeros((m, Y.shape[1])), np.ones(m)] @ root
            right = np.c_[norms[COLUMNS], np.zeros((n, X.shape[1])), -2 * Y, np.zeros(n)] @ root
        scale, share = math.sqrt(2 * self.alpha), math.sqrt(1 - self.alpha)
        lifted = np.c_[scale * left, share * self.F_a], np.c_[scale * right, share * self.F_b]
        return read_points("sqeuclidean", *lifted)


Spaces: TypeAlias = Matrices | Points
