"""Quantities that the rewards and costs of several domains share."""

from torch import Tensor

from zoplan.physics.trajectories import Trajectories
from zoplan.tasks.tolerance import tolerance


def total(values: Tensor) -> Tensor:
    """The sum along the last axis of [N, T, k]. It keeps the samples innermost, which is quick."""
    return values.permute(2, 1, 0).sum(dim=0).T


def length(vectors: Tensor) -> Tensor:
    """Of vectors [N, T, k]."""
    return total(vectors * vectors).sqrt_()


def effort(traj: Trajectories) -> Tensor:
    """The sum of the squared controls, [N, T]."""
    return total(traj.ctrl * traj.ctrl)


def calmness(traj: Trajectories) -> Tensor:
    """dm_control's factor for small controls, from 0.8 to 1, [N, T]."""
    return (4 + tolerance(traj.ctrl, margin=1, shape="quadratic", at_margin=0).mean(dim=-1)) / 5


def uprightness(traj: Trajectories, joint: str) -> Tensor:
    """The cosine of the tilt of the body on a free joint, [N, T]."""
    return total(traj.joint(joint).qpos[..., 4:6].square()).mul_(-2).add_(1)
