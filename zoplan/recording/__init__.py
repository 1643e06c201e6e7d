"""Recordings of a run, as MCAP files. Nothing here imports torch."""
