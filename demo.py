"""Compare two samples of digits, before and after one gets a class that the other lacks."""

import numpy as np
import ot
from sklearn.datasets import load_digits

import ot_beta

images, labels = load_digits(return_X_y=True)
known = np.random.default_rng(0).permutation(images[labels != 4]) / 16
reference, clean, fours = known[:800], known[800:1600], images[labels == 4][:120] / 16
polluted = np.concatenate([clean, fours])

# The reference is known to be clean, and trusted="a" says so.
solvers = {
    "exact OT": lambda X: ot.emd2([], [], ot.dist(reference, X)),
    "ot.sinkhorn": lambda X: ot.solve_sample(reference, X, reg=0.2, tol=1e-4).value_linear,
    "ot_beta": lambda X: ot_beta.solve_sample(reference, X, trusted="a").value,
}
print(f"{'':12}{'clean':>8}{'with fours':>12}{'change':>8}")
for name, distance in solvers.items():
    before, after = distance(clean), distance(polluted)
    print(f"{name:12}{before:8.2f}{after:12.2f}{after / before - 1:+8.0%}")

rejected = ot_beta.solve_sample(reference, polluted, trusted="a").outliers_b
print(f"Rejected: {rejected[800:].sum()} of 120 fours, and {rejected[:800].sum()} of 800 others.")
