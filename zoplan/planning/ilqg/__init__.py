"""Iterative linear-quadratic-Gaussian control, which refines the best sample of a tick."""
