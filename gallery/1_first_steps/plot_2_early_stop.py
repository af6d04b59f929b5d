"""
Why does stopping early protect?
================================

Mass spreads outwards at a bounded speed. On the left, each point first gets mass no sooner than
Proposition 1 allows, and most get it a good deal later. On the right, the early stop's value is too
low at first, right for a while, and too high once the outliers are reached. The refit needs no
count: it rejects the outliers and then converges.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot

from ot_beta import beta_ot2, iteration_budget
from ot_beta.datasets import make_toy_2d

X_a, X_b, outliers, _ = make_toy_2d(100, 10, random_state=1)
M = ot.dist(X_a, X_b)
counts = np.unique(np.geomspace(1, 1500, 60).astype(int))
runs = [beta_ot2([], [], M, 2, numItermax=count, log=True, warn=False) for count in counts]
first_mass = counts[np.argmax([~log["outliers_a"] for _, log in runs], axis=0)]

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
nearest, costs = M.min(axis=1), np.geomspace(10, 4000, 200)
bound = [iteration_budget(*M.shape, 2, 1.2, cost) + 1 for cost in costs]
left.loglog(nearest[~outliers], first_mass[~outliers], "o", label="clean point")
left.loglog(nearest[outliers], first_mass[outliers], "^", label="outlier")
left.loglog(costs, bound, "k", label="earliest allowed")
left.set(xlabel="least cost to the other side", ylabel="iteration at which it first has mass")
left.legend(loc="upper left")

right.semilogx(counts, [value for value, _ in runs], label="early stop")
right.axhline(beta_ot2([], [], M), color="C1", linestyle="--", label="refit")
right.axhline(ot.emd2([], [], M[~outliers]), color="k", linestyle=":", label="exact, clean points")
right.set(xlabel="iterations", ylabel="value")
right.legend(loc="upper left")
plt.show()
