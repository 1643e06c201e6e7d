"""The compiled back end: finds or builds the kernel for a request, and runs it."""

import collections
import functools
import hashlib
import math
import threading
from dataclasses import replace
from pathlib import Path

import mujoco
import numpy as np
import torch

from zoplan.physics.backends.mujoco_backend import MujocoBackend
from zoplan.physics.batch.channels import (
    CONTROLS,
    STATE_FIELDS,
    Channel,
    channel_shape,
    state_channel,
    state_part,
)
from zoplan.physics.batch.policy import Network
from zoplan.physics.batch.request import Request, Result
from zoplan.physics.compiled import cache
from zoplan.physics.compiled.codegen.machine import host_target
from zoplan.physics.compiled.kernel import Kernel, compile_kernel
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.support import check_channels, checked_pairs
from zoplan.physics.compiled.verify import verify
from zoplan.physics.model.randomization import Variants

_KEPT_IN_MEMORY = 32
_LOADED: collections.OrderedDict[str, Kernel] = collections.OrderedDict()
_LOCK = threading.Lock()


@functools.cache
def _compiler_version() -> str:
    """A hash of the compiler's source, so that no edit or upgrade can meet a stale kernel."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class CompiledBackend:
    """Rollouts in float32, one sample per SIMD lane."""

    name = "compiled"
    dtype = torch.float32

    def __init__(self, model: mujoco.MjModel, threads: int, variants: Variants | None) -> None:
        pairs = checked_pairs(model)
        self._model, self._threads = model, threads
        self._description, self._target = Description(model, variants, pairs), host_target()
        self._kernels: dict[tuple[frozenset[Channel], Network | None, bool], Kernel] = {}
        self._widths: dict[frozenset[Channel], int] = {}
        self._variants = variants
        models = variants.models if variants and variants.models_differ else (model,)
        self._references = [MujocoBackend(each, threads) for each in models]
        self.bytes_per_sample = 4 * (1 + model.nv)

    def bytes_per_entry(self, channels: frozenset[Channel]) -> int:
        """The memory that one control of one sample takes."""
        if channels not in self._widths:
            widths = (math.prod(channel_shape(self._model, channel)) for channel in channels)
            self._widths[channels] = self._model.nu + sum(widths)
        return 4 * self._widths[channels]

    def rollout(self, request: Request) -> Result:
        """Simulate the batch. The first request for a set of channels may have to compile."""
        key = (request.channels, request.controls.network, request.mocap is not None)
        if key not in self._kernels:
            self._kernels[key] = self._find_kernel(sorted(request.channels), *key[1:])
        return self._kernels[key].run(request, self._description, self._threads)[0]

    def late_read(self, request: Request, result: Result, channel: Channel) -> torch.Tensor:
        """MuJoCo derives the channel from the samples' states, which spares a compilation."""
        fields = {f: state_channel(f) for f in STATE_FIELDS if f != "act" or self._model.na}
        if request.controls.network:
            fields["ctrl"] = CONTROLS
        if missing := set(fields.values()) - set(result.recorded):
            again = self.rollout(replace(request, channels=frozenset(fields.values()))).recorded
            result.recorded.update({c: again[c] for c in missing})
        samples, steps = request.controls.samples, request.controls.steps
        states = {field: result.recorded[c].numpy() for field, c in fields.items()}
        if channel.is_state:
            values = states.get(channel.attribute, np.zeros((samples, steps, 0)))
            return torch.from_numpy(values[..., state_part(self._model, channel)])
        dt = request.substeps * self._model.opt.timestep
        states["time"] = np.tile(request.state[0] + dt * np.arange(1, steps + 1), (samples, 1))
        if "ctrl" not in states:
            states["ctrl"] = request.controls.values.to("cpu", torch.float64).numpy()
        if request.mocap is not None:
            reached = request.mocap[request.substeps :: request.substeps][:steps]
            poses = np.broadcast_to(reached, (samples, *reached.shape))
            states["mocap_pos"], states["mocap_quat"] = np.split(poses, [3 * self._model.nmocap], 2)
        derived = np.empty((samples, steps, *channel_shape(self._model, channel)))
        draws = request.each_draw(len(self._references)) % len(self._references)
        for draw in np.unique(draws):
            rows, reference = draws == draw, self._references[draw]
            own = {name: values[rows] for name, values in states.items()}
            derived[rows] = reference.derive(request.state, own, channel)
        return torch.from_numpy(derived)

    def _find_kernel(self, channels: list[Channel], network: Network | None, moves: bool) -> Kernel:
        check_channels(self._model, [*channels, *(network.inputs if network else ())])
        parts = (self._description.digest(), channels, network, self._target, mujoco.__version__)
        key = hashlib.sha256(repr((*parts, moves, _compiler_version())).encode()).hexdigest()
        with _LOCK:
            kernel = _LOADED.pop(key, None) or self._load(key, channels, network, moves)
            _LOADED[key] = kernel
            if len(_LOADED) > _KEPT_IN_MEMORY:
                _LOADED.popitem(last=False)
        return kernel

    def _load(
        self, key: str, channels: list[Channel], network: Network | None, moves: bool
    ) -> Kernel:
        m, target = self._description, self._target
        if code := cache.load(key):
            return Kernel(m, channels, target, code)
        code = compile_kernel(m, channels, target, network, moves)
        kernel = Kernel(m, channels, target, code)
        verify(self._model, self._variants, kernel, m, channels, network, moves)
        cache.store(key, code)
        return kernel
