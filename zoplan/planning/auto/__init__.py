"""The settings that a planner works out for itself."""
