"""
Can two cluttered scans be aligned, with no first guess?
========================================================

A sheet is scanned twice, in unrelated poses, and 15% of each scan is clutter.
Gromov–Wasserstein compares distances within each scan, so it needs no pose to start from. The rigid
motion is then the one that suits its plan best. :func:`ot.solve_gromov` must match the clutter too,
whose long distances decide the result. :func:`~ot_beta.solve_gromov_sample` leaves it out.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot
from scipy.spatial.transform import Rotation

from ot_beta import solve_gromov_sample

generator = np.random.default_rng(0)


def scan():
    u, v, _ = generator.dirichlet(np.ones(3), 510).T
    x, y = 3 * u + 0.8 * v - 1.3, 1.8 * v - 0.6
    sheet = np.c_[x, y, 0.4 * np.sin(2 * x) + 0.5 * x * y]
    return np.r_[sheet, generator.uniform(-3, 3, (90, 3))]


pose = Rotation.from_rotvec([120, -80, 40], degrees=True)
X, Y = pose.apply(scan()) + 5, scan()
plans = {
    "ot.solve_gromov": ot.solve_gromov(ot.dist(X), ot.dist(Y)).plan,
    "solve_gromov_sample": solve_gromov_sample(X, Y, max_contamination=0.3).plan,
}

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (name, plan) in zip(axes, plans.items(), strict=True):
    (i, j), start, end = plan.nonzero(), plan.sum(axis=1) @ X, plan.sum(axis=0) @ Y
    rotation = Rotation.align_vectors(Y[j] - end, X[i] - start, plan[i, j])[0]
    ax.scatter(*Y[:, :2].T, s=40, color="0.8", label="target")
    ax.scatter(*(rotation.apply(X - start) + end)[:, :2].T, s=5, label="aligned")
    title = f"{name}: off by {np.degrees((rotation * pose).magnitude()):.0f}°"
    ax.set(title=title, xlim=(-3, 3), ylim=(-2, 2), xlabel="x", aspect="equal")
axes[0].set_ylabel("y")
axes[0].legend(loc="lower left")
plt.show()
