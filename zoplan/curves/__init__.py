"""Curves, which turn a few parameters into controls over time."""
