"""A plant that is like the real robot: it differs from the model, is late, and has only sensors."""

import collections
import copy
import functools
import hashlib
import itertools
import pickle
from dataclasses import dataclass, replace
from pathlib import Path

import mujoco
import numpy as np
import torch

from zoplan.app.running.plants import MujocoPlant, Plant, make_plant
from zoplan.environments.environment_task import EnvironmentTask
from zoplan.errors import check_number
from zoplan.estimation.command_history import first_command
from zoplan.estimation.filter.estimator import Estimator
from zoplan.physics.model.mjcf import as_model
from zoplan.physics.model.state import State, StatePacker, data_at
from zoplan.physics.quiet import quiet_mujoco
from zoplan.planning.plan import Plan
from zoplan.planning.planner import Planner
from zoplan.recording.recorder import Recorder
from zoplan.robots.imperfections import SimulatedSensors, add_mismatch, check_mismatch
from zoplan.tasks.task import Task, action_steps

_LONGEST_DELAY = 10.0  # seconds


@dataclass(frozen=True)
class Rehearsal:
    """How a plant differs from the model that the planner has. By default it does not.

    Attributes:
        plant: The plant's own model, or its MJCF file.
        mismatch: The share by which its masses, friction and gains are off at random.
        late: The seconds by which its commands act later than its model says.
        sensors: Whether the planner gets an estimate from the sensors in the place of the state.
    """

    plant: Path | mujoco.MjModel | None = None
    mismatch: float = 0.0
    late: float = 0.0
    sensors: bool = False

    def __post_init__(self) -> None:
        check_mismatch(self.mismatch)
        check_number("late", self.late, 0, _LONGEST_DELAY, "[]")

    def __bool__(self) -> bool:
        return bool(self.plant or self.mismatch or self.late or self.sensors)

    @functools.cached_property
    def key(self) -> tuple[object, ...]:
        """What tells its results from others in a checkpoint. It is empty for a perfect plant."""
        if not self:
            return ()
        model = None if self.plant is None else pickle.dumps(as_model(self.plant))
        return (model and hashlib.sha256(model).hexdigest(), self.mismatch, self.late, self.sensors)


NO_REHEARSAL = Rehearsal()


class Rig:
    """A plant, with all that lies between it and a planner.

    Attributes:
        known: The model that the planner may adopt.
        recorder: Gets the readings, once it is set.
    """

    def __init__(
        self,
        name: str,
        task: Task,
        seed: int,
        steps: int | None,
        rehearsal: Rehearsal,
        device: str | torch.device = "cpu",
    ) -> None:
        if rehearsal and isinstance(task, EnvironmentTask):
            raise ValueError(
                "An environment runs as it is, without --plant, --mismatch, --late or --sensors."
            )
        own_model = None if rehearsal.plant is None else as_model(rehearsal.plant)
        self.plant: Plant = make_plant(name, task, seed, steps, device, own_model)
        self.recorder: Recorder | None = None
        self._rehearsal = rehearsal
        model = self.plant.model
        self.known = task.model if isinstance(task, EnvironmentTask) else model
        if own_model is not None or rehearsal.mismatch:
            self.known = copy.copy(model if own_model is None else task.model)
        if rehearsal.mismatch:
            add_mismatch(model, rehearsal.mismatch, seed)
        self._sensors = SimulatedSensors(model, seed) if rehearsal.sensors else None
        self._estimator = Estimator(self.known) if rehearsal.sensors else None
        self.reset()

    def reset(self) -> None:
        """Begin an episode in the plant's present state."""
        model, data = self.plant.model, self.plant.data
        self._sent = first_command(model, StatePacker(model).pack(data), data)
        late_steps = round(self._rehearsal.late / model.opt.timestep)
        self._on_the_way = collections.deque([self._sent] * late_steps)
        self._estimate: State | None = None
        if self._estimator is not None and self._sensors is not None:
            self._sensors.reset()
            self._estimator.reset(self._measured())

    def observe(self) -> State | mujoco.MjData:
        """Return what the planner gets to know of the present state."""
        if not self._rehearsal:
            return self.plant.data
        if self._estimator is None:
            return self._measured()
        self._sense(is_needed=True)
        assert self._estimate is not None
        data = self.plant.data
        return replace(self._estimate, mocap_pos=data.mocap_pos, mocap_quat=data.mocap_quat)

    def follow(self, planner: Planner, plan: Plan, action: np.ndarray) -> None:
        """Step the plant for one control period, with the plan's PD law or the task's actions."""
        plant, task = self.plant, planner.task
        is_tracked = planner.settings.kp is not None
        period = 0  # in physics steps. An environment applies its actions itself
        if task.actions is not None and isinstance(plant, MujocoPlant):
            period = action_steps(task, plant.model)
            plant.chosen.append(action)
        counter = itertools.count()

        def acting() -> np.ndarray:
            self._sense(is_needed=False)
            if not period:
                self._sent = plan.action(plan.time, self.observe()) if is_tracked else action
            elif next(counter) % period == 0:
                self._sent = self._applied(planner, action)
            self._on_the_way.append(self._sent)
            return self._on_the_way.popleft()

        with quiet_mujoco():
            if is_tracked or period or self._rehearsal:
                plant.drive(acting)
            else:
                plant.step(action)

    def _applied(self, planner: Planner, action: np.ndarray) -> np.ndarray:
        """Return an action's controls in the observed state, and move the plant's mocap bodies."""
        seen = self.observe()
        data = data_at(self.known, seen) if isinstance(seen, State) else seen
        planner.apply(data, action)
        self.plant.data.mocap_pos = data.mocap_pos
        self.plant.data.mocap_quat = data.mocap_quat
        return np.array(data.ctrl)

    def _measured(self) -> State:
        """Return the true state, without the commands that only the plant knows to be late."""
        state = State.from_data(self.plant.data)
        return replace(state, history=None, ctrl=self._sent)

    def _sense(self, is_needed: bool) -> None:
        """Take the present readings. Estimate the state if there are any, or if it is needed."""
        data = self.plant.data
        if self._estimator is None or self._sensors is None:
            return
        if self._estimate is not None and self._estimate.time == data.time:
            return
        readings = self._sensors.read(data)
        if readings and self.recorder is not None:
            self.recorder.readings(data.time, readings)
        if readings or is_needed:
            self._estimate = self._estimator.update(data.time, readings, self._sent)
