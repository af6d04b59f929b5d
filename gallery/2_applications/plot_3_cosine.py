"""
Which of these features came from elsewhere?
============================================

Embeddings are compared by direction, so use ``metric="cosine"``. Here the features are the pixels
of digits in ink of very uneven strength, and the batch also has 30 patches of a photograph. In the
default metric, a faint or a heavy digit looks odder than a patch. In the cosine metric, the patches
stand apart.

Most patches are nearly even in brightness, and so point in one direction. Without a clean set they
would be one another's neighbours, and would pass for a small class of their own. That is why the
detector is fitted on clean digits here, and ``fit_predict`` is not used.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits, load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d

from ot_beta.outlier import BetaOTDetector

generator = np.random.default_rng(0)
digits = generator.permutation(load_digits().data) / 16
digits *= generator.lognormal(sigma=0.6, size=(len(digits), 1))
photo = load_sample_image("china.jpg").mean(axis=2)[::4, ::4] / 255
patches = extract_patches_2d(photo, (8, 8), max_patches=30, random_state=0).reshape(30, 64)
clean, batch, stray = digits[900:], np.concatenate([digits[:900], patches]), np.arange(930) >= 900

figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for ax, metric in zip(axes, ("sqeuclidean", "cosine"), strict=True):
    detector = BetaOTDetector(metric=metric, false_alarm_rate=0.01, random_state=0).fit(clean)
    scores = detector.score_samples(batch)
    bins, flagged = np.histogram_bin_edges(scores, 40), scores < 0
    ax.hist(scores[~stray], bins, label="digits")
    ax.hist(scores[stray], bins, hatch="///", label="patches")
    ax.axvline(0, color="k", linestyle=":", label="threshold")
    found = f"{flagged[stray].sum()} of 30 patches and {flagged[~stray].sum()} digits flagged"
    ax.set(title=f"{metric}\n{found}", xlabel="score (negative is an outlier)", ylabel="images")
axes[1].legend(loc="upper left")
plt.show()
