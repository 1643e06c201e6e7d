"""Planning for an unmodified environment of Gymnasium or dm_control."""
