"""
Can a model be adapted when the class shares shift?
===================================================

The target's digits are blurred. It has four times as many of the digits 0 to 4 as of the others,
and it has 9s, which the source lacks. Exact marginals then force source images onto other classes,
and a classifier that learns from them gains little. With ``unbalanced="auto"``, an image sends only
as much mass as the target has use for, and that mass is its weight in training. The accuracy is on
the classes that the source has.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

from ot_beta.da import BetaTransport

X, y = load_digits(return_X_y=True)
Xs, Xt, ys, yt = train_test_split(X / 16, y, test_size=0.5, random_state=0)
Xs, ys = Xs[ys != 9], ys[ys != 9]
drawn = (yt < 5) | (np.random.default_rng(0).random(len(yt)) < 0.25)
Xt, yt = gaussian_filter(Xt[drawn].reshape(-1, 8, 8), (0, 1, 1)).reshape(-1, 64), yt[drawn]


def accuracy(X, weights=None):
    model = LogisticRegression(max_iter=1000).fit(X, ys, sample_weight=weights)
    return model.score(Xt[yt != 9], yt[yt != 9])


figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
scores = {"No adaptation": accuracy(Xs)}
right.bar(range(10), np.bincount(yt) / len(yt), color="0.85", label="The target's shares")
for name, penalty in ("Exact marginals", None), ("Soft marginals", "auto"):
    transport = BetaTransport(max_contamination=0.2, unbalanced=penalty).fit(Xs=Xs, Xt=Xt)
    sent = transport.coupling_.sum(axis=1) / transport.coupling_.sum()
    scores[name] = accuracy(transport.transform(Xs=Xs), len(Xs) * sent)
    right.plot(np.bincount(ys, sent), "o", label=name)
left.bar_label(left.bar(scores.keys(), scores.values(), color=["0.6", "C0", "C1"]), fmt="{:.0%}")
left.set(ylabel="accuracy on the target", ylim=(0, 1))
right.set(xlabel="digit", ylabel="share of the mass sent", xticks=range(10))
right.legend()
plt.show()
