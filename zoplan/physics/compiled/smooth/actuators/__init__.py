"""Transmissions, and the law of each kind of actuator."""
