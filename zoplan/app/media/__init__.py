"""The summary, charts, report and video of a run."""
