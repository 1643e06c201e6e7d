"""Estimation and identification."""
