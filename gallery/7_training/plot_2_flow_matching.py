"""
Can a flow be learnt from data with junk in it?
===============================================

Flow matching pairs each minibatch of data with Gaussian noise, and learns the velocity along each
pair. A tenth of this data is junk, which a model that is trained on :func:`ot.emd`'s pairs learns
to make too. :meth:`~ot_beta.BetaOTResult.sample_pairs` draws from a plan without the outliers, but
one minibatch has too little of the nearer junk to show it as a group. So the recipe to follow is
the third: clean the whole dataset once with the detector, and then draw pairs. Each title has the
model's cost of transport to fresh clean data.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot
import torch
from sklearn.datasets import make_moons

from ot_beta import solve, solve_sample
from ot_beta.outlier import BetaOTDetector

generator = np.random.default_rng(0)
moons, fresh = np.split(2 * make_moons(3700, noise=0.05, random_state=0)[0] - [1, 0.5], [2700])
data = torch.tensor(np.r_[moons, generator.uniform(-10, 10, (300, 2))]).float()
cleaned = data[BetaOTDetector(random_state=0).fit_predict(data) == 1]


def plain_pairs(noise, batch):
    return torch.nonzero(ot.emd([], [], ot.dist(noise, batch)), as_tuple=True)


def robust_pairs(noise, batch):
    result = solve_sample(noise, batch, trusted="a", max_contamination=0.3)
    return result.sample_pairs(len(batch), generator)


def samples_after_training(data, pairs):
    torch.manual_seed(0)
    layers = [torch.nn.Linear(3, 96), torch.nn.SELU(), torch.nn.Linear(96, 96), torch.nn.SELU()]
    velocity = torch.nn.Sequential(*layers, torch.nn.Linear(96, 2))
    optimizer = torch.optim.Adam(velocity.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=1000)
    for _ in range(250):
        noise, batch = torch.randn(256, 2), data[torch.randint(len(data), (256,))]
        i, j = pairs(noise, batch)
        for t in torch.rand(4, len(i), 1):  # Each coupling serves for four steps.
            between = torch.cat([(1 - t) * noise[i] + t * batch[j], t], dim=1)
            optimizer.zero_grad()
            (velocity(between) - (batch[j] - noise[i])).square().mean().backward()
            optimizer.step()
            schedule.step()
    x = torch.randn(1000, 2)
    for t in torch.arange(20) / 20:
        x = x + velocity(torch.cat([x, t.expand(1000, 1)], dim=1)).detach() / 20
    return x.numpy()


recipes = {
    "ot.emd": (data, plain_pairs),
    "sample_pairs": (data, robust_pairs),
    "Detector, then sample_pairs": (cleaned, robust_pairs),
}
figure, axes = plt.subplots(1, 3, figsize=(11, 3.9), sharey=True, layout="constrained")
for ax, (name, recipe) in zip(axes, recipes.items(), strict=True):
    samples = samples_after_training(*recipe)
    ax.scatter(*data.T, s=20, color="0.85", label="data")
    ax.scatter(*samples.T, s=3, label="generated")
    cost = ot.emd2([], [], ot.dist(samples.astype(float), fresh))
    ax.set(title=f"{name}: {cost:.3f}", xlim=(-8, 8), ylim=(-8, 8), xlabel="x")
axes[0].set_ylabel("y")
axes[0].legend(loc="upper left")
plt.show()

# %%
# Pairs within each class
# -----------------------
#
# A model that is told the class must see the same noise for every class. Pairs from one plain plan
# break that, since each class takes the noise on its own side. So give each noise point a label of
# the batch, and forbid the pairs of unlike labels with a cost of ``inf``.

batch, labels = map(torch.tensor, make_moons(256, noise=0.05, random_state=1))
noise, noise_labels = torch.randn_like(batch), labels[torch.randperm(len(labels))]
costs = ot.dist(noise, batch)
within = costs.masked_fill(noise_labels[:, None] != labels, torch.inf)

figure, axes = plt.subplots(1, 2, figsize=(8, 3.9), sharey=True, layout="constrained")
for ax, (name, M) in zip(
    axes, {"Plain pairs": costs, "Within each class": within}.items(), strict=True
):
    i, j = solve(M, max_contamination=0).sample_pairs(1000, torch.Generator().manual_seed(0))
    ax.scatter(*noise[i].T, c=labels[j], cmap="coolwarm", s=12)
    ax.set(title=f"{name}: the noise, by class", xlabel="x")
axes[0].set_ylabel("y")
plt.show()
