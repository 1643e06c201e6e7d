"""How each channel is read from MuJoCo's own data fields."""

from collections.abc import Mapping
from typing import Any, TypeVar

import mujoco
import numpy as np
import torch

from zoplan.physics.batch.channels import Channel, channel_shape, state_part

Values = TypeVar("Values", np.ndarray, torch.Tensor)
_BODY_FIELDS = {"com": "xipos", "subtree_com": "subtree_com"}


def _pose_field(kind: str, attribute: str) -> str:
    if kind == "body":
        return _BODY_FIELDS.get(attribute, f"x{attribute}")
    return f"{kind}_x{attribute}"


def fields_for(channel: Channel) -> tuple[str, ...]:
    """Return the `MjData` fields that a channel is made from."""
    if channel.is_state:
        return (channel.attribute,)
    if channel.kind == "sensor":
        return ("sensordata",)
    if channel.attribute in ("linvel", "angvel"):
        return ("cvel", "subtree_com", _pose_field(channel.kind, "pos"))
    return (_pose_field(channel.kind, channel.attribute),)


def needs_forces(model: mujoco.MjModel, channel: Channel) -> bool:
    """Return whether the channel depends on the control and the constraint forces."""
    stage = mujoco.mjtStage.mjSTAGE_ACC
    return channel.kind == "sensor" and bool(model.sensor_needstage[channel.id] == stage)


def read_channel(model: mujoco.MjModel, fields: Mapping[str, Values], channel: Channel) -> Values:
    """Return the channel's values, [N, T, ...], from its fields, each [N, T, ...]."""
    first, *others = (fields[name] for name in fields_for(channel))
    shape = channel_shape(model, channel)
    if channel.is_state:
        return first[..., state_part(model, channel)]
    if channel.kind == "sensor":
        start = model.sensor_adr[channel.id]
        return first[..., start : start + shape[0]]
    if not others:
        return first[:, :, channel.id].reshape(*first.shape[:2], *shape)
    body = channel.id
    if channel.kind != "body":
        body = getattr(model, f"{channel.kind}_bodyid")[channel.id]
    angular, linear = first[:, :, body, :3], first[:, :, body, 3:]
    if channel.attribute == "angvel":
        return angular
    # MuJoCo's spatial velocities are about the centre of mass of the body's tree.
    centres, positions = others
    arm = positions[:, :, channel.id] - centres[:, :, model.body_rootid[body]]
    cross: Any = np.cross if isinstance(arm, np.ndarray) else torch.linalg.cross
    return linear + cross(angular, arm)
