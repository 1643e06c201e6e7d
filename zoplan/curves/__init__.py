"""From a few parameters to controls over time."""
