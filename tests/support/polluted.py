"""Generated pairs of samples whose outliers are known.

The automatic rule was tuned on all these kinds, at the seeds under 10.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
from sklearn.datasets import load_digits, load_sample_image, make_moons, make_swiss_roll
from sklearn.feature_extraction.image import extract_patches_2d

Generator: TypeAlias = np.random.Generator
Kind: TypeAlias = Callable[[Generator, int], tuple[np.ndarray, np.ndarray | None]]
"""Gives so many good rows, and as many of near junk. None stands for clutter round the rows."""


class Case(NamedTuple):
    group: str
    name: str
    clean_a: np.ndarray
    clean_b: np.ndarray
    junk_a: np.ndarray
    junk_b: np.ndarray


def _seed(generator: Generator) -> int:
    return int(generator.integers(2**31))


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def swiss_roll(generator: Generator, n: int) -> tuple[np.ndarray, None]:
    return make_swiss_roll(n, noise=0.1, random_state=_seed(generator))[0], None


def moons(generator: Generator, n: int) -> tuple[np.ndarray, None]:
    return make_moons(n, noise=0.03, random_state=_seed(generator))[0], None


def table_scan(generator: Generator, n: int) -> tuple[np.ndarray, None]:
    """A top and four legs."""
    points, on_leg = generator.uniform(-1, 1, (n, 3)), generator.random(n) < 0.3
    points[~on_leg, 2] = 1
    points[on_leg, :2] = 0.9 * np.sign(points[on_leg, :2])
    return generator.normal(points * [1.5, 1, 0.7], 0.01), None


def range_scan(generator: Generator, n: int) -> tuple[np.ndarray, None]:
    """A bumpy ball, whose points thin out towards its rim as a camera's do."""
    radius, turn = np.sqrt(generator.random(n)), generator.uniform(0, 2 * np.pi, n)
    ball = np.c_[radius * np.cos(turn), radius * np.sin(turn), np.sqrt(1 - radius**2)]
    return ball * (1 + 0.15 * np.sin(4 * ball[:, :1]) * np.cos(3 * ball[:, 1:2])), None


def cytometry(generator: Generator, n: int) -> tuple[np.ndarray, None]:
    """Populations of unlike sizes and widths in six channels."""
    centres, widths = generator.uniform(0, 5, (5, 6)), generator.uniform(0.12, 0.3, (5, 6))
    kinds = generator.choice(5, n, p=[0.4, 0.25, 0.2, 0.1, 0.05])
    return generator.normal(centres[kinds], widths[kinds]), None


def tissue(generator: Generator, n: int) -> tuple[np.ndarray, None]:
    """Cells in the walls of a few glands."""
    centres, turn = generator.uniform(0, 10, (5, 2)), generator.uniform(0, 2 * np.pi, n)
    walls = generator.normal(1, 0.1, (n, 1)) * np.c_[np.cos(turn), np.sin(turn)]
    return generator.choice(centres, n) + walls, None


def word_counts(generator: Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    topics = generator.dirichlet(np.full(200, 0.05), 9)
    good = generator.multinomial(150, topics[generator.integers(8, size=n)])
    return good.astype(float), generator.multinomial(150, topics[8], n).astype(float)


def embeddings(generator: Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors round 40 topics of unlike widths. The junk is round 200 others."""
    topics, widths = _unit(generator.normal(size=(240, 128))), generator.uniform(0.3, 1, (240, 1))
    good, junk = (
        _unit(topics[k] + widths[k] * _unit(generator.normal(size=(n, 128))))
        for k in (generator.integers(40, size=n), generator.integers(40, 240, n))
    )
    return good, junk


def factors(generator: Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The junk has the same columns, each shuffled."""
    rows = generator.normal(generator.normal(size=(n, 10)) @ generator.normal(size=(10, 60)), 0.5)
    return rows, generator.permuted(rows, axis=0)


def transposed_digits(generator: Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    rows = generator.permutation(load_digits().data)[:n]
    return rows, generator.permutation(rows).reshape(-1, 8, 8).mT.reshape(-1, 64)


def single_cells(generator: Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Log counts of five types of cell. The junk is droplets of ambient material."""
    types = generator.dirichlet(np.full(150, 0.3), 5)
    rates = types[generator.integers(5, size=n)], np.tile(types.mean(axis=0), (n, 1))
    counts = (generator.poisson(x * generator.lognormal(6.5, 0.3, (n, 1))) for x in rates)
    good, junk = (np.log1p(700 * x / x.sum(axis=1, keepdims=True)) for x in counts)
    return good, junk


def waveforms(generator: Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy sines. The junk has dropped out halfway."""
    phase, rate = generator.uniform([0, 1], [2 * np.pi, 3], (2, n, 2)).T[:, :, :, None]
    waves = generator.normal(np.sin(phase + rate * np.linspace(0, 6, 50)), 0.2)
    return waves[:, 0], waves[:, 1] * (np.arange(50) < 25)


def patches(generator: Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    photo = load_sample_image("china.jpg").mean(axis=2) / 255
    rows = extract_patches_2d(photo, (6, 6), max_patches=n, random_state=_seed(generator))
    return rows.reshape(n, 36), generator.permuted(rows.reshape(n, 36), axis=0)


def compositions(generator: Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    return generator.dirichlet(np.full(30, 4), n), generator.dirichlet(np.full(30, 0.5), n)


def colours(generator: Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """A dense sky and sparse land. The junk is a magenta sticker."""
    pixels = generator.choice(load_sample_image("china.jpg").reshape(-1, 3), n) / 255
    return pixels, generator.normal([0.95, 0.05, 0.95], 0.02, (n, 3))


def gaussian(generator: Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The junk is a shell round it."""
    return generator.normal(size=(n, 4)), 7 * _unit(generator.normal(size=(n, 4)))


FIRST_KINDS = swiss_roll, table_scan, cytometry, word_counts, embeddings, factors, colours, gaussian
SECOND_KINDS = (
    moons,
    range_scan,
    tissue,
    transposed_digits,
    single_cells,
    waveforms,
    patches,
    compositions,
)


def mixture(generator: Generator, n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Two samples of modes with unlike weights and widths, of which the rarest has 4% or more."""
    count = generator.integers(2, 6)
    shares = 0.04 + (1 - 0.04 * count) * generator.dirichlet(np.full(count, 0.5))
    centres = generator.normal(0, generator.choice([5, 15, 50]), (count, d))
    widths = np.exp(generator.uniform(-1, 1, (count, 1)))
    X, Y = (
        generator.normal(centres[k], widths[k]) for k in generator.choice(count, (2, n), p=shares)
    )
    return X, Y


def cases(kinds: tuple[Kind, ...], seed: int, n: int = 500) -> Iterator[Case]:
    for d in (1, 2, 3, 10) if kinds is FIRST_KINDS else ():
        generator = np.random.default_rng([seed, 100 + d])
        X, none = generator.normal(size=(n, d)), np.empty((0, d))
        yield Case("clean", f"bell and box, {d}-D", X, 3 * generator.random((n, d)), none, none)
        yield Case("clean", f"bell and ramp, {d}-D", X, generator.gamma(2, 1, (n, d)), none, none)
    for d, width in product((5, 8, 15), (1.1, 1.25, 1.5)) if kinds is FIRST_KINDS else ():
        X, Y = np.random.default_rng([seed, d, int(100 * width)]).normal(size=(2, n, d))
        yield Case("clean", f"{width} times as wide, {d}-D", X, width * Y + 0.3, X[:0], X[:0])
    for d, draw in product((1, 2, 5, 20), range(4)) if kinds is FIRST_KINDS else ():
        X, Y = mixture(np.random.default_rng([seed, 200 + d, draw]), n, d)
        yield Case("shared modes", f"mixture {draw}, {d}-D", X, Y, X[:0], X[:0])
    for number, kind in enumerate(kinds):
        generator = np.random.default_rng([seed, number])
        rows, junk = kind(generator, 2 * n)
        (X, Y), centre, none = np.split(rows, 2), rows.mean(axis=0), rows[:0]
        moved = centre + 1.15 * (Y - centre) + 0.25 * rows.std(axis=0)
        far = centre + 15 * rows.std() * generator.normal(size=(n // 10, rows.shape[1]))
        found = [
            ("clean", "one law", X, Y, none, none),
            ("clean", "moved", X, moved, none, none),
            ("clean", "a third of the size", X, moved[: n // 3], none, none),
            ("gross", "10%", X, Y, none, far),
        ]
        if junk is None:
            half = np.ptp(rows, axis=0) / 2
            box = rows.min(axis=0) + half + half * generator.uniform(-2, 2, rows.shape)
            found += [
                ("clutter", "5%", X, moved, none, box[: n // 19]),
                ("clutter", "20%", X, moved, none, box[: n // 4]),
                ("clutter", "5% and 15%", X, moved, box[-n // 19 :], box[: n // 6]),
                ("clutter", "15% on both sides", X, moved, box[-n // 6 :], box[: n // 6]),
            ]
        else:
            found += [
                ("near", "5%", X, Y, none, junk[: n // 19]),
                ("near", "20%", X, Y, none, junk[: n // 4]),
                ("near", "moved, 15%", X, moved, none, junk[: n // 6]),
            ]
        yield from (Case(group, f"{kind.__name__}, {name}", *x) for group, name, *x in found)
