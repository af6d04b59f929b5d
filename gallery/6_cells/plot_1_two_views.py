"""
Which cells match, when two assays share no features?
=====================================================

Simulated cells develop along a tree with branches of unlike lengths. Two assays measure other cells
of that population, one by 50 features and one by 20, and a tenth of the second is debris.
:func:`~ot_beta.solve_gromov` matches the two by the distances within each. Each figure shows the
second assay, with every cell coloured by the branch that its mass comes from.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import ot
from sklearn.decomposition import PCA

from ot_beta import solve_gromov

generator = np.random.default_rng(0)
directions = np.array([[-3, 0], [1, 1.7], [0.5, -0.9]])


def assay(features, debris):
    branches = generator.choice(3, 300, p=[0.5, 0.3, 0.2])
    states = generator.random((300, 1)) * directions[branches]
    loadings = np.linalg.qr(generator.normal(size=(features, 2)))[0]
    cells = generator.normal(states @ loadings.T, 0.2 / features**0.5)
    return np.r_[cells, generator.normal(0, 0.8, (debris, features))], branches


(X_a, branches_a), (X_b, branches_b) = assay(50, 0), assay(20, 33)
Ca, Cb = ot.dist(X_a, metric="euclidean"), ot.dist(X_b, metric="euclidean")
solvers = {
    "ot.solve_gromov": ot.solve_gromov,
    "ot_beta.solve_gromov": partial(solve_gromov, trusted="a"),
}
view = PCA(2).fit(X_b[:300]).transform(X_b)

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (name, solver) in zip(axes, solvers.items(), strict=True):
    shares = solver(Ca, Cb).plan.T @ np.eye(3)[branches_a]
    given = np.where(shares.any(axis=1), shares.argmax(axis=1), 3)
    for k, label in enumerate(["long", "middle", "short", "rejected"]):
        ax.scatter(*view[given == k].T, s=14, marker="o^sx"[k], label=label)
    right = shares[np.arange(300), branches_b].sum()
    ax.set(title=f"{name}: {right:.0%} of the mass is right", xlabel="first component")
axes[0].set_ylabel("second component")
axes[1].legend(title="branch")
plt.show()
