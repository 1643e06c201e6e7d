"""Checks that a rollout of a few actions agrees with the environment's own steps."""

import copy
from typing import Any

import mujoco
import numpy as np

from zoplan.actions.actions import action_map
from zoplan.actuation.control_space import control_space
from zoplan.environments.action_rule import ActionRule
from zoplan.environments.environment import Environment
from zoplan.environments.known_actions import pinned_joints
from zoplan.physics.batch.acting import Actor, Player
from zoplan.physics.batch.controls import clamped
from zoplan.physics.model.state import StatePacker
from zoplan.physics.model.watch import ModelWatch
from zoplan.physics.quiet import quiet_mujoco

_SPREADS = (0.3, 1.0, 0.6, 1.0)  # of the random actions, as shares of their ranges
# A step may read poses that are slightly old or noisy, where a rollout reads the true ones.
_SHARE_OF_MOTION = 0.02
_ROUNDING = 1e-5


def check_agreement(trial: Environment, rule: ActionRule) -> None:
    """Raise a ValueError with the reason, if a copy that was just reset goes its own way."""
    model = rule.narrowed(trial.model)
    watch = ModelWatch(trial.model)
    actor = None if rule.actions is None else Actor(action_map(rule.actions, model, rule.dt))
    player = Player(model, StatePacker(model).pack(trial.data), mujoco.mj_step, None, actor)
    start = copy.copy(player.data)
    space = control_space(model)
    middle, half = space.centre, space.scale
    if rule.actions is not None:
        half = (rule.actions.high - rule.actions.low) / 2
        middle = rule.actions.low + half
    pinned = pinned_joints(trial.core, model)
    ignored = {"qpos": model.jnt_qposadr[pinned], "qvel": model.jnt_dofadr[pinned]}
    random = np.random.default_rng(0)
    for number, spread in enumerate(_SPREADS, 1):
        chosen = middle + spread * half * random.uniform(-1, 1, len(half))
        transition = trial.step(trial.action(rule.action_for(chosen)))
        with quiet_mujoco():
            player.advance(chosen, round(rule.dt / model.opt.timestep))
        for name in ("qpos", "qvel", "act"):
            if error := _excess(name, start, player.data, trial.data, ignored.get(name, [])):
                raise ValueError(
                    f"After {number} of its steps, its {name} is {error:.2g} away from a rollout of"
                    f" the same actions. {_reason(model, start, player.data, trial.data, watch)}"
                )
        if transition.terminated or transition.truncated:
            return


def _excess(
    name: str, start: mujoco.MjData, ours: mujoco.MjData, theirs: mujoco.MjData, ignored: Any = ()
) -> float:
    """Return the largest difference in a field, or zero if it is within the tolerance."""
    before, predicted, found = (
        np.delete(getattr(data, name), list(ignored)) for data in (start, ours, theirs)
    )
    error = float(np.abs(predicted - found).max(initial=0.0))
    allowed = _ROUNDING + _SHARE_OF_MOTION * np.abs(found - before).max(initial=0.0)
    return 0.0 if error <= allowed else error


def _reason(
    model: mujoco.MjModel,
    start: mujoco.MjData,
    ours: mujoco.MjData,
    theirs: mujoco.MjData,
    watch: ModelWatch,
) -> str:
    advice = (
        "If a function of the state and the action does that, pass it as actions=zoplan.Actions."
    )
    if abs(ours.time - theirs.time) > model.opt.timestep / 2:
        return "Its steps do not all last the same time."
    if not np.allclose(clamped(model, ours.ctrl), clamped(model, theirs.ctrl), 1e-3, _ROUNDING):
        return f"Its controls are no linear function of the present action alone. {advice}"
    if any(_excess(name, start, ours, theirs) for name in ("mocap_pos", "mocap_quat")):
        return f"Its step moves a mocap body. {advice}"
    for name in ("qfrc_applied", "xfrc_applied", "eq_active"):
        if not np.array_equal(getattr(ours, name), getattr(theirs, name)):
            return f"Its step sets {name}, which a rollout keeps as it is."
    if (edit := watch.take_edit()) is not None and edit.is_physical(model):
        return f"Its step edits the model's {', '.join(edit.fields)}."
    return "Its step changes the simulation in some way other than through the controls."
