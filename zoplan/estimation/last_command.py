"""The command that is acting when a tick begins, which costs read as `traj.previous_ctrl`."""

import mujoco
import numpy as np

from zoplan.actuation.control_space import control_space
from zoplan.actuation.static_controls import carrying_controls
from zoplan.physics.model.state import State, state_slices
from zoplan.planning.plan import Plan


def first_command(model: mujoco.MjModel, flat: np.ndarray, state: object) -> np.ndarray:
    """Before any plan: the ctrl in a state's `flat` form, unless nobody has set it, [nu].

    Its zeros would order a position servo to jump. So the robot is then taken to rest.
    """
    parts = state_slices(model)
    if flat[parts["ctrl"]].any() or (isinstance(state, State) and state.ctrl is not None):
        return flat[parts["ctrl"]].copy()
    space = control_space(model)
    return carrying_controls(model, flat).clip(space.low, space.high)


class LastCommand:
    """What a planner has given out since it was reset, for states that do not tell."""

    def __init__(self) -> None:
        self._plan: Plan | None = None
        self._action: np.ndarray | None = None

    def note(self, plan: Plan, action: np.ndarray | None = None) -> Plan:
        """The plan is followed from now on, or else its first `action` is held."""
        self._plan, self._action = plan, None if action is None else action.copy()
        return plan

    def fill(
        self, flat: np.ndarray, part: slice, state: State | mujoco.MjData, model: mujoco.MjModel
    ) -> None:
        """Complete the ctrl, which is that `part` of the `flat` form of a state."""
        plan = self._plan
        if plan is None or flat[0] < plan.time:
            flat[part] = first_command(model, flat, state)
        elif state.ctrl is None:
            nominal, passed = plan._nominal, flat[0] - plan.time
            if self._action is not None:
                flat[part] = self._action
            elif not passed:  # the plan is being improved, and none of it has been executed
                flat[part] = nominal.start[part]
            else:
                delay = passed - nominal.decoder.dt
                flat[part] = (
                    nominal.action(delay, state) if delay > 1e-9 else nominal.action(0, None)
                )
