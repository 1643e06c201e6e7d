"""`Controller`: a planner in the background, and commands that never wait for it."""
