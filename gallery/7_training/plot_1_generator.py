"""
How does a generator keep a small mode?
=======================================

The data has two real modes in shares of 75:25, and 5% of junk. To a generator that starts near the
large mode, the small one looks like junk too. With no settings it is dropped, with a warning, and
the loss is all the lower for it. ``max_contamination=0.1`` says that no more than a tenth may go,
so the junk goes first and the small mode is learnt.
"""

import warnings

import matplotlib.pyplot as plt
import torch

from ot_beta import BetaOTWarning, solve_sample

torch.manual_seed(0)
centres = torch.tensor([[0.0, 0.0], [12.0, 0.0], [0.0, 60.0]])
data = centres.repeat_interleave(torch.tensor([171, 57, 12]), dim=0) + torch.randn(240, 2)

figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), sharey=True, layout="constrained")
for ax, bound in zip(axes, (None, 0.1), strict=True):
    layers = [torch.nn.Linear(2, 64), torch.nn.Tanh(), torch.nn.Linear(64, 64), torch.nn.Tanh()]
    generator = torch.nn.Sequential(*layers, torch.nn.Linear(64, 2))
    optimizer = torch.optim.Adam(generator.parameters(), lr=0.01)
    with warnings.catch_warnings(action="ignore", category=BetaOTWarning):
        for _ in range(150):
            points = generator(torch.randn(128, 2))
            loss = solve_sample(points, data, max_contamination=bound, trusted="a").value
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    points = generator(torch.randn(1000, 2)).detach()
    ax.scatter(*data.T, s=40, color="0.8", label="data (junk is out of view)")
    ax.scatter(*points.T, s=4, label="generated")
    share = (points[:, 0] > 6).float().mean()
    ax.set(
        title=f"max_contamination={bound}: {share:.0%} in the small mode", xlabel="x", ylim=(-4, 6)
    )
axes[0].set_ylabel("y")
axes[0].legend(loc="upper right")
plt.show()
