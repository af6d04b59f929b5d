"""
How far apart are two corpora, without the off-topic texts?
===========================================================

Both corpora are descriptions of SciPy's statistical functions, and the second has gained some of
Matplotlib's drawing methods. The embedding is TF-IDF and an SVD, which needs no download. Any
sentence encoder can take its place. An off-topic text is not much farther from the first corpus
than a good one is, so the rule goes by how many such texts there are. It gets the distance about
right, and errs on many single texts. This is near the limit of what it sees: with 20 or 300
components in place of 100, it misses the group and does not warn.
"""

import inspect

import matplotlib.pyplot as plt
import numpy as np
import ot
import scipy.stats
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline

from ot_beta import solve_sample
from ot_beta.plot import plot_scores


def paragraphs(home):
    """The distinct paragraphs of prose in the docstrings of a module or a class."""
    docstrings = (inspect.getdoc(x) or "" for _, x in inspect.getmembers(home, inspect.isroutine))
    found = {x for text in docstrings for x in text.split("\n\n") if ">>>" not in x}
    return np.random.default_rng(0).permutation(sorted(x for x in found if len(x.split()) > 25))


on_topic, off_topic = paragraphs(scipy.stats)[:800], paragraphs(plt.Axes)[:70]
encoder = make_pipeline(
    TfidfVectorizer(sublinear_tf=True, stop_words="english"), TruncatedSVD(100, random_state=0)
)
X_a, X_b = np.split(encoder.fit_transform([*on_topic, *off_topic]), [400])
stray = np.arange(len(X_b)) >= 400

result = solve_sample(X_a, X_b, metric="cosine", trusted="a")

M = ot.dist(X_a, X_b, "cosine")
values = {
    "exact,\non-topic texts": ot.emd2([], [], M[:, ~stray].copy()),
    "exact,\nall texts": ot.emd2([], [], M),
    "solve_sample,\nall texts": result.value,
}
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plot_scores(result, left).set_title(
    f"Rejected: {result.outliers_b[stray].sum()} of the 70 off-topic texts, "
    f"and {result.outliers_b[~stray].sum()} others"
)
right.bar_label(right.bar(list(values), list(values.values())), fmt="%.3f")
right.set(ylabel="cost of transport, in cosine distance")
plt.show()
