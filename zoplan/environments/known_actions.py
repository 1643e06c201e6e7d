"""What an action does in the packages whose controls are no linear function of it.

Each function here restates a package's rule for the rollouts. An agent checks it against the
package's own step before it is used.
"""

from collections.abc import Callable
from typing import Any

import mujoco
import numpy as np
import torch
from scipy.special import logit
from torch import Tensor

from zoplan.actions.actions import Control
from zoplan.environments.environment import has_base

_POINTING_DOWN = np.array([1.0, 0.0, 1.0, 0.0])
_FETCH_STEP = 0.05  # metres
_STEEPNESS = 5.0  # of MyoSuite's sigmoid


def known_control(core: Any, model: mujoco.MjModel) -> Control | None:
    """Return the control function of an environment without wrappers, if its package is known."""
    if has_base(core, "SawyerXYZEnv"):
        return _meta_world(core, model)
    if has_base(core, "MujocoFetchEnv"):
        return _fetch(core, model)
    if has_base(core, "KitchenEnv"):
        return _kitchen(core.robot_env)
    return _myosuite(model) if _has_sigmoid(core, model) else None


def known_inverse(core: Any, model: mujoco.MjModel) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return the function from controls back to actions, if each has an action of its own."""
    if not _has_sigmoid(core, model):
        return None
    is_muscle = _muscles(model)
    return lambda ctrl: np.where(is_muscle, logit(ctrl.clip(0, 1)) / _STEEPNESS + 0.5, ctrl)


def pinned_joints(core: Any, model: mujoco.MjModel) -> np.ndarray:
    """Return the joints that a step puts back in place, which a rollout leaves free."""
    is_blocked = has_base(core, "MujocoFetchEnv") and core.block_gripper
    return np.flatnonzero(
        [is_blocked and "finger" in model.joint(j).name for j in range(model.njnt)]
    )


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
    is_blocked = bool(core.block_gripper)
    # With a free gripper, the step reads poses from before the last physics step.
    age = 0.0 if is_blocked else model.opt.timestep

    def control(state: Any, action: Tensor) -> dict[str, Any]:
        now = state.body(gripper)
        pos = now.pos - age * now.linvel + _FETCH_STEP * action[:3]
        pose = torch.cat([pos, now.quat + _POINTING_DOWN])
        ctrl = action.new_zeros(len(fingers)) if is_blocked else state.qpos[fingers] + action[3]
        return {"ctrl": ctrl, "mocap": {hand: pose}}

    return control


def _kitchen(robot: Any) -> Control:
    """An action is a joint velocity, which moves each servo's target away from its joint."""
    count = len(robot.act_mid)
    speeds, places = (
        torch.tensor(b[:count].T) for b in (robot.robot_vel_bound, robot.robot_pos_bound)
    )

    def control(state: Any, action: Tensor) -> Tensor:
        velocity = (action * robot.act_rng + robot.act_mid).clamp(*speeds)
        return (state.qpos[:count] + robot.dt * velocity).clamp(*places)

    return control


def _has_sigmoid(core: Any, model: mujoco.MjModel) -> bool:
    """MyoSuite passes actions from 0 to 1 on as they are, and those from -1 through a sigmoid."""
    return has_base(core, "MyoGymnasiumEnv") and model.na > 0 and core.action_space.low.min() < 0


def _muscles(model: mujoco.MjModel) -> np.ndarray:
    return model.actuator_dyntype == mujoco.mjtDyn.mjDYN_MUSCLE.value


def _myosuite(model: mujoco.MjModel) -> Control:
    """A muscle's excitation is a sigmoid of its action."""
    is_muscle = torch.tensor(_muscles(model))
    return lambda state, action: torch.where(
        is_muscle, (_STEEPNESS * (action - 0.5)).sigmoid(), action
    )
