"""
Which of these features came from elsewhere?
============================================

Embeddings are compared by direction, so use ``metric="cosine"``. Here the features are the pixels
of digits in ink of very uneven strength, and among them are 30 patches cut from a photograph. In
the default metric a faint or a heavy digit looks odder than a patch. In the cosine metric the
patches all score low, and over half are flagged. There is no clean set, so ``fit_predict`` is used.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits, load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d

from ot_beta.outlier import BetaOTDetector

generator = np.random.default_rng(0)
digits = load_digits().data[:900] / 16 * generator.lognormal(sigma=0.6, size=(900, 1))
photo = load_sample_image("china.jpg").mean(axis=2)[::4, ::4] / 255
patches = extract_patches_2d(photo, (8, 8), max_patches=30, random_state=0).reshape(30, 64)
features, stray = np.concatenate([digits, patches]), np.arange(930) >= 900

figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for ax, metric in zip(axes, ("sqeuclidean", "cosine"), strict=True):
    detector = BetaOTDetector(metric=metric, false_alarm_rate=0.01, random_state=0)
    flagged, scores = detector.fit_predict(features) == -1, detector.fit_scores_
    bins = np.histogram_bin_edges(scores, 40)
    ax.hist(scores[~stray], bins, label="digits")
    ax.hist(scores[stray], bins, hatch="///", label="patches")
    ax.axvline(0, color="k", linestyle=":", label="threshold")
    found = f"{flagged[stray].sum()} of 30 patches and {flagged[~stray].sum()} digits flagged"
    ax.set(title=f"{metric}\n{found}", xlabel="score (negative is an outlier)", ylabel="images")
axes[1].legend(loc="upper left")
plt.show()
