"""The whole step: forward dynamics, integration, sensors and the loop over time."""
