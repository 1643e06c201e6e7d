"""Batched rollouts of a MuJoCo model. A simulator sees controls, and knows no cost."""
