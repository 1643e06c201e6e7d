"""Collision detection: from the poses of geoms to contact points."""
