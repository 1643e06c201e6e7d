"""One interface to every back end."""

from __future__ import annotations

import copy
import functools
import logging
import os
import threading
from collections.abc import Iterable

import mujoco
import numpy as np
import torch
from numpy.typing import ArrayLike

from zoplan.errors import UnsupportedModelError, check_choice, check_integer
from zoplan.physics.backend import Backend, Request, Result
from zoplan.physics.channels import Channel, parse_channels
from zoplan.physics.compiled.backend import CompiledBackend
from zoplan.physics.models import ModelWatch, as_model
from zoplan.physics.mujoco_backend import MujocoBackend
from zoplan.physics.state import State, StatePacker
from zoplan.physics.trajectories import Trajectories
from zoplan.resources import MAX_THREADS, check_memory, usable_cores

BACKENDS = ("auto", "compiled", "mujoco")
_LOG = logging.getLogger("zoplan")


class Simulator:
    """Rolls out batches of controls on a MuJoCo model. Edits to the model take effect at once.

    Args:
        model: An `MjModel`, or the path of an MJCF file.
        backend: "compiled" raises `UnsupportedModelError` for a model that it cannot compile.
            "auto" logs the reason once and uses "mujoco" instead.
        threads: How many threads share a batch. By default, one per core.
    """

    def __init__(
        self,
        model: mujoco.MjModel | str | os.PathLike[str],
        backend: str = "auto",
        threads: int | None = None,
    ) -> None:
        check_choice("back end", backend, BACKENDS)
        self._threads = usable_cores() if threads is None else threads
        check_integer("threads", self._threads, 1, MAX_THREADS)
        self._requested = backend
        self._watch = ModelWatch(as_model(model))
        self._said: set[str] = set()
        self._lock = threading.RLock()
        self._load()

    @property
    def model(self) -> mujoco.MjModel:
        """The model that was passed in."""
        return self._watch.model

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._backend.name

    def rollout(
        self,
        state: State | mujoco.MjData,
        ctrl: ArrayLike | torch.Tensor,
        record: Iterable[str | Channel] = ("qpos", "qvel"),
        *,
        substeps: int = 1,
        dtype: torch.dtype | None = None,
    ) -> Trajectories:
        """Simulate N sequences of T controls from one state.

        Args:
            state: Where every sample starts.
            ctrl: [N, T, nu]. The results are on the same device.
            record: What to store on the way: "qpos", "qvel", "act", "sensor.NAME", or
                "KIND.NAME.ATTRIBUTE" such as "site.tip.pos".
            substeps: Physics steps for which each control is held.
            dtype: Of the results. By default float32 if compiled, and float64 on MuJoCo.
        """
        with self._lock:
            if self._watch.changed():
                self._load()
            model = self._frozen
            check_integer("substeps", substeps, 1)
            channels = parse_channels(model, record)
            controls = self._checked_controls(ctrl, channels)
            request = Request(self._packer.pack(state), controls, substeps, channels)
            try:
                result = self._backend.rollout(request)
            except UnsupportedModelError as error:
                self._fall_back(model, error)
                self._checked_controls(controls, channels)
                result = self._backend.rollout(request)
            return Trajectories(
                model,
                float(request.state[0]),
                substeps * model.opt.timestep,
                controls.to(dtype or self._backend.dtype),
                result.failed,
                result.recorded,
                functools.partial(self._late_read, self._backend, request, result),
            )

    def _load(self) -> None:
        # Back ends and trajectories get a copy, which later edits cannot reach.
        model = copy.copy(self.model)
        if self._requested == "mujoco":
            self._backend: Backend = MujocoBackend(model, self._threads)
        else:
            try:
                self._backend = CompiledBackend(model, self._threads)
            except UnsupportedModelError as error:
                self._fall_back(model, error)
        self._frozen, self._packer = model, StatePacker(model)
        self._watch.accept()

    def _fall_back(self, model: mujoco.MjModel, error: UnsupportedModelError) -> None:
        if self._requested == "compiled":
            raise error
        if str(error) not in self._said:
            self._said.add(str(error))
            _LOG.warning("%s Using the slower MuJoCo back end.", error)
        self._backend = MujocoBackend(model, self._threads)

    def _checked_controls(
        self, ctrl: ArrayLike | torch.Tensor, channels: frozenset[Channel]
    ) -> torch.Tensor:
        values = ctrl if isinstance(ctrl, torch.Tensor) else np.asarray(ctrl)
        shape, nu = tuple(values.shape), self._frozen.nu
        if len(shape) != 3 or shape[2] != nu or 0 in shape[:2]:
            raise ValueError(
                f"ctrl must have the shape [samples, steps, {nu}], with at least one sample and"
                f" one step, not {list(shape)}."
            )
        self._check_size(shape[0], shape[1], self._backend, channels)
        if isinstance(values, torch.Tensor):
            return values.detach()
        if values.dtype.kind not in "biuf":
            raise ValueError(f"ctrl must hold real numbers, not {values.dtype}.")
        return torch.from_numpy(np.array(values, self._backend.numpy_dtype, order="C"))

    def _check_size(
        self, samples: int, steps: int, backend: Backend, channels: frozenset[Channel]
    ) -> None:
        check_memory(
            samples * (steps * backend.bytes_per_entry(channels) + backend.bytes_per_sample),
            f"A batch of {samples:,} samples of {steps:,} steps",
            "Use fewer samples or steps.",
        )

    def _late_read(
        self, backend: Backend, request: Request, result: Result, channel: Channel
    ) -> torch.Tensor:
        with self._lock:
            self._check_size(*request.ctrl.shape[:2], backend, frozenset({channel}))
            return backend.late_read(request, result, channel)
