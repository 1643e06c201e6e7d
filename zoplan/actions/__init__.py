"""Actions that are not the model's controls: maps, mocap bodies and trained policies."""
