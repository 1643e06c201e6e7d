"""The compiled back end: finds or builds the kernel for a request, and runs it."""

import functools
import math
from collections.abc import Iterable
from dataclasses import replace

import mujoco
import numpy as np
import torch

from zoplan.errors import UnsupportedModelError
from zoplan.physics.backends.mujoco_backend import MujocoBackend
from zoplan.physics.batch.channels import (
    CONTROLS,
    STATE_FIELDS,
    Channel,
    channel_shape,
    state_channel,
    state_part,
)
from zoplan.physics.batch.mujoco_fields import needs_forces
from zoplan.physics.batch.request import Request, Result
from zoplan.physics.compiled import library
from zoplan.physics.compiled.codegen.machine import host_target
from zoplan.physics.compiled.compile_process import Compilation, Job
from zoplan.physics.compiled.kernel import Kernel
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model.shared_inputs import moved_geoms
from zoplan.physics.compiled.model_inputs import ModelInputs
from zoplan.physics.compiled.spec import KernelSpec
from zoplan.physics.compiled.start_groups import merged, start_groups
from zoplan.physics.compiled.support import (
    check_callbacks,
    check_channels,
    check_parameters,
    check_subtree_masses,
    checked_pairs,
)
from zoplan.physics.compiled.verify import GROSS_ERROR, Comparison, disagreement
from zoplan.physics.model.mocap import mocap_part
from zoplan.physics.model.state import State

_CHECKED_SETS = 24  # of a request's parameters, on which a new kernel is compared with MuJoCo


class CompiledBackend:
    """Rollouts in float32, with one sample in each SIMD lane."""

    name = "compiled"
    dtype = torch.float32

    def __init__(
        self,
        inputs: ModelInputs,
        threads: int,
        kernels: dict[KernelSpec, Kernel],
        compilations: dict[str, Compilation],
    ) -> None:
        """Use `of` or `with_model`. The versions of a model share the two tables where they can."""
        self._inputs = inputs
        self._model = inputs.model
        self._threads = threads
        self._kernels = kernels
        self._compilations = compilations
        self._target = host_target()
        self._checked: set[KernelSpec] = set()
        self._comparisons: dict[KernelSpec, Comparison] = {}
        self._widths: dict[frozenset[Channel], int] = {}
        self.bytes_per_sample = 4 * (1 + self._model.nv)

    @classmethod
    def of(cls, model: mujoco.MjModel, threads: int) -> "CompiledBackend":
        """Make the back end for a model, or raise `UnsupportedModelError`."""
        return cls(_inputs(model, frozenset()), threads, {}, {})

    def with_model(self, model: mujoco.MjModel, edited: set[str] | None) -> "CompiledBackend":
        """Return the back end for another version of the model.

        `edited` names the changed fields, if only parameters have changed. Whoever edits a
        parameter while a kernel is in use will probably do so again. So all parameters of that kind
        become inputs of the next kernel, and later edits need no new one.
        """
        old, compilations = self._inputs.description, self._compilations
        if edited is not None:
            check_parameters(model, {name: getattr(model, name)[None] for name in edited})
            if quick := self._inputs.with_parameters_of(model, edited):
                return CompiledBackend(quick, self._threads, self._kernels, compilations)
        inputs = _inputs(model, old.edited_kinds)
        is_in_use = bool(self._kernels or compilations or old.edited_kinds)
        if is_in_use and inputs.description.digest() != old.digest():
            kinds = inputs.description.kinds_changed_since(old)
            inputs = _inputs(model, old.edited_kinds | kinds) if kinds else inputs
        kernels = self._kernels if inputs.description.digest() == old.digest() else {}
        return CompiledBackend(inputs, self._threads, kernels, compilations)

    def expecting(
        self, source: mujoco.MjModel, others: Iterable[mujoco.MjModel]
    ) -> "CompiledBackend":
        """Return a back end whose kernels also serve after edits like those from `source` on."""
        own = self._inputs.description
        before, *after = (Description(model, own.edited_kinds) for model in (source, *others))
        kinds = own.edited_kinds.union(*(each.kinds_changed_since(before) for each in after))
        if kinds == own.edited_kinds:
            return self
        return CompiledBackend(_inputs(self._model, kinds), self._threads, {}, self._compilations)

    def bytes_per_entry(self, channels: frozenset[Channel]) -> int:
        """Return the memory that one control of one sample takes."""
        if channels not in self._widths:
            widths = (math.prod(channel_shape(self._model, channel)) for channel in channels)
            self._widths[channels] = self._model.nu + sum(widths)
        return 4 * self._widths[channels]

    def is_ready(self, request: Request) -> bool:
        """Return whether `rollout` would answer at once. If not, have a helper process compile."""
        try:
            inputs, spec = self._choose(request)
            if spec in self._kernels:
                return True
            job = self._job(inputs, spec, request)
        except UnsupportedModelError:
            return True
        if job.key in self._compilations:
            return self._compilations[job.key].is_done
        if (kernel := library.stored_kernel(job)) is not None:
            self._kernels[spec] = kernel
            return True
        self.stop_compiling()  # whatever is under way is no longer wanted
        self._compilations[job.key] = Compilation(job)
        return False

    def stop_compiling(self) -> None:
        """End the helper processes that `is_ready` has started."""
        for key in list(self._compilations):
            if (compilation := self._compilations.pop(key, None)) is not None:
                compilation.cancel()

    def rollout(self, request: Request) -> Result:
        """Simulate the batch. The first request of its kind may have to compile."""
        check_callbacks()
        inputs, spec = self._choose(request)
        kernel = self._kernels.get(spec)
        if kernel is None:
            kernel = self._kernels[spec] = self._find_kernel(self._job(inputs, spec, request))
        library.note_rollout()
        groups = start_groups(inputs.description, request)
        if groups is None:
            return kernel.run(request, inputs, self._threads)[0]
        results = [kernel.run(request.subset(group), inputs, self._threads)[0] for group in groups]
        return merged(results, groups)

    def audit(self, request: Request, state: State) -> UnsupportedModelError | None:
        """Compare one step of the kernel that ran the request. Return any gross disagreement."""
        inputs, spec = self._choose(request)
        if spec not in self._comparisons:
            self._comparisons[spec] = Comparison(self._kernels[spec], inputs, request.parameters)
        mismatch = self._comparisons[spec].lasting_mismatch(state, GROSS_ERROR)
        if mismatch.error <= GROSS_ERROR:
            return None
        return disagreement(self._model, mismatch, "along the plans that were made")

    def late_read(self, request: Request, result: Result, channel: Channel) -> torch.Tensor:
        """Have MuJoCo derive a channel from the samples' states, which spares a compilation."""
        model, controls = self._model, request.controls
        is_timed = channel.kind == "sensor" and model.sensor_history[channel.id, 0] > 0
        if is_timed or (self._inputs.description.has_delays and needs_forces(model, channel)):
            return self._reference.late_read(request, result, channel)  # it depends on the past
        fields = {name: state_channel(name) for name in STATE_FIELDS if name != "act" or model.na}
        if controls.is_closed_loop:
            fields["ctrl"] = CONTROLS
        moved = controls.actions.bodies if controls.actions else ()
        poses = [Channel("body", body, part) for body in moved for part in ("pos", "quat")]
        needed = frozenset({*fields.values(), *poses})
        if missing := needed - set(result.recorded):
            again = self.rollout(replace(request, channels=needed)).recorded
            result.recorded.update({c: again[c] for c in missing})
        samples, steps = controls.samples, controls.steps
        reached = {name: result.recorded[c].numpy() for name, c in fields.items()}
        if channel.is_state:
            values = reached.get(channel.attribute, np.zeros((samples, steps, 0)))
            return torch.from_numpy(values[..., state_part(model, channel)])
        dt = request.substeps * model.opt.timestep
        reached["time"] = request.sample_starts()[:, :1] + dt * np.arange(1, steps + 1)
        if "ctrl" not in reached:
            reached["ctrl"] = controls.values.to("cpu", torch.float64).numpy()
        if request.mocap is not None or moved:
            reached |= _mocap_poses(model, request, {c: result.recorded[c] for c in poses})
        return torch.from_numpy(self._reference.derive(request, reached, channel))

    @functools.cached_property
    def _reference(self) -> MujocoBackend:
        return MujocoBackend(self._model, self._threads)

    @functools.cached_property
    def _resizable(self) -> ModelInputs:
        """The inputs for samples with sizes of their own, in which more pairs can touch."""
        kinds = self._inputs.description.edited_kinds
        return self._inputs if "size" in kinds else _inputs(self._model, kinds | {"size"})

    def _choose(self, request: Request) -> tuple[ModelInputs, KernelSpec]:
        parameters = request.parameters
        is_resized = parameters is not None and "geom_size" in parameters.values
        inputs = self._resizable if is_resized else self._inputs
        spec = inputs.spec(request)
        if spec not in self._checked:
            if parameters is None or "body_subtreemass" not in parameters.values:
                check_subtree_masses(self._model, request.channels | request.controls.observed)
            self._checked.add(spec)
        return inputs, spec

    def _job(self, inputs: ModelInputs, spec: KernelSpec, request: Request) -> Job:
        check_channels(self._model, sorted(request.channels | request.controls.observed))
        parameters = request.parameters
        if parameters is not None:
            parameters = parameters.take(np.arange(min(len(parameters), _CHECKED_SETS)))
        key = library.kernel_key(inputs.description, spec, self._target)
        return Job(key, inputs, spec, self._target, parameters)

    def _find_kernel(self, job: Job) -> Kernel:
        compilation = self._compilations.get(job.key)
        code = None if compilation is None else compilation.result()
        self._compilations.pop(job.key, None)
        if code is not None:
            return library.load_kernel(job, code)
        return library.stored_kernel(job) or library.new_kernel(job)


def _mocap_poses(
    model: mujoco.MjModel, request: Request, moved: dict[Channel, torch.Tensor]
) -> dict[str, np.ndarray]:
    """Return mocap_pos and mocap_quat after each control. Actions have `moved` some bodies."""
    steps = request.controls.steps
    if request.mocap is None:
        rows = request.sample_starts()[:, None, mocap_part(model)].repeat(steps, axis=1)
    else:
        rows = request.sample_paths()[:, request.substeps :: request.substeps][:, :steps].copy()
    parts = dict(zip(("pos", "quat"), np.split(rows, [3 * model.nmocap], 2), strict=True))
    for channel, values in moved.items():
        width = values.shape[-1]
        first = width * model.body_mocapid[channel.id]
        parts[channel.attribute][..., first : first + width] = values.numpy()
    return {f"mocap_{name}": values for name, values in parts.items()}


def _inputs(model: mujoco.MjModel, edited_kinds: frozenset[str]) -> ModelInputs:
    pairs = checked_pairs(model, "size" in edited_kinds, moved_geoms(model, edited_kinds))
    return ModelInputs(model, Description(model, edited_kinds, pairs))
