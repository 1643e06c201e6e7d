"""Smooth dynamics, which is all that comes before the constraints."""
