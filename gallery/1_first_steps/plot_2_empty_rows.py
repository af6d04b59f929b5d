"""
What does an outlier look like in the plan?
===========================================

It is an empty row. Here, as in the paper, two sorted samples of a Gaussian are compared, and the
last five points of one lie at 70. Those rows are exactly zero, not merely small, while the rest of
the plan follows the diagonal.
"""

import matplotlib.pyplot as plt
import ot

from ot_beta import beta_ot
from ot_beta.datasets import make_toy_1d
from ot_beta.plot import plot_plan

clean, polluted, *_ = make_toy_1d(random_state=0)
plan = beta_ot([], [], ot.dist(polluted, clean), reg=2, outlier_cost=100)

figure, (whole, corner) = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
plot_plan(plan, ax=whole)
corner.bar(range(480, 500), plan[480:].sum(axis=1))
corner.plot(range(495, 500), plan[495:].sum(axis=1), "kx", clip_on=False)
corner.set(title="The last 20 rows", xlabel="point of a", ylabel="mass", xticks=range(480, 500, 5))
plt.show()
