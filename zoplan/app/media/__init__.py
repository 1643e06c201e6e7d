"""What is made of a run: its summary, charts, report and video."""
