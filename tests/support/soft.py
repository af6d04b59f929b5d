"""Problems that are hard under soft marginals, and a certificate for their solutions."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import kl_div

KINDS = "normal", "ties", "zeros", "far clusters", "heavy tails", "huge", "forbidden", "shifted"


def soft_problem(seed, size):
    """The kind, the points or None, the costs, the weights and the two penalties."""
    generator, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    (m, n), d = generator.integers(size // 2 + 1, size + 1, 2), generator.choice([1, 2, 4, 8])
    X, Y = generator.normal(size=(m, d)), generator.normal(0.3, size=(n, d))
    if kind == "ties":
        X, Y = X.round(), Y.round()
    if kind == "zeros":
        X, Y = (
            (generator.random(x.shape) < 0.3) * generator.gamma(0.8, 8, x.shape) for x in (X, Y)
        )
    if kind == "far clusters":
        gap = 10 ** generator.uniform(1, 3.5)
        X[: m // 2], Y[: 4 * n // 5] = X[: m // 2] + gap, Y[: 4 * n // 5] + gap
    if kind == "heavy tails":
        X, Y = (generator.standard_t(2, x.shape) for x in (X, Y))
    M, points = cdist(X, Y, "sqeuclidean"), (X, Y)
    penalty = np.median(M[M > 0]) * 10 ** generator.uniform(-6, 6)
    if kind in ("huge", "forbidden"):
        apart = generator.integers(3, size=(m, 1)) != generator.integers(3, size=n)
        M, points = np.where(apart, 1e8 if kind == "huge" else np.inf, M), None
    if kind == "shifted":
        M, points = M + 30 * min(penalty, 100), None
    a, b = (generator.lognormal(0, generator.choice([0, 1]), k) for k in (m, n))
    factor = generator.choice([1, 1, 0.03] if kind == "forbidden" else [1, 1, 0.03, np.inf])
    return kind, points, M, a / a.sum(), b / b.sum(), (penalty, penalty * factor)


def primal(plan, M, a, b, penalties):
    """The objective of a plan. An exact marginal adds nothing."""
    sides = zip(penalties, (plan.sum(axis=1), plan.sum(axis=0)), (a, b), strict=True)
    paid = sum(rho * kl_div(mass, w).sum() for rho, mass, w in sides if rho < np.inf)
    return plan[plan > 0] @ M[plan > 0] + paid


def dual_bound(potentials, M, a, b, penalties):
    """No plan costs less. Any potentials give such a bound, once they are made feasible."""

    def gain(x, w, rho):
        return w @ x if rho == np.inf else -rho * (w @ np.expm1(-x / rho))

    def c_transform(costs, x):
        return np.minimum((costs - x).min(axis=1), 1e300)

    bounds = []
    with np.errstate(all="ignore"):
        for side, costs in enumerate((M, M.T)):
            own = c_transform(costs, np.minimum(potentials[1 - side], 1e300))
            u, v = (own, c_transform(costs.T, own))[:: 1 - 2 * side]
            # Of all the shifts between the sides, the best makes their masses equal.
            logs = [
                np.logaddexp.reduce(np.log(w) - x / r)
                for x, w, r in zip((u, v), (a, b), penalties, strict=True)
            ]
            shift = (logs[0] - logs[1]) / (1 / penalties[0] + 1 / penalties[1])
            bounds += [
                gain(u + t, a, penalties[0]) + gain(v - t, b, penalties[1]) for t in (0, shift)
            ]
    return np.nanmax(bounds)
