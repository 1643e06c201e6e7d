"""A loaded kernel, and how threads run it on a batch."""

import array
import math
import threading
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from zoplan.physics.backend import Request, Result
from zoplan.physics.channels import Channel, channel_shape
from zoplan.physics.compiled.codegen.emit import emit
from zoplan.physics.compiled.codegen.machine import Function, Target, assemble
from zoplan.physics.compiled.description import Description
from zoplan.physics.compiled.helpers import Shared
from zoplan.physics.compiled.rollout import trace_rollout

_HEADER_BYTES = 8


def compile_kernel(m: Description, channels: list[Channel], target: Target) -> bytes:
    """The size of a thread's scratch memory, followed by the object code."""
    source = emit(trace_rollout(m, channels), target.lanes)
    return source.scratch_bytes.to_bytes(_HEADER_BYTES, "little") + assemble(source.text, target)


@dataclass(frozen=True)
class _Layout:
    """A channel's first entry, its shape, and the entries from one index to the next."""

    first: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class Kernel:
    """Machine code for one model and one list of channels. Any thread may call `run`."""

    def __init__(
        self, m: Description, channels: list[Channel], target: Target, code: bytes
    ) -> None:
        self._function = Function(code[_HEADER_BYTES:], target)
        self._scratch_bytes = int.from_bytes(code[:_HEADER_BYTES], "little")
        self._lanes, self._nv, self._width = target.lanes, m.nv, 0
        self._layouts: dict[Channel, _Layout] = {}
        for channel in channels:
            shape = channel_shape(m, channel)
            strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
            self._layouts[channel] = _Layout(self._width, shape, strides)
            self._width += math.prod(shape)
        self._local = threading.local()

    def run(self, request: Request, placements: np.ndarray, threads: int) -> tuple[Result, Tensor]:
        """The result, and the final qvel [N, nv].

        A rollout leaves the caches cold, and each call into torch or NumPy then takes 20 us. So
        there are few before the helpers start, and the rest are made while those work.
        """
        knots = request.controls.knots.to("cpu", torch.float32)
        first_knots, weights = request.controls.band()
        samples, (steps, band) = knots.shape[0], weights.shape
        blocks = -(-samples // self._lanes)
        row, header = blocks * self._lanes, 1 + self._nv
        output = knots.new_empty((header + self._width * steps) * row)  # torch aligns to 64 bytes
        sizes = array.array("q", (0, samples, steps, request.substeps, row, band, *knots.stride()))
        sizes.frombytes(first_knots.tobytes())
        inputs = b"".join((request.state.tobytes(), placements.tobytes(), weights.tobytes()))

        def work() -> None:
            addresses = (sizes.buffer_info()[0], inputs, knots.data_ptr(), output.data_ptr())
            self._function.call(*addresses, self._scratch())

        shared = Shared(work, min(threads, blocks) - 1)
        entry = steps * row
        recorded = {
            channel: output.as_strided(
                (samples, steps, *layout.shape),
                (1, row, *(entry * stride for stride in layout.strides)),
                header * row + layout.first * entry,
            )
            for channel, layout in self._layouts.items()
        }
        marks = output[:samples]
        qvel = output.as_strided((samples, self._nv), (1, row), row)
        shared.finish()
        return Result(recorded, marks.bool()), qvel

    def _scratch(self) -> int:
        local = self._local
        if not hasattr(local, "scratch"):
            local.scratch = torch.empty(self._scratch_bytes, dtype=torch.uint8, device="cpu")
            local.address = local.scratch.data_ptr()
        return local.address
