"""Runs a task's own actions, such as a policy, at their own rate on the commands' clock."""

from typing import NamedTuple

import mujoco
import numpy as np

from zoplan.physics.batch.acting import Actor
from zoplan.physics.batch.action_map import ActionMap, Outputs
from zoplan.physics.model.mocap import mocap_part


class Acted(NamedTuple):
    """The `outputs` of the last run, which hold until the next one is `due`."""

    outputs: Outputs
    due: float


class ActionRunner:
    """Goes on from the `last` run, or begins with an empty memory. One thread may use it."""

    def __init__(self, actions: ActionMap) -> None:
        self.last: Acted | None = None
        self._actor = Actor(actions)

    def outputs(
        self,
        model: mujoco.MjModel,
        time: float,
        interval: float,
        state: np.ndarray,
        action: np.ndarray,
    ) -> Outputs:
        """Return the outputs for that time. A run that is due reads the flat `state` and `action`.

        `interval` is the time between two calls. The call nearest to the due time runs it.
        """
        last, actions = self.last, self._actor.actions
        if last is not None and time < last.due - interval / 2:
            return last.outputs
        self._actor.memory = self.memory
        outputs = self._actor.outputs(model, self.placed(model, state), action)
        is_on_time = last is not None and time < last.due + actions.period / 2
        began = last.due if last is not None and is_on_time else time
        if all(np.isfinite(each).all() for each in outputs):
            self.last = Acted(outputs, began + actions.period)
        return outputs

    @property
    def memory(self) -> np.ndarray:
        """What the next run will remember, [M]."""
        size = len(self._actor.actions.memory)
        return np.zeros(size) if self.last is None else self.last.outputs.memory

    def forget(self) -> None:
        """Empty the memory, since other commands have acted. The mocap bodies stay in place."""
        if self.last is not None:
            self.last = Acted(self.last.outputs._replace(memory=0 * self.memory), -np.inf)

    def placed(self, model: mujoco.MjModel, state: np.ndarray) -> np.ndarray:
        """Return a copy of a flat state, with the mocap bodies where the last run has put them."""
        state = state.copy()
        if self.last is not None and (bodies := self._actor.actions.bodies):
            pos, quat = np.split(state[mocap_part(model)], [3 * model.nmocap])
            mocaps = model.body_mocapid[list(bodies)]
            pos.reshape(-1, 3)[mocaps], quat.reshape(-1, 4)[mocaps] = np.hsplit(
                self.last.outputs.poses, [3]
            )
        return state

    def write(self, model: mujoco.MjModel, data: mujoco.MjData) -> None:
        """Write the last run's controls and poses into `data`."""
        if self.last is not None:
            self._actor.write(model, data, self.last.outputs)

    def poses(self, model: mujoco.MjModel) -> dict[str, np.ndarray]:
        """Return the position and quaternion [7] of each body that the last run has placed."""
        poses = () if self.last is None else self.last.outputs.poses
        bodies = self._actor.actions.bodies
        return {
            model.body(body).name: pose.copy() for body, pose in zip(bodies, poses, strict=False)
        }
