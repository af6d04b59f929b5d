"""Reject, choose the route, solve, and attach the gradient."""
