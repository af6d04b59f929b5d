"""
What is the average of cluttered shapes?
========================================

A tenth of each of these four outlines is clutter. POT's barycentre must place that mass too, and
scatters some of its points. :func:`~ot_beta.free_support_barycenter` leaves the clutter out, though
it starts far from the data.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot

from ot_beta import free_support_barycenter

generator = np.random.default_rng(0)
clouds = []
for petals, corner in zip((3, 3, 6, 0), [(-4, -4), (-4, 4), (4, -4), (4, 4)], strict=True):
    turn = np.linspace(0, 2 * np.pi, 270)
    outline = (1 + 0.4 * np.cos(petals * turn))[:, None] * np.c_[np.cos(turn), np.sin(turn)]
    clouds.append(np.r_[outline + corner, generator.uniform(-20, 20, (30, 2))])
weights, start = [ot.unif(300)] * 4, generator.normal(50, size=(270, 2))

figure, axes = plt.subplots(1, 3, figsize=(11, 3.9), layout="constrained")
for cloud, marker in zip(clouds, "o^sv", strict=True):
    axes[0].scatter(*cloud.T, s=6, marker=marker)
axes[0].set(title="The four clouds", aspect="equal", xlabel="x", ylabel="y")
solvers = {"POT": ot.lp.free_support_barycenter, "ot_beta": free_support_barycenter}
for ax, (name, solver) in zip(axes[1:], solvers.items(), strict=True):
    ax.scatter(*solver(clouds, weights, start).T, s=6, color="k")
    ax.set(
        title=f"The barycentre by {name}", xlim=(-5, 5), ylim=(-5, 5), aspect="equal", xlabel="x"
    )
plt.show()
