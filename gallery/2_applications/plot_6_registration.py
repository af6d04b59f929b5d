"""
Can two cluttered scans be aligned?
===================================

A spiral is turned by 30°, and a sixth of the points on each side are clutter. The loop alternates
between a plan and the rigid motion that suits it best. With :func:`ot.emd`, the clutter is matched
too, and its long lever turns the result. :func:`~ot_beta.solve_sample` leaves it out.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot
from scipy.spatial.transform import Rotation

from ot_beta import solve_sample

generator = np.random.default_rng(0)
t = np.linspace(0, 1, 400)
spiral = np.c_[2 * t * np.cos(7 * t), np.sin(7 * t), 3 * t - 1.5]
X, Y = (np.r_[generator.normal(spiral, 0.05), generator.uniform(-10, 10, (80, 3))] for _ in "ab")
truth = Rotation.from_rotvec([18, 24, 0], degrees=True)
Y = truth.apply(Y)
couplings = {
    "solve_sample": lambda x: solve_sample(x, Y, tol=1e-2).plan,
    "ot.emd": lambda x: ot.emd([], [], ot.dist(x, Y)),
}

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.scatter(*Y[:, :2].T, s=40, color="0.8", label="target")
for (name, couple), marker in zip(couplings.items(), "o^", strict=True):
    moved, errors = X, [30]
    for _ in range(12):
        plan = couple(moved)
        (i, j), start, end = plan.nonzero(), plan.sum(axis=1) @ X, plan.sum(axis=0) @ Y
        rotation = Rotation.align_vectors(Y[j] - end, X[i] - start, plan[i, j])[0]
        moved = rotation.apply(X - start) + end
        errors.append(np.degrees((rotation * truth.inv()).magnitude()))
    left.scatter(*moved[:, :2].T, s=5, marker=marker, label=name)
    right.plot(errors, marker=marker, label=f"{name}: {errors[-1]:.1f}°")
left.set(title="Seen from above", xlim=(-3, 3), ylim=(-2, 2), xlabel="x", ylabel="y")
left.legend(loc="lower right")
right.set(xlabel="iteration", ylabel="error of the rotation, degrees", ylim=(0, None))
right.legend()
plt.show()
