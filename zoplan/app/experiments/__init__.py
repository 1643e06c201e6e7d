"""Many episodes at once: `zoplan bench` and `zoplan tune`, and their workers."""
