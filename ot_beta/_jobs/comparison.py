"""Which of several samples is closest to a reference?

In many dimensions the distance between two samples is mostly their own spacing. So all are cut to
one size and halved. The mean of the four distances between a half of the reference and a half of a
candidate, less the lesser of the two distances within a sample, is near 0 for equal laws. That is
the minibatch energy distance of Salimans et al. (2018), but for the lesser in place of the mean,
which would be blind to added noise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, Literal

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from .._api.inputs import point_inputs
from .._api.settings import check_choice, check_settings
from .._api.standard_error import influences
from .._api.validate import has_length, read_clouds
from .._backend import progress
from .._backend.conversion import convert, to_host, to_like
from .._backend.dispatch import Array, any_set, is_distributed, is_traced
from .._backend.ops import ignore_fp_errors, stacked_rows
from .._backend.pytrees import map_arrays
from .._backend.random import random_generator
from .._backend.transforms import detach
from .._engine import Inputs, detached, select_outliers
from .._engine.errors import warn
from .._engine.settings import Settings
from .._geometry.base import COLUMNS, ROWS
from .._geometry.metrics import MetricLike
from .pool import Pool

_FEWEST = 20  # With fewer points, the error is far from normal.


@dataclass(repr=False)
class Comparison:
    """The result of :func:`compare`. It prints as a ranked table.

    Attributes
    ----------
    names : list
        The candidates' names, or their places, in the order given.
    values, standard_errors : array of shape (k,)
        Each candidate's distance from the reference, without the samples' own spacing, and its
        standard error. A sample of the reference's law has a value near 0, which may be negative.
    pvalues : array of shape (k, k)
        ``pvalues[i, j]`` is small if candidate i is closer than j. It is one-sided, and is not
        adjusted for the number of pairs.
    outliers_reference : array of bool
        The points of the reference that were set aside.
    outliers : list of arrays of bool
        The same for each candidate.
    n_samples : int
        The size at which all were compared.
    """

    __module__ = "ot_beta"  # Pickles name the public class.

    names: list[Any]
    values: Array
    standard_errors: Array
    pvalues: Array
    outliers_reference: Array
    outliers: list[Array]
    n_samples: int

    def __repr__(self) -> str:
        values, errors, pvalues = map(to_host, (self.values, self.standard_errors, self.pvalues))
        order, width = np.argsort(values), max(9, *(len(str(x)) for x in self.names))
        lines = [
            f"Comparison of {self.n_samples} points each. Set aside from the reference: "
            f"{np.mean(to_host(self.outliers_reference)):.1%}",
            f"{'candidate':{width}}      value  std. error  p(first is closer)  set aside",
        ]
        for k in order:
            behind = "" if k == order[0] else f"{pvalues[order[0], k]:.2g}"
            lines.append(
                f"{self.names[k]!s:{width}} {values[k]:10.4g}  {errors[k]:10.2g}  {behind:>18}  "
                f"{np.mean(to_host(self.outliers[k])):9.1%}"
            )
        return "\n  ".join(lines)


def compare(
    reference: Any,
    candidates: Sequence[Any] | Mapping[Any, Any],
    metric: MetricLike = "sqeuclidean",
    *,
    trusted: Literal["candidates", "reference"] | None = "candidates",
    max_contamination: float | None = None,
    random_state: Any = None,
    verbose: bool = False,
) -> Comparison:
    """Rank samples by their distance from a reference, with error bars and a test of each pair.

    The reference is cleaned once, against all the candidates together. So a class that one
    candidate lacks stays in, and counts against it.

    Parameters
    ----------
    reference : array-like of shape (m, d)
        Independent points, in any form that :func:`solve_sample` takes, but for a batch.
    candidates : list of array-like, or a mapping from names to them
        Samples of any sizes, from 20 points on. All are cut at random to the size of the smallest.
    metric : str or callable, default "sqeuclidean"
        As in :func:`solve_sample`.
    trusted : {"candidates", "reference"} or None, default "candidates"
        What is not cleaned. By default a candidate's own garbage counts against it. With None,
        the outliers of both are set aside.
    max_contamination : float, optional
        The most that may be set aside of a sample. 0 cleans nothing.
    random_state : int or numpy.random.Generator, optional
        The seed of the cuts and the halves.
    verbose : bool, default False
        Show progress.

    Returns
    -------
    Comparison
        The values, their standard errors, the p-values and the outliers.

    Warns
    -----
    BetaOTWarning
        If a compact group goes from the reference, since every candidate lacks it.

    Examples
    --------
    >>> import numpy as np
    >>> import ot_beta
    >>> data, good, narrow = np.random.default_rng(0).normal(size=(3, 400, 8))
    >>> result = ot_beta.compare(data, {"good": good, "narrow": narrow / 2}, random_state=0)
    >>> bool(result.pvalues[0, 1] < 0.01)
    True
    """
    if trusted is not None:
        check_choice("trusted", trusted, ("candidates", "reference"))
    if has_length(max_contamination):
        raise ValueError("max_contamination must be one share here, which holds for each sample.")
    cleaning, generator = (
        check_settings(max_contamination=max_contamination),
        random_generator(random_state),
    )
    names, inputs, samples = _read(reference, candidates, metric)
    like, everyone = detach(inputs.a), np.cumsum([0, *(x.shape[0] for x in samples)])
    parts = [np.arange(*ends) for ends in pairwise(everyone)]
    _check_sizes(names, parts, "has")
    with ignore_fp_errors():
        fixed, samples = map_arrays(to_host, detached(inputs, samples))
        pool = Pool(fixed.standardized(cleaning), samples, like)
        outliers = _outliers(pool, parts, trusted, cleaning, generator)
        kept = [x[~gone] for x, gone in zip(parts, outliers, strict=True)]
        size = _check_sizes(names, kept, "keeps") // 2 * 2
        halves = [np.sort(generator.choice(x, (2, size // 2), replace=False)) for x in kept]
        values, errors, pvalues = _distances(pool, halves, verbose)
    masks = [to_like(x, like) for x in outliers]
    return Comparison(
        names, *(convert(x, like) for x in (values, errors, pvalues)), masks[0], masks[1:], size
    )  # type: ignore[call-arg]


def _read(reference: Any, candidates: Any, metric: Any) -> tuple[list[Any], Inputs, list[Array]]:
    """The names, the inputs between the reference and all the candidates, and every sample."""
    if not isinstance(candidates, Mapping | list | tuple) or not candidates:
        raise TypeError(
            "candidates must be a list of samples, or a mapping from names to samples, with at "
            "least one. Put a single sample in a list."
        )
    named = candidates if isinstance(candidates, Mapping) else dict(enumerate(candidates))
    clouds = {"reference": reference} | {f"candidates[{k!r}]": x for k, x in named.items()}
    samples = [to_host(x) if is_distributed(x) else x for x in read_clouds(clouds, metric)]
    if any(map(is_traced, samples)):
        raise ValueError("compare runs on the host, and so not under jit or vmap.")
    inputs = point_inputs(samples[0], stacked_rows(samples[1:]), None, None, metric, is_bare=True)
    return list(named), inputs, samples


def _check_sizes(names: Sequence[Any], parts: Sequence[np.ndarray], verb: str) -> int:
    size, k = min((len(x), k) for k, x in enumerate(parts))
    if size < _FEWEST:
        name = f"candidates[{names[k - 1]!r}]" if k else "reference"
        raise ValueError(
            f"{name} {verb} only {size} points. compare needs {_FEWEST} in each sample."
        )
    return size


def _outliers(
    pool: Pool, parts: Sequence[np.ndarray], trusted: str | None, cleaning: Settings, generator: Any
) -> list[np.ndarray]:
    """For the reference, and then for each candidate."""

    def judged(points: np.ndarray, against: np.ndarray, is_trusted: bool) -> np.ndarray:
        settings = cleaning._replace(trusted="b" if is_trusted else None)
        a, b = pool.uniform(points, against)
        return to_host(
            select_outliers(pool.between(points, against), a, b, settings).outliers[ROWS]
        )[0]

    (reference, *candidates), outliers = parts, [np.zeros(len(x), bool) for x in parts]
    if trusted != "reference":
        # Each candidate has an equal part, which is large enough to show a class that it alone has.
        count = min(
            *map(len, candidates), max(len(reference) // 2, len(reference) // len(candidates))
        )
        drawn = np.concatenate([generator.choice(x, count, replace=False) for x in candidates])
        outliers[0] = judged(reference, drawn, trusted == "candidates")
        if share := pool.compact_share(reference, outliers[0]):
            warn(
                f"A compact group of {share:.0%} of the reference was set aside, since every "
                f"candidate lacks it. If it is real, give max_contamination=0 or "
                f'trusted="reference", and it will count against them.'
            )
    if trusted != "candidates":
        outliers[1:] = [judged(x, reference[~outliers[0]], True) for x in candidates]
    return outliers


def _distances(pool: Pool, halves: Sequence[np.ndarray], verbose: bool) -> tuple[np.ndarray, ...]:
    """The values, the standard errors and the p-values. Each of `halves` has a row for a half."""
    settings, endings = Settings("converged"), []

    def solved(rows: np.ndarray, columns: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, and the influence on it of each row and of each column."""
        nonlocal settings
        solution = pool.solve(rows, columns, settings)
        endings.append(float(solution.ending[0, 0]))
        if settings.reg is None and any_set(solution.reg > 0) and any_set(solution.value > 0):
            settings = settings._replace(reg=solution.reg)  # One reg gives them all one bias.
        terms = map(influences, solution.problem.weights, solution.potentials)
        return float(solution.value[0, 0]), np.concatenate([to_host(x) for x in terms])

    reference, *candidates = halves
    spacing, spacing_terms = solved(*reference)
    values = np.zeros(len(candidates))
    shared, own = np.zeros((2, len(candidates), *reference.shape))
    for k, candidate in enumerate(progress.over_steps(candidates, "candidates", verbose)):
        for i, j in product(range(2), repeat=2):
            value, terms = solved(reference[i], candidate[j])
            values[k] += value / 4
            shared[k, i] += terms[ROWS] / 4
            own[k, j] += terms[COLUMNS] / 4
        value, terms = solved(*candidate)
        values[k] -= min(value, spacing)
        if value < spacing:
            own[k] -= terms
        else:
            shared[k] -= spacing_terms
    if rough := np.count_nonzero(endings):
        warn(f"{rough} of the solves did not converge, so the comparison is rough.")

    # In the difference of two candidates, the reference's terms are paired.
    shared, variances = shared.reshape(len(values), -1), np.sum(own**2, axis=(1, 2))
    spreads = np.sqrt(cdist(shared, shared, "sqeuclidean") + variances + variances[:, None])
    pvalues = np.nan_to_num(ndtr((values[:, None] - values) / spreads), nan=1.0)
    np.fill_diagonal(pvalues, 1.0)
    return values, np.sqrt(np.sum(shared**2, axis=1) + variances), pvalues
