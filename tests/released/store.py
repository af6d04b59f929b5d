"""Store objects with the answers that they give. Run it on a release, to pin that release.

``python store.py NAME`` makes the folder NAME. An earlier format's folder is never made again.
"""

import pickle
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

generator = np.random.default_rng(0)
X_A, X_B = generator.normal(size=(24, 3)), generator.normal(0.5, size=(20, 3))
X_B[-2:] += 30
M = ((X_A[:, None] - X_B) ** 2).sum(-1)
LABELS = np.arange(24) % 2


def answers(stored):
    """All that a user can read from a stored object, as arrays."""
    if hasattr(stored, "score_samples"):
        found = {"scores": stored.score_samples(X_B), "verdicts": stored.predict(X_B)}
    elif hasattr(stored, "pvalue"):
        names = "statistic pvalue null_distribution outliers_a outliers_b by_column column_pvalues"
        found = {name: getattr(stored, name) for name in names.split()}
    elif hasattr(stored, "ot_transport_"):
        found = answers(stored.ot_transport_)
    elif hasattr(stored, "transform"):
        found = {
            "moved": stored.transform(Xs=X_A + 0.1),
            "back": stored.inverse_transform(Xt=X_B),
            "labels": stored.transform_labels(LABELS),
            "coupling": stored.coupling_,
        }
    else:
        names = "value value_linear mass status plan marginal_a marginal_b outliers_a outliers_b"
        names += " converged rejected_a rejected_b scores_a scores_b"
        names += " reasons_a reasons_b doubt_a doubt_b"
        found = {name: getattr(stored, name) for name in names.split()}
        found |= {"u": stored.potential_a, "v": stored.potential_b}
        found |= {"sparse": stored.sparse_plan.toarray()}
        found |= {key: stored.log[key] for key in ("err", "niter", "method", "reg", "outlier_cost")}
    return {name: np.asarray(x) for name, x in found.items()}


def objects():
    import torch

    from ot_beta import drift_test, solve, solve_gromov_sample, solve_sample
    from ot_beta._backend import sizes
    from ot_beta.da import BetaTransport
    from ot_beta.outlier import BetaOTDetector
    from ot_beta.skada import BetaOTMappingAdapter

    for rule in ("score", "zero_mass"):
        yield f"detector_{rule}", BetaOTDetector(rule=rule, random_state=0).fit(X_A)
    yield "transport", BetaTransport().fit(Xs=X_A, Xt=X_B)
    domains = np.repeat([1, -1], [len(X_A), len(X_B)])
    yield "adapter", BetaOTMappingAdapter().fit(np.r_[X_A, X_B], sample_domain=domains)
    yield "detector_copies", BetaOTDetector(random_state=0).fit(np.r_[X_A, X_A[:8], X_B[:2]])
    yield "drift", drift_test(X_A, X_B, n_resamples=9, random_state=0)
    yield "gromov", solve_gromov_sample(X_A, X_B)
    for method in ("early_stop", "converged", "refit", "refit_exact"):
        yield f"matrix_{method}", solve(M, [2] * 24, method=method)
        yield f"points_{method}", solve_sample(X_A, X_B, method=method)
    yield "partial", solve(M, method="partial", contamination=0.1)
    yield "soft", solve(M, unbalanced=(1.0, 2.0))
    yield "soft_points", solve_sample(X_A, X_B, unbalanced="auto")
    yield "soft_transport", BetaTransport(unbalanced="auto").fit(Xs=X_A, Xt=X_B)
    yield "batch", solve(np.stack([M, 2 * M]))
    yield "torch", solve(torch.tensor(M, dtype=torch.float32))
    # Large problems are held in other ways, which these limits bring about in small ones.
    sizes.NUMPY = replace(sizes.NUMPY, single_tile=16)
    yield "tiled_points", solve_sample(X_A, X_B, metric="mahalanobis")
    sizes.NUMPY = replace(sizes.NUMPY, small_problem=16)
    yield "working_set", solve_sample(X_A, X_B, reg=0.01)


if __name__ == "__main__":
    folder = Path(__file__).parent / sys.argv[1]
    folder.mkdir()
    for name, stored in objects():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(stored))
        np.savez_compressed(folder / f"{name}.npz", **answers(stored))
