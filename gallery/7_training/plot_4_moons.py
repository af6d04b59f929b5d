"""
Which loss trains through clutter?
==================================

A generator sees batches of 128 points on two moons, of which a tenth are clutter. With plain
transport it learns the clutter too. Told a share a little above the true one, our loss does as well
as POT's partial transport. Told only a bound, it comes close. Each title has the distance from the
generator's points to clean moons.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import ot
import torch
from sklearn.datasets import make_moons
from torch import nn

from ot_beta import BetaOTWarning, solve_sample

moons = torch.tensor(make_moons(20_000, noise=0.05, random_state=0)[0]).float()
data = torch.cat([moons[2000:], torch.tensor(np.random.default_rng(0).uniform(-5, 6, (2000, 2)))])
data, even = data.float(), ot.unif(128)


def partial(x, y):
    M = ot.dist(x, y)
    plan = ot.partial.partial_wasserstein(even, even, M.detach().double().numpy(), 0.85)
    return (torch.tensor(plan) * M).sum()


def ours(**settings):
    return lambda x, y: solve_sample(x, y, trusted="a", **settings).value


losses = {
    "Plain transport": lambda x, y: ot.solve_sample(x, y).value,
    "POT's partial, 0.85": partial,
    "contamination=0.15": ours(contamination=0.15),
    "max_contamination=0.15": ours(max_contamination=0.15),
}
figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), sharex=True, sharey=True, layout="constrained")
for ax, (name, loss) in zip(axes.flat, losses.items(), strict=True):
    torch.manual_seed(0)
    layers = nn.Linear(2, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 2)
    generator = nn.Sequential(*layers)
    optimizer = torch.optim.Adam(generator.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    with warnings.catch_warnings(action="ignore", category=BetaOTWarning):
        for _ in range(400):
            optimizer.zero_grad()
            loss(generator(torch.randn(128, 2)), data[torch.randint(len(data), (128,))]).backward()
            optimizer.step()
            schedule.step()
    points = generator(torch.randn(1000, 2)).detach()
    distance = ot.solve_sample(points, moons[:1000]).value.sqrt()
    ax.scatter(*data[::10].T, s=20, color="0.85", label="data")
    ax.scatter(*points.T, s=3, label="generated")
    ax.set(title=f"{name}: {distance:.2f}", xlim=(-3, 4), ylim=(-2.5, 3))
axes[0, 0].legend(loc="upper left")
plt.show()
