"""What to achieve: a model and a cost."""
