"""What an action does in the packages whose controls are no linear function of it.

Each function here restates a package's rule for the rollouts. An agent checks it against the
package's own step before it is used.
"""

from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

from zoplan.actions.actions import Control
from zoplan.environments.environment import has_base

_POINTING_DOWN = np.array([1.0, 0.0, 1.0, 0.0])
_FETCH_STEP = 0.05  # metres


def known_control(core: Any, model: mujoco.MjModel) -> Control | None:
    """Return the control function of an environment without wrappers, if its package is known."""
    if has_base(core, "SawyerXYZEnv"):
        return _meta_world(core, model)
    if has_base(core, "MujocoFetchEnv"):
        return _fetch(core, model)
    if has_base(core, "MuscleActionMixin") and core.normalize_act and model.na:
        return _myosuite(model)
    return None


def _meta_world(core: Any, model: mujoco.MjModel) -> Control:
    """Three actions move the mocap body within a box, and one closes both fingers."""
    hand = model.body(int(model.body_mocapid.argmax())).name
    low, high = torch.tensor(core.mocap_low), torch.tensor(core.mocap_high)
    scale = float(core.action_scale)

    def control(state: Any, action: Tensor) -> dict[str, Any]:
        pos = (state.body(hand).pos + scale * action[:3]).clamp(low, high)
        pose = torch.cat([pos, action.new_tensor(_POINTING_DOWN)])
        return {"ctrl": torch.stack([action[3], -action[3]]), "mocap": {hand: pose}}

    return control


def _fetch(core: Any, model: mujoco.MjModel) -> Control:
    """The mocap body and the fingers' servos are set off from where the gripper is now."""
    weld = int(np.argmax(model.eq_type == mujoco.mjtEq.mjEQ_WELD.value))
    welded = (int(model.eq_obj1id[weld]), int(model.eq_obj2id[weld]))
    gripper, mocap = sorted(welded, key=lambda body: model.body_mocapid[body])
    hand = model.body(mocap).name
    fingers = model.jnt_qposadr[model.actuator_trnid[:, 0]].tolist()
    is_blocked = bool(core.block_gripper)  # its fingers are then put at zero after every step

    def control(state: Any, action: Tensor) -> dict[str, Any]:
        now = state.body(gripper)
        pose = torch.cat([now.pos + _FETCH_STEP * action[:3], now.quat + _POINTING_DOWN])
        ctrl = action.new_zeros(len(fingers)) if is_blocked else state.qpos[fingers] + action[3]
        return {"ctrl": ctrl, "mocap": {hand: pose}}

    return control


def _myosuite(model: mujoco.MjModel) -> Control:
    """A muscle's excitation is a sigmoid of its action."""
    is_muscle = torch.tensor(model.actuator_dyntype == mujoco.mjtDyn.mjDYN_MUSCLE.value)
    return lambda state, action: torch.where(is_muscle, (5 * (action - 0.5)).sigmoid(), action)
