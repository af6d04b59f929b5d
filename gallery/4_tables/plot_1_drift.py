"""
Is it drift, or only junk? And in which column?
===============================================

Two batches of orders arrive, each with ten rows whose weight is in grams and not kilograms. In the
second, deliveries have also become slower. A ``ColumnTransformer``, fitted on the reference, puts
the columns on one scale. :func:`~ot_beta.drift_test` sets the junk aside and tests the other rows,
and ``column_pvalues`` say which column has drifted.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from ot_beta import drift_test

generator = np.random.default_rng(0)


def orders(days):
    return pd.DataFrame(
        {
            "price": generator.normal(40, 10, 200),
            "weight": generator.gamma(9, 0.2, 200),
            "days": generator.normal(days, 1, 200),
            "region": generator.choice(["north", "south", "west"], 200),
        }
    )


reference, batches = orders(4), {"Junk only": orders(4), "Junk and drift": orders(4.7)}
columns = make_column_transformer(
    (StandardScaler(), ["price", "weight", "days"]),
    (OneHotEncoder(sparse_output=False), ["region"]),
    verbose_feature_names_out=False,
).fit(reference)

figure, axes = plt.subplots(2, 2, figsize=(10, 6), sharex="col", layout="constrained")
for (left, right), (name, batch) in zip(axes, batches.items(), strict=True):
    batch.loc[:9, "weight"] *= 1000
    tables = columns.transform(reference), columns.transform(batch)
    result = drift_test(*tables, trusted="a", random_state=0, verbose=False)
    left.hist(result.null_distribution, 20, label="random splits")
    left.axvline(result.statistic, color="k", linestyle="--", label="observed")
    title = f"{name}: p = {result.pvalue:.3f}, {result.outliers_b.sum()} rows set aside"
    left.set(title=title, ylabel="splits")
    right.barh(columns.get_feature_names_out(), result.column_pvalues, log=True)
    right.axvline(0.05, color="k", linestyle=":")
left.set_xlabel("cost of transport")
left.legend()
right.set_xlabel("adjusted p-value, and the 5% level")
plt.show()
