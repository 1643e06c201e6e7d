"""Plays controls or actions on one robot, outside of any batch."""

import functools

import mujoco
import numpy as np

from zoplan.physics.batch.action_map import ActionMap, Outputs
from zoplan.physics.batch.controls import clamped
from zoplan.physics.batch.initial import StateReader
from zoplan.physics.model.mocap import Step, step_along
from zoplan.physics.model.state import FULL_STATE, flat_state


class Actor:
    """An action map with its `memory` [M], which starts at zero. It is for one thread."""

    def __init__(self, actions: ActionMap, memory: np.ndarray | None = None) -> None:
        self.actions = actions
        self.memory = np.zeros(len(actions.memory)) if memory is None else memory
        self._reader = StateReader()

    def outputs(self, model: mujoco.MjModel, state: np.ndarray, action: np.ndarray) -> Outputs:
        """Return what an action [A] gives in a flat state, and move the memory on."""
        read = functools.partial(self._reader.read, model, state)
        ctrl, poses, memory = self.actions(read, action[None], self.memory[None])
        self.memory = memory[0]
        return Outputs(clamped(model, ctrl[0]), poses[0], self.memory)

    def apply(self, model: mujoco.MjModel, data: mujoco.MjData, action: np.ndarray) -> Outputs:
        """Do the same in the state of `data`, and write the controls and the poses there."""
        outputs = self.outputs(model, flat_state(model, data), action)
        self.write(model, data, outputs)
        return outputs

    def write(self, model: mujoco.MjModel, data: mujoco.MjData, outputs: Outputs) -> None:
        """Write the controls and the poses into `data`."""
        self.actions.write(model, outputs, functools.partial(getattr, data))


class Player:
    """Plays one curve's values on MuJoCo, from the flat state `start`, as a rollout does.

    Args:
        step: `mj_step`, or what takes its place.
        path: The path of the mocap bodies, if they follow one.
        actor: Turns the values into controls, if they are actions.
    """

    def __init__(
        self,
        model: mujoco.MjModel,
        start: np.ndarray,
        step: Step,
        path: np.ndarray | None,
        actor: Actor | None,
    ) -> None:
        self.data = mujoco.MjData(model)
        mujoco.mj_setState(model, self.data, start, FULL_STATE)
        self._model = model
        self._step = step
        self._path = path
        self._actor = actor
        self._value = np.zeros(0)
        self._held: Outputs | None = None
        self._taken = 0

    def advance(self, value: np.ndarray, count: int) -> None:
        """Take `count` physics steps with a control or an action."""
        step = self._step
        if self._actor is None:
            self.data.ctrl = value
        else:
            self._value = value
            step = self._acting_step
        if count:
            self._path = step_along(self._path, step, self._model, self.data, count)

    def _acting_step(self, model: mujoco.MjModel, data: mujoco.MjData, count: int) -> None:
        assert self._actor is not None
        period = self._actor.actions.substeps(model)
        end = self._taken + count
        if self._held is not None and self._path is not None:  # a path places every mocap body
            self._actor.write(model, data, self._held)
        while self._taken < end:
            if self._taken % period == 0:
                self._held = self._actor.apply(model, data, self._value)
            steps = min(end - self._taken, period - self._taken % period)
            self._step(model, data, steps)
            self._taken += steps
