"""From controls to costs: rolls them out on the planning model, recording what the cost reads."""

import contextlib
import copy
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor

from zoplan.actuation.command_limits import Limits
from zoplan.actuation.command_window import Window
from zoplan.actuation.control_space import control_space
from zoplan.actuation.pd_servo import Servo
from zoplan.errors import check_choice
from zoplan.physics.backends.torch_function import FunctionBackend
from zoplan.physics.batch.channels import Channel, state_channel
from zoplan.physics.batch.controls import Controls
from zoplan.physics.batch.request import Request
from zoplan.physics.batch.trajectories import Trajectories, channels_read, stand_in
from zoplan.physics.engine import Engine
from zoplan.physics.model.mjcf import as_model
from zoplan.physics.model.mocap import mocap_path
from zoplan.physics.model.watch import ModelWatch
from zoplan.planning.planning_model import planning_model
from zoplan.planning.risk import combined, rank_weights
from zoplan.planning.settings import Settings
from zoplan.resources import check_memory
from zoplan.tasks.memory import next_memory
from zoplan.tasks.task import Task
from zoplan.tasks.terms import Term, cost_terms, total_cost

_STRUCTURE = ("nq", "nv", "nu", "na", "nbody", "njnt", "ngeom", "nsite", "nsensor", "nmocap")
_RATE_TERM = "controller's rate_limit"


@dataclass(frozen=True)
class Scores:
    """Each sample's cost [N] and its terms, the time that the rollouts took, and the mocap path."""

    costs: Tensor
    terms: dict[str, Term]
    rollout_seconds: float
    mocap: np.ndarray | None = None


class Scorer:
    """Owns the planning model: a copy of the task's or the plant's, at the planner's time step.

    `source` is the model that it was made from. A change replaces it, and never edits it.
    `said` records the warnings about it. `limits` are a controller's, while one is open.
    """

    def __init__(self, task: Task, settings: Settings, said: set[str]) -> None:
        self._task, self._settings = task, settings
        if task.model.nu == 0:
            raise ValueError("The model has no actuators, so there is nothing to plan.")
        function = None
        if task.dynamics is not None:
            check_for_dynamics(settings.vary, settings.timestep, settings.kp)
            function = FunctionBackend(task.dynamics, settings.device)
        self._timestep = settings.timestep or task.model.opt.timestep
        self.substeps = max(1, round(task.control_dt / self._timestep))
        self.dt = self.substeps * self._timestep
        self.steps = max(1, round(settings.horizon / self.dt))
        check_memory(
            4 * settings.rollouts * self.steps * (task.model.nu + 1),
            f"A batch of {settings.rollouts:,} samples of {self.steps:,} steps",
            "Use fewer samples or a shorter horizon.",
        )
        self._watch = ModelWatch(task.model)
        self._channels: frozenset[Channel] | None = None if function is None else frozenset()
        self.source, self.said = copy.copy(task.model), said
        self.limits, self._has_guessed = Limits(), False
        model, self.servo = self._planning_model(self.source)
        self.engine = Engine(
            model,
            settings.backend,
            settings.threads,
            settings.variation(),
            function,
            settings.device,
            self.said,
        )
        self._risk = rank_weights(settings.risk, settings.tail, settings.draws, settings.device)
        self.space = self.own_space = control_space(model)
        self.cost_seconds = 0.0  # in all
        self._memory: Any = None

    def remember(self, state: np.ndarray, memory: Any) -> Any:
        """Update the memory that the cost reads from now on, and return it."""
        if self._task.update is not None:
            path = mocap_path(self._task.mocap, self.engine.model, state, self.substeps)
            initial = self.engine.snapshot(state, self.substeps, path)
            self._memory = next_memory(self._task, initial, memory)
        return self._memory

    def adopt(self, source: mujoco.MjModel) -> None:
        """Plan on a copy of `source` from now on."""
        source = as_model(source)
        for size in _STRUCTURE:
            if getattr(source, size) != getattr(self.engine.model, size):
                raise ValueError(
                    f"The model to adopt has {size} = {getattr(source, size)}, but the task's has"
                    f" {getattr(self.engine.model, size)}. Only its values may differ."
                )
        self._rebuild(source)
        self._watch.accept()

    def _rebuild(self, source: mujoco.MjModel) -> None:
        model, servo = self._planning_model(source)
        self.engine = self.engine.with_model(model)
        self.source, self.own_space = copy.copy(source), control_space(source)
        space = control_space(model) if servo else self.limits.space(control_space(model))
        # The same objects tell a search that its controls still mean the same.
        if not (
            space.equals(self.space) and (servo.equals(self.servo) if servo else not self.servo)
        ):
            self.servo, self.space = servo, space

    def obey(self, limits: Limits) -> None:
        """Plan within them from now on. The engine is new, and has no threads yet."""
        self.limits = limits
        self._rebuild(self.source)
        self.space = replace(self.space)  # a search that knew other limits must not go on

    def follow_edits(self) -> None:
        """Carry over what was changed in the task's model."""
        if self._task.model is not self._watch.model:
            self.adopt(self._task.model)
            self._watch = ModelWatch(self._task.model)
        elif self._watch.changed():
            edited = copy.copy(self.source)
            self._watch.copy_changes(edited)
            self.adopt(edited)

    def score(self, state: np.ndarray, controls: Controls, window: Window | None = None) -> Scores:
        """The costs of the controls, from a flat state. They are kept within the `window`."""
        request = self._request(state, controls, window)
        if self._channels is None:
            request = replace(request, channels=self._probe(request, window))
        started = time.perf_counter()
        trajectories = self.engine.rollout(request, torch.float32)
        seconds = time.perf_counter() - started
        terms, failed = self._terms(trajectories, window), trajectories.failed
        self.cost_seconds += time.perf_counter() - started - seconds
        read = channels_read(trajectories)
        if self._has_guessed:  # the whole state is recorded, and a joint is not worth a new kernel
            read = frozenset(channel for channel in read if not channel.is_state)
        self._channels = request.channels | read
        if self.engine.variants:
            terms, failed = combined(terms, failed, self._risk)
        return Scores(total_cost(terms, failed), terms, seconds, request.mocap)

    def compile(self, state: np.ndarray, controls: Controls) -> None:
        """Compile what the next `score` will need, whether or not the cost works in that state.

        If it never has, the whole state is recorded, and whatever it read before it failed.
        """
        request = self._request(state, controls, None)
        if self._channels is None:
            trajectories = self._stand_in(request)
            with contextlib.suppress(Exception, SystemExit):
                self._terms(trajectories, None)
            fields = ("qpos", "qvel", "act") if self.engine.model.na else ("qpos", "qvel")
            self._channels = channels_read(trajectories) | set(map(state_channel, fields))
            self._has_guessed = True
        self.engine.rollout(replace(request, channels=self._channels), torch.float32)

    def _planning_model(self, source: mujoco.MjModel) -> tuple[mujoco.MjModel, Servo | None]:
        kp, kd, contacts = self._settings.kp, self._settings.kd, self._settings.contacts
        return planning_model(source, self._timestep, kp, kd, contacts, self.said, self.limits)

    def window(self, state: np.ndarray, weight: np.ndarray | None) -> Window | None:
        """What the limits allow from a flat state, in which `weight` [nu] joins the commands."""
        if not self.limits.has_window:
            return None
        # A control stands for the middle of its step, and the last for that of the plant's step.
        first = min(self.dt, (self.dt + self.source.opt.timestep) / 2)
        last = state[self.engine.packer.slices["ctrl"]]
        return self.limits.window(self.own_space, last, weight, [first, self.dt])

    def _request(self, state: np.ndarray, controls: Controls, window: Window | None) -> Request:
        servo = self.servo
        feedback: Callable[..., Tensor] | None = servo.rollout_ctrl if servo else None
        if window is not None and servo is None:
            controls = window.controls(controls)
        elif window is not None and servo is not None and self.limits.adds_weight:
            feedback = lambda *given: window.clamped(servo.rollout_ctrl(*given))  # noqa: E731
        if variants := self.engine.variants:
            controls = controls.repeated(len(variants))
        path = mocap_path(
            self._task.mocap, self.engine.model, state, controls.steps * self.substeps
        )
        channels = self._channels or frozenset()
        return Request(state, controls, self.substeps, channels, feedback, mocap=path)

    def _terms(self, trajectories: Trajectories, window: Window | None) -> dict[str, Term]:
        """A servo's torque arises within the physics step, where no rate can be imposed on it."""
        trajectories.memory = self._memory
        terms = cost_terms(self._task, trajectories)
        if self.servo is not None and window is not None and window.reach is not None:
            terms[_RATE_TERM] = Term(window.excess(trajectories.ctrl), 1.0, is_constraint=True)
        return terms

    def _probe(self, request: Request, window: Window | None) -> frozenset[Channel]:
        """Find what the cost reads."""
        trajectories = self._stand_in(request)
        self._terms(trajectories, window)
        return channels_read(trajectories)

    def _stand_in(self, request: Request) -> Trajectories:
        """One MuJoCo rollout in place of all."""
        first = replace(request.controls, knots=request.controls.knots[:1])
        reference = Engine(self.engine.model, "mujoco", threads=1)
        return stand_in(reference.rollout(replace(request, controls=first), torch.float32), request)


def check_for_dynamics(vary: Mapping[str, Any], *of_robots: object) -> None:
    """Refuse what only a MuJoCo model has. Each of `of_robots` must be None."""
    if any(setting is not None for setting in of_robots):
        raise ValueError("timestep, kp and kd are for MuJoCo models, and not for Dynamics.")
    for key in vary:
        check_choice("kind in vary, for the state of Dynamics,", key, ["qpos"])
