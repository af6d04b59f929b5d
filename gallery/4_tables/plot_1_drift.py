"""
Is it drift, or only junk? And in which column?
===============================================

Two batches of orders arrive, each with ten rows whose weight is in grams and not kilograms. In the
second, deliveries have also become slower. :func:`~ot_beta.drift_test` takes the tables as they
are, with their text and their gaps. It sets the junk aside and tests the other rows, and
``column_pvalues`` say which column has drifted.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from ot_beta import drift_test

generator = np.random.default_rng(1)


def orders(days):
    return pd.DataFrame(
        {
            "price": np.where(generator.random(200) < 0.1, np.nan, generator.normal(40, 10, 200)),
            "weight": generator.gamma(9, 0.2, 200),
            "days": generator.normal(days, 1, 200),
            "region": generator.choice(["north", "south", "west"], 200),
        }
    )


reference, batches = orders(4), {"Junk only": orders(4), "Junk and drift": orders(4.7)}
figure, axes = plt.subplots(1, 2, figsize=(10, 3), sharex=True, layout="constrained")
for ax, (name, batch) in zip(axes, batches.items(), strict=True):
    batch.loc[:9, "weight"] *= 1000
    result = drift_test(reference, batch, trusted="a", random_state=0, verbose=False)
    print(f"{name}: {result}")
    ax.plot(result.column_pvalues, result.columns, "o")
    ax.axvline(0.05, color="k", linestyle=":")
    ax.set(title=f"{name}: p = {result.pvalue:.3f}", xscale="log")
    ax.set_xlabel("adjusted p-value, and the 5% level")
plt.show()
