"""`zoplan tune`: a search over a task's settings."""
