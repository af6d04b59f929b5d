"""
What do ``beta`` and ``reg`` change?
====================================

``beta`` sets the shape of the plan. Near 1 it is Sinkhorn's, and every pair carries some mass. At 2
it is that of quadratically regularized transport, with a sharp edge.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot

from ot_beta import beta_ot, beta_ot2, iteration_budget
from ot_beta.datasets import make_toy_2d

x = np.linspace(0, 1, 80)[:, None]
a, M = ot.unif(80), ot.dist(x, x)

figure, ax = plt.subplots(figsize=(7.5, 3.6), layout="constrained")
ax.plot(x, ot.sinkhorn(a, a, M, 0.02)[40], "k.", label="ot.sinkhorn")
for beta, reg, style in ((1.001, 0.02, "-"), (1.2, 0.08, "--"), (1.5, 0.7, "-."), (2, 30, ":")):
    plan = beta_ot(a, a, M, reg, beta, method="converged")
    ax.plot(x, plan[40], style, label=f"beta={beta}, reg={reg}")
ax.set(title="Where the middle point's mass goes", xlabel="position", ylabel="mass")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()

# %%
# In an early stop at a fixed ``outlier_cost``, the two together set the number of iterations. Too
# few give a poor value. Once there are some dozens, neither matters much. Each cell gives the
# error against exact transport on the clean points, and below it the count.

X_a, X_b, outliers, _ = make_toy_2d(150, 5, random_state=0)
M = ot.dist(X_a, X_b)
truth = ot.emd2([], [], M[~outliers])
betas, regs = (1.1, 1.2, 1.3, 1.4, 1.5), (1, 2, 4, 8, 14)

figure, ax = plt.subplots(figsize=(7.5, 4), layout="constrained")
errors = np.empty((5, 5))
for i, j in np.ndindex(5, 5):
    errors[i, j] = beta_ot2([], [], M, regs[j], betas[i], outlier_cost=400, warn=False) / truth - 1
    count = iteration_budget(*M.shape, regs[j], betas[i], 400)
    ax.text(j, i, f"{errors[i, j]:+.1%}\n{count}", ha="center", va="center")
image = ax.imshow(100 * abs(errors), cmap="Oranges", vmin=0, vmax=8, alpha=0.7, aspect="auto")
figure.colorbar(image, label="size of the error, %", extend="max")
ax.set_xticks(range(5), regs)
ax.set_yticks(range(5), betas)
ax.set(xlabel="reg", ylabel="beta")
plt.show()
