"""
Can a model be fitted to polluted data?
=======================================

A Gaussian's centre and shape are fitted with Torch to data of which a fifth lies far away. Under
:func:`ot.sinkhorn2` the model moves and stretches to cover the outliers. Under
:func:`ot_beta.beta_ot2` they have no gradient.
"""

import matplotlib.pyplot as plt
import ot
import torch

from ot_beta import beta_ot2

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
truth = torch.tensor([3.0, 1.0])
data = truth + torch.randn(200, 2) @ torch.tensor([[1.0, 0.6], [0.0, 0.5]])
data[:40] = torch.tensor([-10.0, 18.0]) + torch.randn(40, 2)
noise, uniform = torch.randn(200, 2), torch.full((200,), 1 / 200)
losses = {
    "beta_ot2": lambda M: beta_ot2(uniform, uniform, M, stopThr=1e-2, grad="envelope"),
    "ot.sinkhorn2": lambda M: ot.sinkhorn2(uniform, uniform, M, 3.0, stopThr=1e-4),
}

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.scatter(*data.T, s=30, color="0.75", label="data")
for (name, loss), marker, style in zip(losses.items(), "o^", ("-", "--"), strict=True):
    centre, shape = torch.zeros(2, requires_grad=True), torch.eye(2, requires_grad=True)
    optimizer, errors = torch.optim.SGD([centre, shape], lr=0.1), []
    for _ in range(30):
        optimizer.zero_grad()
        loss(ot.dist(centre + noise @ shape, data)).backward()
        optimizer.step()
        errors.append(torch.dist(centre, truth).item())
    left.scatter(*(centre + noise @ shape).detach().T, s=8, marker=marker, label=name)
    right.plot(errors, style, label=name)
left.set(title="Samples of the fitted models", xlabel="x", ylabel="y")
left.legend(loc="upper right")
right.set(xlabel="step", ylabel="distance from the true centre", ylim=(0, None))
right.legend(loc="center right")
torch.set_default_dtype(torch.float32)
plt.show()
