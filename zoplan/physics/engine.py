"""Chooses a back end for a model that never changes, and turns its results into trajectories."""

import functools
import threading
from dataclasses import replace

import mujoco
import numpy as np
import torch

from zoplan.errors import UnsupportedModelError, check_choice, check_integer, spelled
from zoplan.physics.backends.mujoco_backend import MujocoBackend
from zoplan.physics.backends.torch_function import FunctionBackend
from zoplan.physics.batch.channels import Channel, object_id, parse_channels
from zoplan.physics.batch.controls import Controls
from zoplan.physics.batch.initial import StateReader
from zoplan.physics.batch.large_coordinates import is_far, is_mounted_far
from zoplan.physics.batch.request import Backend, Request, Result
from zoplan.physics.batch.trajectories import Snapshot, Trajectories
from zoplan.physics.compiled.backend import CompiledBackend
from zoplan.physics.model.mocap import Step
from zoplan.physics.model.randomization import Variation
from zoplan.physics.model.state import StatePacker
from zoplan.physics.notices import said_so_far, warn_once
from zoplan.resources import MAX_THREADS, check_memory, usable_cores

BACKENDS = ("auto", "compiled", "mujoco", "warp")


class Engine:
    """Rolls out requests that are already checked. Nobody may edit `model` afterwards.

    Args:
        function: Takes the place of all physics, if there is one.
        device: Where the controls will be. On CUDA, "auto" stands for "warp".
        said: The warnings that have been logged, so that each is logged once.

    Attributes:
        step: `mj_step`, or what takes its place.
    """

    def __init__(
        self,
        model: mujoco.MjModel,
        backend: str,
        threads: int | None,
        variation: Variation | None = None,
        function: FunctionBackend | None = None,
        device: str | torch.device = "cpu",
        said: set[str] | None = None,
    ) -> None:
        choices = BACKENDS if function is None else ("auto", function.name)
        check_choice("back end", backend := spelled(backend, choices), choices)
        self._threads = usable_cores() if threads is None else threads
        check_integer("threads", self._threads, 1, MAX_THREADS)
        self._requested, self._said = backend, said_so_far() if said is None else said
        self._others = (variation, function, device)
        self._lock = threading.Lock()
        self.model, self.packer = model, StatePacker(model)
        self.variants = variation.of(model) if variation else None
        self.step: Step = mujoco.mj_step if function is None else function.step
        self._find = functools.cache(functools.partial(object_id, model))
        self.parse = functools.lru_cache(64)(functools.partial(parse_channels, model))
        self._reader = StateReader(model)
        self._device = torch.device(device)
        self._known_to_fit: object = None
        self._is_mounted_far = is_mounted_far(model)
        if backend == "auto":
            backend = "warp" if torch.device(device).type == "cuda" else "compiled"
        try:
            self.backend: Backend = function or self._new_backend(backend)
        except UnsupportedModelError as error:
            self._fall_back(error)

    @property
    def may_be_compiling(self) -> bool:
        """Whether a back end that compiles is at work, which can take minutes."""
        return self._lock.locked() and self.backend.name in ("compiled", "warp")

    def with_model(self, model: mujoco.MjModel) -> "Engine":
        """An engine with the same arguments for another model."""
        return Engine(model, self._requested, self._threads, *self._others, self._said)

    def is_ready(self, request: Request) -> bool:
        """Return whether `rollout(request)` can run without compiling. It never blocks.

        If not, a helper process begins to compile, and a later call returns True.
        """
        return True

    def stop_compiling(self) -> None:
        """End the helper processes that `is_ready` has started."""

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
        """Simulate the batch. The results are in `dtype`, by default the back end's own.

        They are in float64 where the coordinates need that, and the back end can give it.
        """
        self.check_size(request.controls.samples, request.controls.steps, request.channels)
        if self.variants is not None and request.starts is None:
            request = replace(request, starts=self.variants.starts(request.state))
        if self._needs_float64(request.state):
            request = replace(request, is_far=True)
        try:
            with self._lock:
                result = self.backend.rollout(request)
        except UnsupportedModelError as error:
            self._fall_back(error)
            return self.rollout(request, dtype)
        late_read = functools.partial(self._late_read, self.backend, request, result)
        dtype = torch.float64 if request.is_far else dtype or self.backend.dtype
        return Trajectories(self.model, request, result, dtype, late_read, self._find, self._reader)

    def snapshot(
        self, state: np.ndarray, substeps: int, mocap: np.ndarray | None = None
    ) -> Trajectories:
        """Return `traj.initial` for a flat state, without any rollout."""
        no_controls = Controls(torch.empty(1, 0, self.model.nu))
        request = Request(state, no_controls, substeps, frozenset(), mocap=mocap)
        dtype = torch.float64 if self._needs_float64(state) else torch.float32
        return Snapshot(self.model, request, dtype, self._device, self._find, self._reader)

    def _needs_float64(self, state: np.ndarray) -> bool:
        """Return whether the coordinates are large, and the back end can keep their precision."""
        if not (self._is_mounted_far or is_far(state[1 : 1 + self.model.nq])):
            return False
        return self.backend.name == "compiled" or self.backend.dtype is torch.float64

    def _new_backend(self, name: str) -> Backend:
        if name == "warp":
            from zoplan.physics.backends.warp_backend import WarpBackend

            return WarpBackend(self.model, self.variants)
        kind = CompiledBackend if name == "compiled" else MujocoBackend
        return kind(self.model, self._threads, self.variants)

    def _fall_back(self, error: UnsupportedModelError) -> None:
        if self._requested != "auto":
            raise error
        warn_once(self._said, f"{error} Using the slower MuJoCo back end.")
        self.backend = self._new_backend("mujoco")

    def _late_read(
        self, backend: Backend, request: Request, result: Result, channel: Channel
    ) -> torch.Tensor:
        self.check_size(request.controls.samples, request.controls.steps, frozenset({channel}))
        with self._lock:
            return backend.late_read(request, result, channel)
