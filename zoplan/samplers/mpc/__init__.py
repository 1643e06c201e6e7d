"""Samplers from model-predictive control: predictive sampling, CEM, MPPI and their relatives."""
