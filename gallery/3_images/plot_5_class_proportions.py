"""
What are the class proportions of a mixture with junk in it?
============================================================

The source is labelled digits. The target has them in other shares, and a tenth of it is noise. With
an exact target and a soft source, each class sends as much mass as the target has use for, which
estimates its share. POT's semi-relaxed solver does the same, but must give the junk a class too.

Choose the source's penalty far below the least cost to another class, about 3 here. A larger
one pulls the estimate towards the source's own shares. That is why plain ``"auto"``, which is made
for adaptation, does worse.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from ot_beta import solve_sample

generator = np.random.default_rng(0)
X, y = load_digits(return_X_y=True)
Xs, Xt, ys, yt = train_test_split(X / 16, y, test_size=0.5, random_state=0)
drawn = generator.random(len(yt)) < np.linspace(1, 0.1, 10)[yt]
truth = np.bincount(yt[drawn]) / drawn.sum()
Xt = np.r_[Xt[drawn], generator.random((drawn.sum() // 9, 64))]

sent = {
    f"unbalanced={penalty!r}": solve_sample(Xs, Xt, unbalanced=penalty, trusted="a").marginal_a
    for penalty in ((0.1, np.inf), "auto")
}
a, b, M = ot.unif(len(Xs)), ot.unif(len(Xt)), ot.dist(Xs, Xt)
sent["POT, semi-relaxed"] = ot.sinkhorn_unbalanced(a, b, M, 0.05, (0.1, np.inf)).sum(axis=1)

figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
ax.bar(range(10), truth, color="0.85", label="The true shares")
for (name, mass), marker in zip(sent.items(), "o+x", strict=True):
    shares = np.bincount(ys, mass) / mass.sum()
    ax.plot(shares, marker, label=f"{name}: L1 error {np.abs(shares - truth).sum():.2f}")
ax.set(xlabel="digit", ylabel="share", xticks=range(10))
ax.legend()
plt.show()
