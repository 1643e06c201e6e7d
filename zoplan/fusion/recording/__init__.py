"""Deferred tensors, and the record of what a cost does to them."""
