"""MuJoCo models and their states: loading, watching for edits, and random variation."""
