"""Machine code for the steps that a planner's samplers take at every tick, in float32 on the CPU.

Dozens of small torch operations take far longer than their arithmetic. The samplers' own torch code
is the reference, and serves every other case. All sizes are arguments, so a process compiles each
routine once.
"""
