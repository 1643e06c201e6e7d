"""Gives a direction to a sparse cost, by finding a pose in which that cost is low."""
