"""
Must a stray colour be transferred too?
=======================================

A photograph takes on the colours of another that has a bright sticker on it. POT's exact transport
has to put the sticker's colour somewhere. :class:`~ot_beta.da.BetaTransport` rejects it.

The sticker is no farther from the photograph's colours than black is from white, so the automatic
rule leaves it alone. Colours have a known scale, however, and ``outlier_cost`` says what is far.

The photographs ship with scikit-learn, under CC BY 2.0: they are from the Flickr accounts of
danielbuechele and vultilion.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot
from sklearn.datasets import load_sample_image

from ot_beta.da import BetaTransport

photo, palette = (load_sample_image(x)[::3, ::3] / 255 for x in ("china.jpg", "flower.jpg"))
palette[5:50, 5:55] = 1, 0, 1

generator = np.random.default_rng(0)
Xs, Xt = (generator.choice(image.reshape(-1, 3), 600) for image in (photo, palette))
pictures = {"Photograph": photo, "Colours to take": palette}
for transport in (ot.da.EMDTransport(), BetaTransport(outlier_cost=0.5, trusted="a")):
    moved = transport.fit(Xs=Xs, Xt=Xt).transform(Xs=photo.reshape(-1, 3))
    pictures[type(transport).__name__] = moved.reshape(photo.shape).clip(0, 1)

figure, axes = plt.subplots(2, 2, figsize=(8, 5.8), layout="constrained")
for ax, (title, picture) in zip(axes.flat, pictures.items(), strict=True):
    ax.imshow(picture)
    ax.set_title(title)
    ax.axis("off")
plt.show()
