"""
What label does an unseen class get?
====================================

The labelled source has no 6, and the target has every digit. POT's transport must give each 6 some
label. With ``trusted="a"``, :class:`~ot_beta.da.BetaTransport` gives most of them none. That works
because a 6 is unlike the other digits. A class that lies among the others, as 9 does, can be
kept whole, and :doc:`the detector <plot_2_detection>` is then the better tool.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from ot_beta.da import BetaTransport

Xs, Xt, ys, yt = train_test_split(*load_digits(return_X_y=True), test_size=0.5, random_state=0)
Xs, ys = Xs[ys != 6], ys[ys != 6]

figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
for ax, transport in zip(axes, (ot.da.EMDTransport(), BetaTransport(trusted="a")), strict=True):
    shares = transport.fit(Xs=Xs, Xt=Xt).transform_labels(ys)
    given = np.where(shares.any(axis=1), np.unique(ys)[shares.argmax(axis=1)], 10)
    image = ax.imshow(np.histogram2d(yt, given, (range(11), range(12)))[0], cmap="Greys", vmax=100)
    ax.set_xticks(range(11), [*range(10), "none"])
    ax.set(title=type(transport).__name__, xlabel="label given", ylabel="digit", yticks=range(10))
figure.colorbar(image, label="images")
plt.show()
