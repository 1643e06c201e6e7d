"""Quantities that the rewards and costs of several domains share."""

from torch import Tensor

from zoplan.costs import upright
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.tasks.tolerance import tolerance


def calmness(traj: Trajectories) -> Tensor:
    """Return dm_control's factor [N, T] for small controls, which is between 0.8 and 1."""
    return (4 + tolerance(traj.ctrl, margin=1, shape="quadratic", at_margin=0).mean(dim=-1)) / 5


def uprightness(traj: Trajectories, joint: str) -> Tensor:
    """Return the cosine [N, T] of the tilt of the body on a free joint."""
    return 1 - upright(traj.joint(joint).qpos[..., 3:])
