"""
How are near outliers found?
============================

The first sample has every digit but 4, and the second has them all. No 4 is far from the other
digits, but their scores form a second mode that the first sample lacks. The automatic rule rejects
as much weight as that mode has. :func:`~ot_beta.plot.plot_scores` shows where it cut.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from ot_beta import solve_sample
from ot_beta.plot import plot_scores

X_a, X_b, labels_a, labels_b = train_test_split(
    *load_digits(return_X_y=True), test_size=0.5, random_state=0
)
result = solve_sample(X_a[labels_a != 4], X_b)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plot_scores(result, left)
shares = [result.outliers_b[labels_b == digit].mean() for digit in range(10)]
right.bar(range(10), 100 * np.array(shares))
right.set(xlabel="digit in the second sample", ylabel="rejected, %", xticks=range(10))
plt.show()
