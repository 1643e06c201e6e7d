"""Limits, contacts and equalities, and the solver that finds their forces."""
