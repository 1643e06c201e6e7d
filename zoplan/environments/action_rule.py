"""Finds out, on a copy of an environment, what its actions do and how long they last."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import mujoco
import numpy as np
import torch

from zoplan.actions.actions import Actions, Control
from zoplan.actuation.control_space import control_space
from zoplan.environments.environment import Environment
from zoplan.environments.known_actions import known_control, known_inverse
from zoplan.physics.model.state import FULL_STATE, flat_state

_PROBE = 0.25  # of half an action's range
_ROUNDING = 1e-5  # of actions in float32


@dataclass(frozen=True, eq=False)
class ActionRule:
    """How a planner stands in for an environment's step.

    Attributes:
        actions: The task's actions, or None if the planner chooses the model's controls.
        action_for: Gives the environment's action, flat, for what the planner has chosen.
        dt: The seconds that one step lasts.
        repeats: For how many steps of the core the wrappers repeat an action.
        ctrlrange: The controls that actions can reach, [nu, 2], if the model allows more.
    """

    actions: Actions | None
    action_for: Callable[[np.ndarray], np.ndarray]
    dt: float
    repeats: int
    ctrlrange: np.ndarray | None = None

    def narrowed(self, model: mujoco.MjModel) -> mujoco.MjModel:
        """Return a copy of the environment's model, with the `ctrlrange` if there is one."""
        model = copy.copy(model)
        if self.ctrlrange is not None:
            model.actuator_ctrlrange = self.ctrlrange
            model.actuator_ctrllimited = True
        return model


def find_rule(trial: Environment, given: Actions | None) -> ActionRule:
    """Probe a copy that has been reset. `given` are the user's own actions, if any."""
    probes = _probes(trial)
    results = [_tried(trial, probe) for probe in probes]
    _, first_passed, dt = results[0]
    repeats = len(first_passed)
    if dt <= 0 or not repeats:
        raise ValueError("Its step does not advance its MuJoCo simulation.")
    rule = ActionRule(given, np.asarray, dt, repeats)
    if given is not None:
        return rule
    # The linear function leads to a known package's own action, and otherwise to the controls.
    control = known_control(trial.core, trial.model)
    seen = np.array([ctrl if control is None else passed[0] for ctrl, passed, _ in results])
    matrix = _rounded((seen[1:] - seen[0]).T / (probes[1:] - probes[0]).diagonal())
    offset = _rounded(seen[0] - matrix @ probes[0])
    if not matrix.any():
        raise ValueError("Its actions do not change the model's controls.")
    gain = matrix.diagonal()
    if matrix.shape == (len(gain),) * 2 and gain.all() and (matrix == np.diag(gain)).all():
        return _one_to_one(rule, trial, control, gain, offset)
    mixed = _mixed(control or _as_controls, matrix, offset)
    return _with_actions(rule, mixed, np.array([trial.low, trial.high]))


def _one_to_one(
    rule: ActionRule,
    trial: Environment,
    control: Control | None,
    gain: np.ndarray,
    offset: np.ndarray,
) -> ActionRule:
    """Return the rule where each action is only scaled on its way to `control` or to the model."""
    ends = np.sort([gain * trial.low + offset, gain * trial.high + offset], axis=0)
    rule = replace(rule, action_for=lambda chosen: (chosen - offset) / gain)
    if control is not None:
        core = Environment(trial.core)
        ends = ends.clip(core.low, core.high)
        inverse = known_inverse(trial.core, trial.model)
        if inverse is None:
            return _with_actions(rule, control, ends)
        ends = control(None, torch.from_numpy(ends)).numpy()
        rule = replace(rule, action_for=lambda ctrl: (inverse(ctrl) - offset) / gain)
    # Each action stands for one control. Planning those keeps iLQG and the derived settings.
    space = control_space(trial.model)
    ends = ends.clip(space.low, space.high)
    if np.allclose(ends, [space.low, space.high], 0, _ROUNDING):
        return rule
    return replace(rule, ctrlrange=ends.T.clip(-mujoco.mjMAXVAL, mujoco.mjMAXVAL))


def _probes(trial: Environment) -> np.ndarray:
    """Return an action in the middle, and then one that differs in each entry, [1 + A, A]."""
    is_bounded = np.isfinite(trial.high - trial.low)
    half = np.where(is_bounded, (trial.high - trial.low) / 2, 1.0)
    middle = np.where(is_bounded, trial.low + half, np.clip(0.0, trial.low + 1, trial.high - 1))
    probes = np.vstack([middle, middle + _PROBE * np.diag(half)])
    return np.array([trial.action(probe).ravel() for probe in probes], float)


def _tried(trial: Environment, action: np.ndarray) -> tuple[np.ndarray, list[np.ndarray], float]:
    """Take a step and undo it. Return its ctrl, the actions that reached the core, and its time."""
    model, data = trial.model, trial.data
    state = flat_state(model, data)
    passed: list[np.ndarray] = []
    own_step: Callable[..., Any] = trial.core.step

    def noting_step(given: Any, *arguments: Any, **options: Any) -> Any:
        passed.append(np.array(given, float).ravel())
        return own_step(given, *arguments, **options)

    trial.core.step = noting_step
    try:
        trial.step(trial.action(action))
    finally:
        trial.core.step = own_step
    steps = round((data.time - state[0]) / model.opt.timestep)
    result = (data.ctrl.copy(), passed, steps * float(model.opt.timestep))
    mujoco.mj_setState(model, data, state, FULL_STATE)
    mujoco.mj_forward(model, data)
    return result


def _rounded(values: np.ndarray) -> np.ndarray:
    """Undo the rounding that would hide a whole number, such as a gain of one."""
    return np.where(abs(values - values.round()) < _ROUNDING, values.round(), values)


def _as_controls(state: Any, action: torch.Tensor) -> torch.Tensor:
    return action


def _mixed(control: Control, matrix: np.ndarray, offset: np.ndarray) -> Control:
    return lambda state, action: control(state, action @ matrix.T + offset)


def _with_actions(rule: ActionRule, control: Control, ends: np.ndarray) -> ActionRule:
    """Return the rule with a control function, whose actions lie between the `ends` [2, A]."""
    if not np.isfinite(ends).all():
        raise ValueError("Its actions have no bounds, and are not the model's own controls.")
    return replace(rule, actions=Actions(control, ends[0], ends[1], period=rule.dt / rule.repeats))
