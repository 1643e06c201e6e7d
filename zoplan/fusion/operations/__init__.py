"""The torch operations that can be fused, each with the form of its result."""
