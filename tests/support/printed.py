"""The paper's Algorithm 1 on a full matrix, line by line. Tests and benchmarks compare with it."""

import numpy as np


def algorithm_1(
    a: np.ndarray, b: np.ndarray, M: np.ndarray, reg: float, beta: float, iterations: int
) -> np.ndarray:
    """The plan, for positive weights that sum to 1."""
    q = beta - 1

    def project(theta: np.ndarray) -> np.ndarray:
        return np.maximum(-1 / q, theta)

    def phi_prime(x: np.ndarray) -> np.ndarray:
        return (x**q - 1) / q

    def psi_prime(theta: np.ndarray) -> np.ndarray:
        return np.maximum(q * theta + 1, 0) ** (1 / q)

    def psi_second(theta: np.ndarray) -> np.ndarray:
        base = np.maximum(q * theta + 1, 0)
        # From beta = 2 on, the printed power is not 0 at 0.
        return base ** (1 / q - 1) if beta < 2 else np.where(base > 0, base ** (1 / q - 1), 0)

    free = -M / reg
    theta = project(free)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for _ in range(iterations):
            for weights, axis in ((a, 1), (b, 0)):
                step = (psi_prime(theta).sum(axis) - weights) / psi_second(theta).sum(axis)
                step = np.maximum(step, theta.max(axis) - phi_prime(weights))
                free = free - np.expand_dims(step, axis)
                theta = project(free)
    return psi_prime(theta)
