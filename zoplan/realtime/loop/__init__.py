"""The code that runs in the user's control loop. None of it blocks."""
