"""
Which model's samples are closest to the data?
==============================================

The reference is real digits, of which 5% are corrupt. Four models offer samples, and the perfect
one offers other real digits. A plain distance is mostly the samples' own spacing and the junk.
:func:`~ot_beta.compare` cleans the reference once and takes that spacing off. So the perfect model
is at 0 within its error, and each other one gets a p-value for being worse.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot
from sklearn.datasets import load_digits
from sklearn.utils import shuffle

from ot_beta import compare

generator = np.random.default_rng(0)
X, y = shuffle(*load_digits(return_X_y=True), random_state=0)
reference, perfect, others = np.split(X / 16, [500, 1000])
reference[:25] = generator.uniform(-1, 2, (25, 64))
models = {
    "Perfect": perfect,
    "Lacks 0 to 2": others[y[1000:] > 2][:500],
    "A fitted Gaussian": generator.multivariate_normal(others.mean(axis=0), np.cov(others.T), 500),
    "Repeats 50 images": generator.choice(others[:50], 500),
}
result = compare(reference, models, random_state=0)
print(result)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3), sharey=True, layout="constrained")
left.barh(result.names, [ot.solve_sample(reference, x).value for x in models.values()], color="0.6")
left.set_xlabel("exact transport")
right.errorbar(result.values, result.names, xerr=2 * result.standard_errors, fmt="o", capsize=4)
right.axvline(0, color="k", linestyle=":")
right.set_xlabel("compare, with two standard errors")
plt.show()
