"""
How do I leave out a new cell type that lies among the others?
==============================================================

A reference has five simulated cell types. In a new sample, a twelfth of the cells are of a sixth
type, which lies next to one of them. Those cells are hardly farther from the reference than any
cell is from its neighbours, so the automatic rule keeps them, and they take mass. The
detector finds most of them, since they crowd round the same few reference cells. What it flags gets
a weight of 0, and is then absent from the solve. The price is a twentieth of the other cells.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.decomposition import PCA

from ot_beta import solve_sample
from ot_beta.outlier import BetaOTDetector

generator = np.random.default_rng(0)
types = 3 * generator.normal(size=(5, 6))
towards_another = (types[1] - types[0]) / np.linalg.norm(types[1] - types[0])
types = np.r_[types, [types[0] + 4 * towards_another]]
reference = generator.normal(types[generator.integers(5, size=1000)])
kinds = np.r_[generator.integers(5, size=920), np.full(80, 5)]
is_new = kinds == 5
sample = generator.normal(types[kinds], np.where(is_new, 0.5, 1)[:, None])

detector = BetaOTDetector(false_alarm_rate=0.05, random_state=0).fit(reference)
is_good = detector.predict(sample) == 1
results = {
    "The rule alone": solve_sample(reference, sample, trusted="a"),
    "Flags as weights": solve_sample(reference, sample, b=is_good / is_good.sum(), trusted="a"),
}

view = PCA(2).fit(reference).transform(sample)
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (name, result) in zip(axes, results.items(), strict=True):
    is_out = result.marginal_b == 0
    ax.scatter(*view[~is_out & ~is_new].T, s=6, color="0.7", label="known type")
    ax.scatter(*view[~is_out & is_new].T, s=12, label="new type, with mass")
    ax.scatter(*view[is_out].T, s=18, marker="x", label="left out")
    counts = f"{is_out[is_new].sum()} of 80 new cells out, and {is_out[~is_new].sum()} others"
    ax.set(title=f"{name}:\n{counts}", xlabel="first component")
axes[0].set_ylabel("second component")
axes[1].legend()
plt.show()
