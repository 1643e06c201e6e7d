"""Chooses a back end for a model that never changes, and turns its results into trajectories."""

import functools
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import mujoco
import numpy as np
import torch

from zoplan.errors import UnsupportedModelError, check_choice, check_integer, spelled
from zoplan.physics.backends.mujoco_backend import MujocoBackend
from zoplan.physics.backends.torch_function import FunctionBackend
from zoplan.physics.batch.channels import CONTROLS, Channel, parse_channels
from zoplan.physics.batch.controls import Controls
from zoplan.physics.batch.initial import StateReader
from zoplan.physics.batch.large_coordinates import FAR, is_far, is_mounted_far
from zoplan.physics.batch.request import Backend, Request, Result
from zoplan.physics.batch.trajectories import Snapshot, Trajectories
from zoplan.physics.compiled.backend import CompiledBackend
from zoplan.physics.model.changes import PARAMETER_EDITS, FieldMap
from zoplan.physics.model.mocap import Step
from zoplan.physics.model.parameters import ConstantSetter, Parameters, parse_parameters
from zoplan.physics.model.randomization import Variation
from zoplan.physics.model.state import State, StatePacker
from zoplan.physics.mujoco_version import check_tested_version
from zoplan.physics.notices import logged_warnings, warn_once
from zoplan.resources import MAX_THREADS, check_memory, usable_cores

BACKENDS = ("auto", "compiled", "mujoco", "warp")


@dataclass(eq=False)
class _Structure:
    """What an engine works out from its model, and an edit of the parameters leaves valid."""

    packer: StatePacker
    is_mounted_far: bool
    reader: StateReader = field(default_factory=StateReader)
    setter: ConstantSetter = field(default_factory=ConstantSetter)


class Engine:
    """Rolls out requests that are already checked. Nobody may edit `model` afterwards.

    Args:
        variation: What is drawn for the samples of every request that has no starts of its own.
        function: Takes the place of all physics, if there is one.
        device: Where the controls will be. On CUDA, "auto" stands for "warp".
        warned: The warnings that have been logged, so that each is logged once.

    Attributes:
        step: `mj_step`, or what takes its place.
    """

    backend: Backend

    def __init__(
        self,
        model: mujoco.MjModel,
        backend: str,
        threads: int | None,
        variation: Variation | None = None,
        function: FunctionBackend | None = None,
        device: str | torch.device = "cpu",
        warned: set[str] | None = None,
    ) -> None:
        choices = BACKENDS if function is None else ("auto", function.name)
        self._requested = spelled(backend, choices)
        check_choice("back end", self._requested, choices)
        self._threads = usable_cores() if threads is None else threads
        check_integer("threads", self._threads, 1, MAX_THREADS)
        self._variation = variation
        self._function = function
        self._device = torch.device(device)
        self._warned = logged_warnings() if warned is None else warned
        self._known_to_fit: object = None
        self._field_map: FieldMap | None = None
        self._compiled: CompiledBackend | None = None  # it is kept through a fallback
        self.step: Step = mujoco.mj_step if function is None else function.step
        self._adopt(model, None)

    @property
    def may_be_compiling(self) -> bool:
        """Whether a back end that compiles is at work, which can take minutes."""
        return self._lock.locked() and self.backend.name in ("compiled", "warp")

    def with_model(self, model: mujoco.MjModel) -> "Engine":
        """Return an engine with the same arguments for another version of the model.

        That is quick if only parameters were edited. Each kind of parameter then compiles once.
        """
        if self._field_map is None:
            self._field_map = FieldMap(self.model)
        changed = self._field_map.changed(self.model, model)
        engine = object.__new__(Engine)
        vars(engine).update(vars(self))
        if "nbuffer" in changed:
            engine._field_map = None
        engine._adopt(model, changed if changed <= PARAMETER_EDITS else None)
        return engine

    def expect_edits(self, source: mujoco.MjModel, others: Sequence[mujoco.MjModel]) -> None:
        """Have the first kernel also serve after edits like those from `source` to `others`."""
        if others and self._compiled is not None and self.backend is self._compiled:
            try:
                self.backend = self._compiled = self._compiled.expecting(source, others)
            except UnsupportedModelError as error:
                self._fall_back(error)

    def is_ready(self, request: Request) -> bool:
        """Return whether `rollout(request)` can run without compiling. It never blocks.

        If not, a helper process begins to compile, and a later call returns True.
        """
        backend = self.backend
        if not isinstance(backend, CompiledBackend):
            return True
        return backend.is_ready(self._completed(request))

    def stop_compiling(self) -> None:
        """End the helper processes that `is_ready` has started, for any version of the model."""
        if self._compiled is not None:
            self._compiled.stop_compiling()

    def parameters(self, given: object, samples: int) -> Parameters | None:
        """Check a user's parameters for that many samples, and add the drawn and derived ones."""
        drawn = self.variants.parameters if self.variants else None
        chosen = parse_parameters(self.model, given, samples, drawn)
        return self._structure.setter.complete(self.model, chosen) if chosen.values else None

    def check_size(self, samples: int, steps: int, channels: frozenset[Channel]) -> None:
        """Refuse a batch that is too large for memory."""
        backend = self.backend
        batch = (samples, steps, channels, backend)
        if batch != self._known_to_fit:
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
        completed, result = self._simulate(request)
        late_read = functools.partial(self._late_read, self.backend, completed, result)
        dtype = torch.float64 if completed.is_far else dtype or self.backend.dtype
        return Trajectories(self.model, completed, result, dtype, late_read, self._structure.reader)

    def recorded(self, request: Request) -> Result:
        """Simulate the batch, and return only the channels that it asks for."""
        return self._simulate(request)[1]

    def audit(self, request: Request, state: State) -> UnsupportedModelError | None:
        """Take one step from a state with the request's kernel and with MuJoCo.

        Return the error that describes their disagreement, or None if they agree.
        """
        backend = self.backend
        if not isinstance(backend, CompiledBackend):
            return None
        with self._lock:
            return backend.audit(self._completed(request), state)

    def give_up_kernels(self, reason: UnsupportedModelError) -> None:
        """Use MuJoCo from now on, for later versions of the model too, and say why.

        That holds even if the compiled back end was asked for, as an error would end the run.
        """
        self._requested = "mujoco"
        self._use_mujoco(reason)

    def snapshot(
        self, state: np.ndarray, substeps: int, mocap: np.ndarray | None = None
    ) -> Trajectories:
        """Return `traj.initial` for a flat state, without any rollout."""
        no_controls = Controls(torch.empty(1, 0, self.model.nu))
        request = Request(state, no_controls, substeps, frozenset(), mocap=mocap)
        dtype = torch.float64 if self._needs_float64(request) else torch.float32
        return Snapshot(self.model, request, dtype, self._device, self._structure.reader)

    def _simulate(self, request: Request) -> tuple[Request, Result]:
        """Return the completed request, and its result."""
        self.check_size(request.controls.samples, request.controls.steps, request.channels)
        completed = self._completed(request)
        try:
            with self._lock:
                return completed, self.backend.rollout(completed)
        except UnsupportedModelError as error:
            self._fall_back(error)
            return self._simulate(request)

    def _adopt(self, model: mujoco.MjModel, edited: set[str] | None) -> None:
        """Take a model. `edited` names its changed fields, if only its parameters have changed."""
        if edited is None:
            self._structure = _Structure(StatePacker(model), is_mounted_far(model))
            self.parse = functools.lru_cache(64)(functools.partial(parse_channels, model))
        self.model = model
        self.packer = self._structure.packer
        variation = self._variation
        self.variants = variation.of(model, self._structure.setter) if variation else None
        self._lock = threading.Lock()
        self._known_to_fit = None
        try:
            self.backend = self._function or self._new_backend(edited)
        except UnsupportedModelError as error:
            self._compiled = None
            self._fall_back(error)

    def _new_backend(self, edited: set[str] | None) -> Backend:
        name = self._requested
        if name == "auto":
            name = "warp" if self._device.type == "cuda" else "compiled"
        if name == "mujoco":
            return MujocoBackend(self.model, self._threads)
        if name == "warp":
            from zoplan.physics.backends.warp_backend import WarpBackend

            return WarpBackend(self.model)
        check_tested_version()
        if self._compiled is None:
            self._compiled = CompiledBackend.of(self.model, self._threads)
        else:
            self._compiled = self._compiled.with_model(self.model, edited)
        return self._compiled

    def _completed(self, request: Request) -> Request:
        """Return the request with the draws, and with what the results will need."""
        variants = self.variants
        if variants is not None and request.starts is None:
            request = replace(request, starts=variants.starts(request.state), are_starts_drawn=True)
        if variants is not None and request.parameters is None and variants.parameters:
            request = replace(request, parameters=variants.parameters)
        if request.controls.feedback is not None:
            request = replace(request, channels=request.channels | {CONTROLS})
        if self._needs_float64(request):
            request = replace(request, is_far=True)
        return request

    def _needs_float64(self, request: Request) -> bool:
        """Return whether the coordinates are large, and the back end can keep their precision."""
        qpos = slice(1, 1 + self.model.nq)
        is_large = self._structure.is_mounted_far or is_far(request.state[qpos])
        if request.starts is not None and not is_large:
            is_large = bool(np.abs(request.starts[:, qpos]).max(initial=0.0) >= FAR)
        return is_large and (self.backend.name == "compiled" or self.backend.dtype is torch.float64)

    def _fall_back(self, error: UnsupportedModelError) -> None:
        if self._requested != "auto":
            raise error
        self._use_mujoco(error)

    def _use_mujoco(self, reason: UnsupportedModelError) -> None:
        warn_once(self._warned, f"{reason} Using the slower MuJoCo back end.")
        self.backend = MujocoBackend(self.model, self._threads)

    def _late_read(
        self, backend: Backend, request: Request, result: Result, channel: Channel
    ) -> torch.Tensor:
        self.check_size(request.controls.samples, request.controls.steps, frozenset({channel}))
        with self._lock:
            return backend.late_read(request, result, channel)
