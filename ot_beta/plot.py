"""Pictures of a plan and of its scores. Sides and outliers differ in shape as well as in colour."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array, issparse

from ._api.validate import as_numbers
from ._backend.conversion import to_host
from ._backend.transforms import detach
from ._engine.errors import needs_extra

with needs_extra("plot"):
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.colors import PowerNorm

__all__ = ["plot_links", "plot_plan", "plot_scores"]

# From Okabe and Ito's palette for the colour-blind.
_SIDE_COLOURS = "#0072B2", "#E69F00"
_OUTLIER_STYLE: dict[str, Any] = {"marker": "x", "color": "black", "s": 30, "zorder": 4}
_MOST_CELLS = 250  # Beyond this a side is pooled, or a thin plan would fall between the pixels.


def plot_plan(plan: Any, *, outliers_a: Any = None, outliers_b: Any = None, ax: Any = None) -> Axes:
    """Draw a plan as an image, with its marginals beside it and its outliers marked on them.

    Parameters
    ----------
    plan : array-like of shape (m, n), SciPy sparse array or BetaOTResult
        The plan. A large one is summed over blocks of rows and columns.
    outliers_a, outliers_b : array-like of bool, optional
        The points to mark: by default a result's outliers, or else the empty rows and columns.
    ax : matplotlib.axes.Axes, optional
        Where to draw, by default the current axes.

    Returns
    -------
    matplotlib.axes.Axes
        `ax`, whose insets hold the marginals.
    """
    entries, outliers = _read(plan, outliers_a, outliers_b)
    ax = ax or plt.gca()
    m, n = entries.shape
    bins = [np.linspace(-0.5, size - 0.5, min(size, _MOST_CELLS) + 1) for size in (m, n)]
    image = np.histogram2d(entries.row, entries.col, bins=bins, weights=entries.data)[0]
    extent = -0.5, n - 0.5, m - 0.5, -0.5
    shading = {"cmap": "Greys", "norm": PowerNorm(0.5, vmin=0), "interpolation": "nearest"}
    ax.imshow(image, extent=extent, aspect="auto", **shading)
    ax.set(xlabel="point of b", ylabel="point of a")

    right = ax.inset_axes((1.03, 0, 0.16, 1), sharey=ax)
    top = ax.inset_axes((0, 1.03, 1, 0.16), sharex=ax)
    for side, inset in enumerate((right, top)):
        mass, marked = entries.sum(axis=1 - side), np.flatnonzero(outliers[side])
        direction = "vertical" if side else "horizontal"
        edges = np.arange(len(mass) + 1) - 0.5
        inset.stairs(mass, edges, orientation=direction, fill=True, color=_SIDE_COLOURS[side])
        places = (marked, mass[marked]) if side else (mass[marked], marked)
        crosses = inset.scatter(*places, clip_on=False, **_OUTLIER_STYLE)
        inset.tick_params(labelsize="x-small", labelleft=bool(side), labelbottom=not side)
        inset.spines[["top", "right"]].set_visible(False)
    right.set_xlabel("mass")
    top.set_ylabel("mass")
    if any(x.any() for x in outliers):
        corner = {"loc": "lower left", "bbox_to_anchor": (1, 1.04), "borderpad": 0}
        ax.legend([crosses], ["outlier"], frameon=False, handletextpad=0, **corner)
    return ax


def plot_links(
    X_a: Any,
    X_b: Any,
    plan: Any,
    *,
    outliers_a: Any = None,
    outliers_b: Any = None,
    max_links: int = 2000,
    ax: Any = None,
) -> Axes:
    """Draw two clouds in the plane, the links between them, and their outliers.

    Parameters
    ----------
    X_a, X_b : array-like of shapes (m, 2) and (n, 2)
        The points.
    plan, outliers_a, outliers_b, ax
        As in :func:`plot_plan`.
    max_links : int, default 2000
        Of more links than this, an even sample by mass is drawn.

    Returns
    -------
    matplotlib.axes.Axes
        `ax`.
    """
    entries, outliers = _read(plan, outliers_a, outliers_b)
    clouds = [_on_host("X_a", X_a), _on_host("X_b", X_b)]
    for name, X, size in zip(("X_a", "X_b"), clouds, entries.shape, strict=True):
        if X.shape != (size, 2):
            raise ValueError(
                f"{name} must have shape ({size}, 2) to go with the plan, not {X.shape}. "
                f"Project points of more dimensions to the plane first."
            )
    ax = ax or plt.gca()
    links, masses = np.arange(entries.nnz), entries.data
    if len(links) > max_links:
        levels = (np.arange(max_links) + 0.5) / max_links * masses.sum()
        links, masses = np.unique(np.searchsorted(np.cumsum(masses), levels), return_counts=True)
    if len(links):
        ends = np.stack([X[k[links]] for X, k in zip(clouds, entries.coords, strict=True)], axis=1)
        opacity = 0.5 * masses / masses.max()
        ax.add_collection(LineCollection(list(ends), colors="0.4", linewidths=0.6, alpha=opacity))
    for X, colour, marker, name in zip(clouds, _SIDE_COLOURS, "o^", "ab", strict=True):
        ax.scatter(*X.T, s=14, color=colour, marker=marker, linewidths=0, label=name, zorder=3)
    strays = np.concatenate([X[mask] for X, mask in zip(clouds, outliers, strict=True)])
    if len(strays):
        ax.scatter(*strays.T, label="outlier", linewidths=1, **_OUTLIER_STYLE)
    ax.set(xlabel="first coordinate", ylabel="second coordinate")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handletextpad=0)
    return ax


def plot_scores(result: Any, ax: Any = None) -> Axes:
    """Draw each side's scores in rising order, and mark the points that were rejected.

    Parameters
    ----------
    result : BetaOTResult or dict
        The result of one problem, or the log of :func:`ot_beta.beta_ot`.
    ax : matplotlib.axes.Axes, optional
        Where to draw, by default the current axes.

    Returns
    -------
    matplotlib.axes.Axes
        `ax`. An infinite score is drawn level with the highest finite one.
    """
    log, ax = getattr(result, "log", result), ax or plt.gca()
    sides = [
        [_on_host(key, log[f"{key}_{name}"]) for key in ("scores", "outliers")] for name in "ab"
    ]
    if sides[0][0].ndim != 1:
        raise ValueError("plot_scores draws one problem, and this result is of a batch.")
    pooled, cut = np.concatenate([scores for scores, _ in sides]), []
    highest = pooled.max(where=np.isfinite(pooled), initial=0)
    for (scores, outliers), colour, marker, name in zip(
        sides, _SIDE_COLOURS, "o^", "ab", strict=True
    ):
        order = np.argsort(scores)
        places = np.c_[np.linspace(0, 100, len(scores)), np.minimum(scores[order], highest)]
        label = f"{name}: {float(log[f'rejected_{name}']):.1%} rejected"
        ax.scatter(*places.T, s=14, color=colour, marker=marker, linewidths=0, label=label)
        cut.append(places[outliers[order] > 0])
    if len(rejected := np.concatenate(cut)):
        ax.scatter(*rejected.T, label="outlier", linewidths=1, **_OUTLIER_STYLE)
    ax.set(xlabel="percentile within its side", ylabel="score")
    ax.legend(loc="upper left", frameon=False, handletextpad=0)
    return ax


def _on_host(name: str, x: Any) -> np.ndarray:
    return np.asarray(to_host(detach(as_numbers(name, x))))


def _read(plan: Any, *masks: Any) -> tuple[coo_array, list[np.ndarray]]:
    """The plan's entries, and each side's outliers."""
    known = [getattr(plan, name, None) for name in ("outliers_a", "outliers_b")]
    plan = getattr(plan, "sparse_plan", plan)
    plan = plan if issparse(plan) else _on_host("plan", plan)
    if plan.ndim != 2:
        raise ValueError(f"plan must have shape (m, n), not {plan.shape}. Draw one of a batch.")
    entries, outliers = coo_array(plan), []
    for side, (name, mask) in enumerate(zip(("outliers_a", "outliers_b"), masks, strict=True)):
        mask = known[side] if mask is None else mask
        mask = entries.sum(axis=1 - side) == 0 if mask is None else _on_host(name, mask) > 0
        if mask.shape != (plan.shape[side],):
            raise ValueError(f"{name} must be a mask of {plan.shape[side]}, not {mask.shape}.")
        outliers.append(mask)
    return entries, outliers
