"""
Why did each point go?
======================

The automatic rule gives every outlier a :class:`~ot_beta.Reason`. Each panel has a clean sample in
grey, and a second one with one kind of junk, coloured by the reason that the rule found.
``max_contamination`` says that junk is expected. Without it, the rule would warn of all but the far
points, since a group that is near or compact may be real.
"""

import matplotlib.pyplot as plt
import numpy as np

from ot_beta import Reason, solve_sample

generator = np.random.default_rng(0)


def blob(size):
    return generator.normal(size=(size, 2))


def ring(size):
    turn = generator.uniform(0, 2 * np.pi, size)
    return generator.normal(3 * np.c_[np.cos(turn), np.sin(turn)], 0.05)


def coded(size, count):
    X = blob(size)
    X[:count, 1] = -99
    return X


samples = {
    "Far points": (blob(400), np.r_[blob(390), 8 * ring(10)]),
    "A code, on both sides": (coded(400, 16), coded(400, 40)),
    "Clutter": (ring(400), np.r_[ring(360), generator.uniform(-6, 6, (40, 2))]),
    "A near group": (ring(400), np.r_[ring(370), blob(30) / 10]),
}
figure, axes = plt.subplots(1, 4, figsize=(12, 3.2), layout="constrained")
for ax, (title, (X_a, X_b)) in zip(axes, samples.items(), strict=True):
    reasons = solve_sample(X_a, X_b, max_contamination=0.3).reasons_b
    ax.scatter(*X_a.T, s=30, color="0.85")
    for reason in map(Reason, np.unique(reasons)):
        ax.scatter(*X_b[reasons == reason].T, s=6, color=f"C{reason.value}", label=reason.name)
    ax.set_title(title, pad=24)
    ax.set(xlabel="x", ylabel="y")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
plt.show()
