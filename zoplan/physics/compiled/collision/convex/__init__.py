"""Contacts of any two convex geoms, by one routine that serves every model."""
