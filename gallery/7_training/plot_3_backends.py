"""
Is it the same call on NumPy, Torch and JAX?
============================================

Yes. Eight polluted problems, whose clouds lie further and further apart, are solved by a loop on
NumPy, as one batch on Torch, and under ``jax.jit`` and ``jax.vmap``. The values agree, and Torch
and JAX give the same gradient. Both follow the exact curves for the clean clouds.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import torch

from ot_beta import beta_ot2

generator = np.random.default_rng(0)
clean = generator.normal(size=(60, 2)).astype(np.float32)
polluted = np.concatenate([clean, 30 + clean[:6]])
shifts = np.linspace(1, 4, 8, dtype=np.float32)


def loss(shift, x, y):
    """The same lines for each library."""
    differences = x[:, None] + shift[..., None, None, None] - y
    return beta_ot2([], [], (differences**2).sum(-1), stopThr=1e-3, trusted="a")


on_numpy = [loss(shift, clean, polluted) for shift in shifts]

batch = torch.tensor(shifts, requires_grad=True)
on_torch = loss(batch, torch.tensor(clean), torch.tensor(polluted))
on_torch.sum().backward()

compiled = jax.jit(jax.vmap(jax.value_and_grad(loss), in_axes=(0, None, None)))
on_jax, jax_gradient = compiled(shifts, clean, polluted)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for ax, exact, torch_result, jax_result in (
    (left, 2 * shifts**2, on_torch.detach(), on_jax),
    (right, 4 * shifts, batch.grad, jax_gradient),
):
    ax.plot(shifts, exact, "k:", label="exact, clean")
    ax.plot(shifts, torch_result, "s", markersize=11, fillstyle="none", label="Torch")
    ax.plot(shifts, jax_result, "x", markersize=8, label="JAX")
left.plot(shifts, on_numpy, "k.", label="NumPy")
left.set(xlabel="shift", ylabel="value")
right.set(xlabel="shift", ylabel="gradient in the shift")
left.legend()
right.legend()
plt.show()
