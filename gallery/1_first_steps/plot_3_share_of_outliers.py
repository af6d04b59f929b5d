"""
How much pollution can a distance take?
=======================================

A growing share of one sample of digits is replaced by noise. Exact and entropic transport climb
with it. Partial transport, though told the true share, and unbalanced transport also shed the
costliest clean mass, and so fall short. The refit is told nothing and stays near the clean value.
It rises a little because fewer clean images are left.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot
from ot.partial import partial_wasserstein
from sklearn.datasets import load_digits

from ot_beta import beta_ot2

generator = np.random.default_rng(0)
digits = generator.permutation(load_digits().data) / 16
reference, other, noise = digits[:400], digits[400:800], generator.integers(0, 2, (400, 64))
a = ot.unif(400)


def per_unit_mass(plan, M):
    return (plan * M).sum() / plan.sum()


distances = {
    "ot_beta": lambda M, share: beta_ot2(a, a, M, warn=False),
    "exact": lambda M, share: ot.emd2(a, a, M),
    "entropic": lambda M, share: ot.sinkhorn2(a, a, M, 0.3, stopThr=1e-5),
    "partial": lambda M, share: per_unit_mass(partial_wasserstein(a, a, M, 0.9999 - share), M),
    "unbalanced": lambda M, share: per_unit_mass(ot.sinkhorn_unbalanced(a, a, M, 0.2, 2), M),
}
counts = np.arange(0, 121, 20)
matrices = [ot.dist(reference, np.concatenate([noise[:k], other[k:]])) for k in counts]

figure, ax = plt.subplots(figsize=(7.5, 4), layout="constrained")
for (name, distance), marker in zip(distances.items(), "os^vD", strict=True):
    values = [distance(M, k / 400) for M, k in zip(matrices, counts, strict=True)]
    ax.plot(counts / 4, values, marker=marker, label=name)
ax.axhline(ot.emd2(a, a, matrices[0]), color="k", linestyle=":", label="exact, no noise")
ax.set(xlabel="noise images, %", ylabel="distance")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()
