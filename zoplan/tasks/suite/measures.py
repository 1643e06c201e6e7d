"""Quantities that the rewards and costs of several domains share."""

from torch import Tensor

from zoplan.physics.trajectories import Trajectories
from zoplan.tasks.tolerance import tolerance


def length(vectors: Tensor) -> Tensor:
    """Along the last axis. torch's own norm is ten times slower when that axis is strided."""
    return vectors.square().sum(dim=-1).sqrt_()


def effort(traj: Trajectories) -> Tensor:
    """The sum of the squared controls, [N, T]."""
    return traj.ctrl.square().sum(dim=-1)


def calmness(traj: Trajectories) -> Tensor:
    """dm_control's factor for small controls, from 0.8 to 1, [N, T]."""
    return (4 + tolerance(traj.ctrl, margin=1, shape="quadratic", at_margin=0).mean(dim=-1)) / 5


def uprightness(traj: Trajectories, joint: str) -> Tensor:
    """The cosine of the tilt of the body on a free joint, [N, T]."""
    return traj.joint(joint).qpos[..., 4:6].square().sum(dim=-1).mul_(-2).add_(1)
