"""A loaded kernel, and how threads run it on a batch."""

import functools
import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from zoplan.physics.backend import Request
from zoplan.physics.channels import Channel, channel_shape
from zoplan.physics.compiled.codegen.emit import emit
from zoplan.physics.compiled.codegen.machine import Function, Target, assemble
from zoplan.physics.compiled.description import Description
from zoplan.physics.compiled.rollout import trace_rollout

_LINE = 64
_HEADER_BYTES = 8


def compile_kernel(m: Description, channels: list[Channel], target: Target) -> bytes:
    """The size of a thread's scratch memory, followed by the object code."""
    source = emit(trace_rollout(m, channels), target.lanes)
    return source.scratch_bytes.to_bytes(_HEADER_BYTES, "little") + assemble(source.text, target)


def _aligned(size: int) -> np.ndarray:
    raw = np.empty(size + _LINE, np.uint8)
    start = -raw.ctypes.data % _LINE
    return raw[start : start + size]


@functools.cache
def _helpers(count: int, process: int) -> ThreadPoolExecutor:
    """One pool per process, because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(count, "zoplan-rollout")


class Kernel:
    """Machine code for one model and one list of channels. Any thread may call `run`."""

    def __init__(
        self, m: Description, channels: list[Channel], target: Target, code: bytes
    ) -> None:
        self._function = Function(code[_HEADER_BYTES:], target)
        self._scratch_bytes = int.from_bytes(code[:_HEADER_BYTES], "little")
        self._lanes, self._nv = target.lanes, m.nv
        self._shapes = {channel: channel_shape(m, channel) for channel in channels}
        self._width = sum(map(math.prod, self._shapes.values()))
        self._local = threading.local()

    def run(
        self, request: Request, placements: np.ndarray, threads: int
    ) -> tuple[dict[Channel, np.ndarray], np.ndarray, np.ndarray]:
        """Each channel [N, T, ...], which samples failed [N], and the final qvel [N, nv]."""
        knots = request.controls.knots.cpu().numpy().astype(np.float32, copy=False)
        first_knots, weights = request.controls.band()
        samples, (steps, band) = len(knots), weights.shape
        blocks = -(-samples // self._lanes)
        length, header = blocks * self._lanes, 1 + self._nv
        output = _aligned(4 * (header + self._width * steps) * length).view(np.float32)
        strides = (stride // 4 for stride in knots.strides)
        sizes = np.concatenate(
            [(0, samples, steps, request.substeps, length, band, *strides), first_knots]
        )
        inputs = np.concatenate([request.state, placements, weights.ravel()])
        arrays = (sizes, inputs, knots, output)
        addresses = [array.ctypes.data for array in arrays]
        # Helpers hold the arrays, so those stay alive if this thread is interrupted.
        jobs = [
            _helpers(threads - 1, os.getpid()).submit(self._work, addresses, arrays)
            for _ in range(min(threads, blocks) - 1)
        ]
        self._work(addresses, arrays)
        for job in jobs:
            if not job.cancel():
                job.result()
        table = output.reshape(-1, length)[:, :samples]
        entries, recorded, start = table[header:].reshape(-1, steps, samples).T, {}, 0
        for channel, shape in self._shapes.items():
            stop = start + math.prod(shape)
            recorded[channel] = entries[..., start:stop].reshape(samples, steps, *shape)
            start = stop
        return recorded, table[0] > 0, table[1:header].T

    def _work(self, addresses: list[int], arrays: tuple[np.ndarray, ...]) -> None:
        local = self._local
        if not hasattr(local, "scratch"):
            local.scratch = _aligned(self._scratch_bytes)
            local.address = local.scratch.ctypes.data
        self._function.call(*addresses, local.address)
