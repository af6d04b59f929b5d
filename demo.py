"""Compare two samples of scikit-learn's digits, before and after some images are corrupted."""

import numpy as np
import ot
from sklearn.datasets import load_digits

import ot_beta

generator = np.random.default_rng(0)
digits = generator.permutation(load_digits().data) / 16
reference, clean = digits[:400], digits[400:800]
corrupted = np.sort(generator.choice(400, 20, replace=False))
polluted = clean.copy()
polluted[corrupted] = generator.integers(0, 2, (20, 64))  # Black and white noise.

uniform = ot.unif(400)
solvers = {
    "exact OT": lambda X: ot.emd2(uniform, uniform, ot.dist(reference, X)),
    "ot.sinkhorn": lambda X: ot.sinkhorn2(
        uniform, uniform, ot.dist(reference, X), 0.2, stopThr=1e-5
    ),
    "ot_beta": lambda X: ot_beta.solve_sample(reference, X).value,
}
print(f"{'':12}{'clean':>8}{'polluted':>10}{'change':>8}")
for name, distance in solvers.items():
    before, after = distance(clean), distance(polluted)
    print(f"{name:12}{before:8.2f}{after:10.2f}{after / before - 1:+8.0%}")

rejected = np.flatnonzero(ot_beta.solve_sample(reference, polluted).outliers_b)
print("corrupted:", *corrupted)
print("rejected: ", *rejected)
