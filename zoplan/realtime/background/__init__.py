"""The planning thread, and the process to which it can hand its ticks."""
