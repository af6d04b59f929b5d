"""
Is it drift, or only junk?
==========================

Two batches arrive, each with ten junk rows among 200. In the second, the good rows have also moved
by half a standard deviation. :func:`~ot_beta.drift_test` sets the junk aside, and ranks the cost of
transport between the other rows among those of random splits of them.
"""

import matplotlib.pyplot as plt
import numpy as np

from ot_beta import drift_test

reference, batch = np.random.default_rng(1).normal(size=(2, 200, 5))
batch[:10] += 30

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), sharex=True, layout="constrained")
for ax, (name, shift) in zip(axes, {"Junk only": 0, "Junk and drift": 0.5}.items(), strict=True):
    result = drift_test(reference, batch + shift, random_state=0, verbose=False)
    ax.hist(result.null_distribution, 20, label="random splits")
    ax.axvline(result.statistic, color="k", linestyle="--", label="observed")
    title = f"{name}: p = {result.pvalue:.3f}, {result.outliers_b.sum()} rows set aside"
    ax.set(title=title, xlabel="cost of transport", ylabel="splits")
axes[0].legend()
plt.show()
