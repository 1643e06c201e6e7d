"""Chooses a back end for a model that never changes, and turns its results into trajectories."""

import functools
import logging
import threading

import mujoco
import torch

from zoplan.errors import UnsupportedModelError, check_choice, check_integer
from zoplan.physics.backend import Backend, Request, Result
from zoplan.physics.channels import Channel, object_id, parse_channels
from zoplan.physics.compiled.backend import CompiledBackend
from zoplan.physics.mujoco_backend import MujocoBackend
from zoplan.physics.state import StatePacker
from zoplan.physics.trajectories import Trajectories
from zoplan.resources import MAX_THREADS, check_memory, usable_cores

BACKENDS = ("auto", "compiled", "mujoco")
_LOG = logging.getLogger("zoplan")


class Engine:
    """Rolls out requests that are already checked. Nobody may edit `model` afterwards.

    `said` holds the reasons for falling back that have been logged, so that each is logged once.
    """

    def __init__(
        self, model: mujoco.MjModel, backend: str, threads: int | None, said: set[str] | None = None
    ) -> None:
        check_choice("back end", backend, BACKENDS)
        self._threads = usable_cores() if threads is None else threads
        check_integer("threads", self._threads, 1, MAX_THREADS)
        self._requested, self._said = backend, set() if said is None else said
        self._lock = threading.Lock()
        self.model, self.packer = model, StatePacker(model)
        self._find = functools.cache(functools.partial(object_id, model))
        self.parse = functools.lru_cache(64)(functools.partial(parse_channels, model))
        self._known_to_fit: object = None
        self.backend: Backend = MujocoBackend(model, self._threads)
        if backend != "mujoco":
            try:
                self.backend = CompiledBackend(model, self._threads)
            except UnsupportedModelError as error:
                self._fall_back(error)

    def with_model(self, model: mujoco.MjModel) -> "Engine":
        """An engine with the same arguments for another model."""
        return Engine(model, self._requested, self._threads, self._said)

    def check_size(self, samples: int, steps: int, channels: frozenset[Channel]) -> None:
        """Refuse a batch that is too large for memory."""
        backend = self.backend
        if (batch := (samples, steps, channels, backend)) != self._known_to_fit:
            check_memory(
                samples * (steps * backend.bytes_per_entry(channels) + backend.bytes_per_sample),
                f"A batch of {samples:,} samples of {steps:,} steps",
                "Use fewer samples or a shorter horizon.",
            )
            self._known_to_fit = batch

    def rollout(self, request: Request, dtype: torch.dtype | None = None) -> Trajectories:
        """Simulate the batch. The results are in `dtype`, by default the back end's own."""
        self.check_size(request.controls.samples, request.controls.steps, request.channels)
        try:
            with self._lock:
                result = self.backend.rollout(request)
        except UnsupportedModelError as error:
            self._fall_back(error)
            return self.rollout(request, dtype)
        late_read = functools.partial(self._late_read, self.backend, request, result)
        dtype = dtype or self.backend.dtype
        return Trajectories(self.model, request, result, dtype, late_read, self._find)

    def _fall_back(self, error: UnsupportedModelError) -> None:
        if self._requested == "compiled":
            raise error
        if str(error) not in self._said:
            self._said.add(str(error))
            _LOG.warning("%s Using the slower MuJoCo back end.", error)
        self.backend = MujocoBackend(self.model, self._threads)

    def _late_read(
        self, backend: Backend, request: Request, result: Result, channel: Channel
    ) -> torch.Tensor:
        self.check_size(request.controls.samples, request.controls.steps, frozenset({channel}))
        with self._lock:
            return backend.late_read(request, result, channel)
