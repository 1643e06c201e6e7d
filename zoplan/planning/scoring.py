"""From controls to costs: rolls them out on the planning model, recording what the cost reads."""

import copy
import time
from dataclasses import dataclass

import mujoco
import torch
from torch import Tensor

from zoplan.physics.channels import Channel
from zoplan.physics.models import ModelWatch, as_model
from zoplan.physics.simulator import Simulator
from zoplan.physics.state import State, StatePacker
from zoplan.physics.trajectories import channels_read, repeated
from zoplan.planning.controls import control_space
from zoplan.planning.settings import Settings
from zoplan.resources import check_memory
from zoplan.tasks.task import Task, total_cost, weighted_terms

_STRUCTURE = (
    "nq",
    "nv",
    "nu",
    "na",
    "nbody",
    "njnt",
    "ngeom",
    "nsite",
    "nsensor",
    "ntendon",
    "neq",
)


@dataclass(frozen=True)
class Scores:
    """Each sample's cost [N] and weighted terms [N], and the model that they were simulated on."""

    costs: Tensor
    terms: dict[str, Tensor]
    model: mujoco.MjModel
    rollout_seconds: float


class Scorer:
    """Owns the planning model: a copy of the task's or the plant's, at the planner's time step."""

    def __init__(self, task: Task, settings: Settings) -> None:
        self._task, self._settings = task, settings
        if task.model.nu == 0:
            raise ValueError("The model has no actuators, so there is nothing to plan.")
        self._timestep = settings.timestep or task.model.opt.timestep
        self.substeps = max(1, round(task.control_dt / self._timestep))
        self.dt = self.substeps * self._timestep
        self.steps = max(1, round(settings.horizon / self.dt))
        check_memory(
            4 * settings.samples * self.steps * (task.model.nu + 1),
            f"A batch of {settings.samples:,} samples of {self.steps:,} steps",
            "Use fewer samples or a shorter horizon.",
        )
        self._watch = ModelWatch(task.model)
        self._channels: frozenset[Channel] | None = None
        self.adopt(task.model)

    def adopt(self, source: mujoco.MjModel) -> None:
        """Plan on a copy of `source` from now on."""
        source = as_model(source)
        for size in _STRUCTURE:
            if getattr(source, size) != getattr(self._task.model, size):
                raise ValueError(
                    f"The model to adopt has {size} = {getattr(source, size)}, but the task's has"
                    f" {getattr(self._task.model, size)}. Only its values may differ."
                )
        model = copy.copy(source)
        model.opt.timestep = self._timestep
        self.simulator = Simulator(model, self._settings.backend, self._settings.threads)
        self._watch.accept()
        self._read_model()

    def follow_edits(self) -> bool:
        """Carry over what was changed in the task's model, and tell whether anything was."""
        if self._task.model is not self._watch.model:
            self.adopt(self._task.model)
            self._watch = ModelWatch(self._task.model)
        elif self._watch.changed():
            self._watch.copy_changes(self.simulator.model)
            self._watch.accept()
            self._read_model()
        else:
            return False
        return True

    def score(self, state: State, ctrl: Tensor) -> Scores:
        """The costs of `ctrl` [N, T, nu]."""
        if self._channels is None:
            self._channels = self._probe(state, ctrl)
        started = time.perf_counter()
        trajectories = self.simulator.rollout(
            state, ctrl, self._channels, substeps=self.substeps, dtype=torch.float32
        )
        seconds = time.perf_counter() - started
        terms = weighted_terms(self._task, trajectories)
        self._channels |= channels_read(trajectories)
        return Scores(total_cost(terms, trajectories.failed), terms, trajectories.model, seconds)

    def _read_model(self) -> None:
        self.packer = StatePacker(self.simulator.model)
        self.space = control_space(self.simulator.model)

    def _probe(self, state: State, ctrl: Tensor) -> frozenset[Channel]:
        """Find what the cost reads, by showing it one MuJoCo rollout in place of all."""
        simulator = Simulator(self.simulator.model, "mujoco", threads=1)
        one = simulator.rollout(state, ctrl[:1], (), substeps=self.substeps, dtype=torch.float32)
        trajectories = repeated(one, len(ctrl))
        weighted_terms(self._task, trajectories)
        return channels_read(trajectories)
