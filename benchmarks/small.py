"""Small problems beside POT, and a generator that trains on them."""

import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import networkx as nx
import numpy as np
import ot
import torch
from scipy.sparse.csgraph import shortest_path
from sklearn.datasets import make_moons

from ot_beta import solve_gromov, solve_sample

from .harness import command_line, fresh_seeds, seconds, spread, table, timed
from .peers import exact, uniform


def ratio(ours: Callable[[], Any], theirs: Callable[[], Any]) -> float:
    """The two take turns, so that a slow spell of the machine falls on both."""
    times = np.min([[timed(call, 10, 0.2)[0] for call in (ours, theirs)] for _ in range(3)], axis=0)
    return times[0] / times[1]


def gaussians(seed: int, n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    X, Y = np.random.default_rng(seed).normal(size=(2, n, d))
    return X, Y + 1


def default(seed: int, n: int, d: int) -> float:
    X, Y = gaussians(seed, n, d)
    return ratio(partial(solve_sample, X, Y), lambda: exact(ot.dist(X, Y)))


def default_on_uniform(seed: int, n: int, d: int) -> float:
    X, Y = np.random.default_rng(seed).random((2, n, d))
    return ratio(partial(solve_sample, X, Y), lambda: exact(ot.dist(X, Y)))


def with_share(seed: int, n: int, d: int) -> float:
    X, Y = gaussians(seed, n, d)

    def theirs() -> Any:
        return ot.partial.partial_wasserstein2(*uniform(M := ot.dist(X, Y)), M, 0.9)

    return ratio(partial(solve_sample, X, Y, contamination=0.1), theirs)


def graphs(seed: int, n: int, hops: bool) -> float:
    drawn = (nx.connected_watts_strogatz_graph(n, 4, 0.3, seed=2 * seed + k) for k in (0, 1))
    Ca, Cb = (shortest_path(x) if hops else x for x in map(nx.to_numpy_array, drawn))
    return ratio(partial(solve_gromov, Ca, Cb), partial(ot.solve_gromov, Ca, Cb))


def sinkhorn_loss(x: jax.Array, y: jax.Array) -> jax.Array:
    M = ((x[:, None] - y) ** 2).sum(axis=2)

    def iteration(_: int, potentials: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        u = -jax.nn.logsumexp(potentials[1] - M, axis=1) - np.log(len(x))
        return u, -jax.nn.logsumexp(u[:, None] - M, axis=0) - np.log(len(y))

    u, v = jax.lax.fori_loop(0, 50, iteration, (0 * x[:, 0], 0 * y[:, 0]))
    return (jax.numpy.exp(u[:, None] + v - M) * M).sum()


def first_call(seed: int, n: int, d: int) -> float:
    times, clouds = [], [x.astype(np.float32) for x in gaussians(seed, n, d)]
    for loss in (lambda x, y: solve_sample(x, y).value), sinkhorn_loss:
        jax.clear_caches()
        start = time.perf_counter()
        jax.block_until_ready(jax.jit(jax.value_and_grad(loss))(*clouds))
        times.append(time.perf_counter() - start)
    return times[0] / times[1]


def calls(options: Namespace) -> None:
    low, both = (2, 3), (2, 8, 32)
    cases = [
        *(("The default", "ot.dist, ot.emd2", default, n, both) for n in (64, 256)),
        *(("The default", "ot.dist, ot.emd2", default, n, low) for n in (1000, 4000)),
        *(
            ("The default, uniform samples", "ot.dist, ot.emd2", default_on_uniform, n, low)
            for n in (256, 1000, 4000)
        ),
        *(("contamination=0.1", "POT's partial", with_share, n, both) for n in (128, 512)),
        ("A jitted gradient's first call", "A Sinkhorn loop's", first_call, 128, low),
        ("solve_gromov on graphs", "ot.solve_gromov", graphs, 40, (False, True)),
    ]
    rows = []
    for ours, theirs, measure, n, kinds in cases:
        seeds = fresh_seeds(options)[: 1 if n > 1000 else None]
        with warnings.catch_warnings(action="ignore"):
            found = [np.median([measure(seed, n, kind) for seed in seeds]) for kind in kinds]
        rows.append((ours, theirs, f"{n:,}", f"{min(found):.2g} to {max(found):.2g}"))
    table("Our time over the peer's", ("Call", "Peer", "Points a side", "Ratio"), rows)


def moons(generator: np.random.Generator, n: int, clutter: float) -> torch.Tensor:
    points = make_moons(n, noise=0.05, random_state=generator.integers(2**31))[0]
    is_clutter = generator.random((n, 1)) < clutter
    return torch.tensor(np.where(is_clutter, generator.uniform(-5, 6, (n, 2)), points)).float()


def trained(loss: Callable[..., Any], seed: int) -> float:
    """The 2-Wasserstein distance from clean moons to a generator that has seen cluttered ones."""
    torch.manual_seed(seed)
    generator, nn = np.random.default_rng(seed), torch.nn
    model = nn.Sequential(
        nn.Linear(2, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 2)
    )
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps := 1000)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(model(torch.randn(128, 2)), moons(generator, 128, 0.1)).backward()
        optimizer.step()
        schedule.step()
    samples = model(torch.randn(2000, 2)).detach(), moons(generator, 2000, 0)
    return exact(ot.dist(*(x.double().numpy() for x in samples))) ** 0.5


def ours(**settings: Any) -> Callable[..., Any]:
    return lambda x, y: solve_sample(x, y, **settings).value


def pots_partial(x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    M = ot.dist(x, y)
    plan = ot.partial.partial_wasserstein(*uniform(M), M.detach().double().numpy(), 0.85)
    return (torch.tensor(plan).float() * M).sum()


def generator(options: Namespace) -> None:
    losses = {
        "No settings": ours(),
        'trusted="a", max_contamination=0.15': ours(trusted="a", max_contamination=0.15),
        'trusted="a", contamination=0.15': ours(trusted="a", contamination=0.15),
        "contamination=0.15": ours(contamination=0.15),
        "POT's partial transport of 0.85": pots_partial,
        "Plain transport": ours(max_contamination=0),
    }
    rows = []
    for name, loss in losses.items():
        with warnings.catch_warnings(action="ignore"):
            runs = [timed(partial(trained, loss, seed), 1) for seed in fresh_seeds(options)]
        times, distances = np.transpose(runs)
        rows.append((name, spread(distances, 2), seconds(times.mean())))
    title = "A generator after 1,000 batches of 128, on moons with 10% of clutter"
    table(title, ("Loss", "Distance from clean moons", "Time"), rows)


if __name__ == "__main__":
    command_line(__doc__, [calls, generator])
