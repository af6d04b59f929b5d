"""
Which points of a scan are clutter?
===================================

Two scans of a ring are compared, and a tenth of the second is clutter in a box round it. Much of
the clutter is nearer to the ring than the ring is wide, so no cost marks it as far. But it is far
sparser than the surface, and :func:`~ot_beta.solve_sample` sees that from the distances within the
scan. Clutter that touches the surface is kept, and does no harm.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot

from ot_beta import solve_sample

generator = np.random.default_rng(0)
turn, twist = generator.uniform(0, 2 * np.pi, (2, 2, 1800))
radius = 1 + 0.15 * np.cos(twist)
X_a, ring = np.stack([radius * np.cos(turn), radius * np.sin(turn), 0.15 * np.sin(twist)], axis=2)
X_b = np.r_[ring, generator.uniform(-2, 2, (200, 3))]

result = solve_sample(X_a, X_b, trusted="a")

figure = plt.figure(figsize=(10, 4.4), layout="constrained")
left, right = figure.add_subplot(121, projection="3d"), figure.add_subplot(122)
left.scatter(*X_b[~result.outliers_b].T, s=3, label="kept")
left.scatter(*X_b[result.outliers_b].T, s=12, marker="x", label="rejected")
left.legend()
values = {
    "exact,\nno clutter": ot.emd2([], [], ot.dist(X_a, ring), numItermax=10**7),
    "exact": ot.emd2([], [], ot.dist(X_a, X_b), numItermax=10**7),
    "solve_sample": result.value,
}
right.bar_label(right.bar(list(values), list(values.values())), fmt="%.4f")
right.set(ylabel="cost of transport")
plt.show()
