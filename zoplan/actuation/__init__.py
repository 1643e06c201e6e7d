"""How controls turn into forces: their ranges, servos, limits, and the robot's weight."""
