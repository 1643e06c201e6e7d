"""The Kalman filter that estimates a state from sensors, with batches of short rollouts."""
