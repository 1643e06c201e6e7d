"""A batch of rollouts: what is requested, how it is controlled, and what is recorded."""
