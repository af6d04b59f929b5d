"""Robust Gromov–Wasserstein: an outer loop round `transport`, on the host."""
