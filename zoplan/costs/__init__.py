"""Building blocks for a task's cost. Each gives a term [N, T]."""

from zoplan.costs.constraints import Constraint
from zoplan.costs.manipulation import approach, grasp
from zoplan.costs.motion import (
    ctrl_rate,
    distance,
    effort,
    gait,
    joint_limits,
    orientation,
    smoothness,
    upright,
    velocity_limits,
)
from zoplan.costs.obstacles import clearance

__all__ = [
    "Constraint",
    "approach",
    "clearance",
    "ctrl_rate",
    "distance",
    "effort",
    "gait",
    "grasp",
    "joint_limits",
    "orientation",
    "smoothness",
    "upright",
    "velocity_limits",
]
