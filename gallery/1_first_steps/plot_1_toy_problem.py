"""
How far can ten points move a distance?
=======================================

This is the paper's toy problem: two Gaussian samples of 500 points, and ten more points scattered
far and wide. Sinkhorn must find a place for their mass, which adds over a half to its value.
:func:`ot_beta.beta_ot`, with no settings, leaves them out and returns the clean value.
"""

import matplotlib.pyplot as plt
import ot

from ot_beta import beta_ot
from ot_beta.datasets import make_toy_2d
from ot_beta.plot import plot_links

X_a, X_b, outliers, _ = make_toy_2d(random_state=0)
a, b, M = ot.unif(510), ot.unif(500), ot.dist(X_a, X_b)
plans = {"ot.sinkhorn": ot.sinkhorn(a, b, M, 10), "beta_ot": beta_ot(a, b, M)}

figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), sharex=True, sharey=True, layout="constrained")
figure.suptitle(f"Exact transport between the clean points: {ot.emd2([], [], M[~outliers]):.1f}")
for ax, (name, plan) in zip(axes, plans.items(), strict=True):
    plot_links(X_a, X_b, plan, ax=ax).set_title(f"{name}: {(plan * M).sum():.1f}")
plt.show()
