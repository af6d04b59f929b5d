"""Outer loops round the engine: drift, barycentre, divergence and Gromov–Wasserstein."""
