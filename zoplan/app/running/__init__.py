"""One episode of a planner and a plant, as `zoplan run` sets it up."""
