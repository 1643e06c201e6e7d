"""The robot in a browser, through MuJoCo Studio.

The planner's process runs `session`, or `playback`. All drawing is done by a `window` in another,
which shares no GIL with it, has a lower priority, and never imports torch.
"""
