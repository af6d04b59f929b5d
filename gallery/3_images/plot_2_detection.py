"""
Which images do not belong?
===========================

The clean set has every digit but 8, and the new batch has them all. An 8 is not far from a 3 or a
9, so this is a hard case. :class:`~ot_beta.outlier.BetaOTDetector` scores the batch jointly: the
eights all want the same few clean images, and that gives most of them away. On this small
set the plain nearest neighbour does better still. See :doc:`/results` for larger comparisons.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score, roc_curve
from sklearn.model_selection import train_test_split
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors

from ot_beta.outlier import BetaOTDetector

clean, batch, clean_labels, labels = train_test_split(
    *load_digits(return_X_y=True), test_size=0.5, random_state=0
)
clean, is_new = clean[clean_labels != 8], labels == 8
detector = BetaOTDetector(false_alarm_rate=0.05, random_state=0).fit(clean)
scores = {
    "BetaOTDetector": -detector.score_samples(batch),
    "nearest neighbour": NearestNeighbors().fit(clean).kneighbors(batch)[0][:, 0],
    "local outlier factor": -LocalOutlierFactor(novelty=True).fit(clean).score_samples(batch),
    "isolation forest": -IsolationForest(random_state=0).fit(clean).score_samples(batch),
}
flagged = detector.predict(batch) == -1

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
oddest = batch[np.argsort(-scores["BetaOTDetector"])[:48]].reshape(6, 8, 8, 8)
left.imshow(np.block([[np.pad(image, 1) for image in row] for row in oddest]), cmap="Greys")
left.set_title(
    f"Flagged: {flagged[is_new].mean():.0%} of the eights, {flagged[~is_new].mean():.0%} of the "
    f"rest.\nThe 48 oddest:"
)
left.axis("off")
for (name, score), style in zip(scores.items(), ("-", "--", "-.", ":"), strict=True):
    label = f"{name} ({roc_auc_score(is_new, score):.3f})"
    right.plot(*roc_curve(is_new, score)[:2], style, label=label)
right.set(xlabel="share of good images flagged", ylabel="share of eights flagged")
right.legend(title="AUROC", loc="lower right")
plt.show()
