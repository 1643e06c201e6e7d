"""The control tick, which joins a sampler, a curve, a simulator and a task."""
