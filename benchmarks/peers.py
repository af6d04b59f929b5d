"""Other robust transports, for costs `M` between uniform weights."""

import numpy as np
import ot
import scipy.sparse

NO_LIMIT = 10**9


def uniform(M: np.ndarray) -> list[np.ndarray]:
    return [np.full(size, 1 / size) for size in M.shape]


def exact(M: np.ndarray) -> float:
    return ot.emd2(*uniform(M), M, numItermax=NO_LIMIT)


def robot(M: np.ndarray, cost: float) -> float:
    """ROBOT (Mukherjee et al., 2021): exact transport on costs that are cut off at `cost`."""
    return exact(np.minimum(M, cost))


def robot_outliers(M: np.ndarray, cost: float) -> np.ndarray:
    """The columns all of whose mass ROBOT moves at the cut-off."""
    plan = ot.emd(*uniform(M), np.minimum(M, cost), numItermax=NO_LIMIT)
    return ~((plan > 1e-12) & (M < cost)).any(axis=0)


def chi_square_outliers(M: np.ndarray, radius: float) -> np.ndarray:
    """The columns that lose all weight in the robust OT of Balaji, Chellappa and Feizi (2020).

    The columns' weights may move by a chi-square divergence of `radius`. CVXPY is given only the
    pairs that its own duals show to matter, which is exact and far faster than giving it all.
    """
    import cvxpy

    m, n = M.shape
    used = ot.emd(*uniform(M), M, numItermax=NO_LIMIT) > 0
    reduced = M
    while True:
        used |= reduced <= np.partition(reduced, 5, axis=1)[:, 5:6]
        used |= reduced <= np.partition(reduced, 5, axis=0)[5]
        plan, weights = cvxpy.Variable(used.sum(), nonneg=True), cvxpy.Variable(n)
        rows, columns = (
            scipy.sparse.eye_array(size, format="csc")[:, k]
            for size, k in zip(M.shape, used.nonzero(), strict=True)
        )
        marginals = [rows @ plan == n / m, columns @ plan == weights]
        ball = cvxpy.norm(weights - 1) <= np.sqrt(2 * radius * n)
        cvxpy.Problem(cvxpy.Minimize(M[used] @ plan), [*marginals, ball]).solve(cvxpy.CLARABEL)
        reduced = M + marginals[0].dual_value[:, None] + marginals[1].dual_value
        if not (reduced[~used] < -1e-6 * M.mean()).any():
            return weights.value < 1e-3


def partial_at_knee(M: np.ndarray) -> float:
    """Partial transport, per unit of mass, at the knee of its profile.

    The idea is that of Phatak, Raghvendra, Tripathy and Zhang (ICLR 2023). The knee is taken where
    the marginal cost of moving more mass lies farthest under its chord, from half of the mass on.
    """
    masses = np.linspace(0.5, 1 - 1e-9, 11)
    costs = np.array(
        [ot.partial.partial_wasserstein2(*uniform(M), M, x, numItermax=NO_LIMIT) for x in masses]
    )
    slopes = np.diff(costs)
    knee = 1 + np.argmax(np.linspace(slopes[0], slopes[-1], len(slopes)) - slopes)
    return costs[knee] / masses[knee]
