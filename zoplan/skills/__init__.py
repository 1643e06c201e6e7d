"""Whole episodes as an objective: open-loop movements, and policies."""
