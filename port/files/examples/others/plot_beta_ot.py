# -*- coding: utf-8 -*-
"""
=====================================
Outlier-robust OT with beta-potential
=====================================

Sinkhorn must send mass to every point, however far. With the beta-potential [BETA] in
place of the entropy, no pair that costs ``outlier_cost`` or more carries any mass.
By default that is five times the median cost.

[BETA] Nakamura, S., Bao, H., & Sugiyama, M. (2022). Robust computation of optimal
transport by beta-potential regularization. Asian Conference on Machine Learning.
"""

# Author: the ot_beta developers
#
# License: MIT License

import matplotlib.pyplot as plt
import numpy as np

import ot
import ot.plot
from ot.beta import beta_ot

rng = np.random.RandomState(0)
xs, xt = rng.randn(40, 2), rng.randn(40, 2) + 5
xs[:3] = [[-20, 15], [20, -15], [-15, -20]]
a, M = ot.unif(40), ot.dist(xs, xt)
plans = {
    "Sinkhorn": ot.sinkhorn(a, a, M, 5.0),
    "Beta-potential": beta_ot(a, a, M, 2.0),
}

figure, axes = plt.subplots(1, 2, figsize=(9, 4))
for ax, (name, plan) in zip(axes, plans.items()):
    plt.sca(ax)
    ot.plot.plot2D_samples_mat(xs, xt, plan, thr=0.2, c="0.6")
    ax.plot(*xs.T, "o", label="source")
    ax.plot(*xt.T, "^", label="target")
    ax.set(title=f"{name}: cost {np.sum(plan * M):.0f}")
    ax.legend()
plt.show()
