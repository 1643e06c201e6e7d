"""What the built-in tasks share: dm_control's models, and measures of their bodies."""
