"""
=====================================
Outlier-robust OT with beta-potential
=====================================

Sinkhorn must send mass to every point, however far. An early stop of the beta-potential solver
(Nakamura, Bao and Sugiyama, 2022) sends none at a cost of ``outlier_cost`` or more.
"""

# License: MIT License

import matplotlib.pyplot as plt
import numpy as np
import ot
import ot.plot
from ot.beta import beta_ot

generator = np.random.RandomState(0)
xs, xt = generator.randn(40, 2), generator.randn(40, 2) + 5
xs[:3] = [[-20, 15], [20, -15], [-15, -20]]
a, M = ot.unif(40), ot.dist(xs, xt)
plans = {
    "Sinkhorn": ot.sinkhorn(a, a, M, 5.0),
    "beta-potential": beta_ot(a, a, M, 2.0, outlier_cost=300),
}

for ax, (name, plan) in zip(plt.subplots(1, 2, figsize=(9, 4))[1], plans.items(), strict=True):
    plt.sca(ax)
    ot.plot.plot2D_samples_mat(xs, xt, plan, thr=0.2, c="0.6")
    ax.plot(*xs.T, "o", label="source")
    ax.plot(*xt.T, "^", label="target")
    ax.set(title=f"{name}: cost {np.sum(plan * M):.0f}", xlabel="x", ylabel="y")
    ax.legend()
plt.show()
