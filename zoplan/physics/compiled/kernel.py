"""A loaded kernel, and how threads run it on a batch."""

import array
import ctypes
import functools
import math
import threading
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from zoplan.physics.batch.channels import Channel, channel_shape
from zoplan.physics.batch.large_coordinates import is_position
from zoplan.physics.batch.policy import Network
from zoplan.physics.batch.request import Request, Result
from zoplan.physics.compiled.codegen.emit import ENTRY_POINT, emit
from zoplan.physics.compiled.codegen.machine import Module, Target, assemble
from zoplan.physics.compiled.codegen.threads import run_together
from zoplan.physics.compiled.collision.guard import Context, can_call_colliders
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model.geometry import Geometry
from zoplan.physics.compiled.model.sensed import Sight
from zoplan.physics.compiled.step.rollout import trace_rollout

_HEADER_BYTES = 8
_NO_DRAWS = np.empty((0, 0))


def compile_kernel(
    m: Description,
    channels: list[Channel],
    target: Target,
    network: Network | None = None,
    moves: bool = False,
) -> bytes:
    """The size of a thread's scratch memory, followed by the object code."""
    source = emit(trace_rollout(m, channels, network, moves), target.lanes)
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
        self._module = Module(code[_HEADER_BYTES:], target)
        self._address = self._module.address(ENTRY_POINT)
        self._scratch_bytes = int.from_bytes(code[:_HEADER_BYTES], "little")
        self._lanes, self._nv, self._width = target.lanes, m.nv, 0
        self._layouts: dict[Channel, _Layout] = {}
        for channel in channels:
            shape = channel_shape(m, channel)
            strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
            self._layouts[channel] = _Layout(self._width, shape, strides)
            self._width += math.prod(shape)
        self._local = threading.local()

    def run(self, request: Request, m: Description, threads: int) -> tuple[Result, Tensor]:
        """The result, and the final qvel [N, nv], for a model with the kernel's digest."""
        knots = request.controls.knots
        if not knots.is_cpu or knots.dtype is not torch.float32:  # asking takes less than `to`
            knots = knots.to("cpu", torch.float32)
        first_knots, weights = request.controls.band()
        samples, (steps, band) = knots.shape[0], weights.shape
        blocks = -(-samples // self._lanes)
        row, header = blocks * self._lanes, 1 + self._nv
        size = self._width * steps * row
        output = knots.new_empty(header * row + size * (1 + request.is_far))  # aligned to 64 bytes
        draws, table = 0, _NO_DRAWS
        if m.draws is not None and request.starts is not None:
            changes = (request.starts - request.state)[:, 1 : 1 + m.nq + m.nv + m.na]
            draws, table = len(changes), m.draws.table(changes, request.picks, self._lanes)
        sizes = array.array("q", (0, samples, steps, request.substeps, row, band, request.is_far))
        path = None if request.mocap is None else np.ascontiguousarray(request.mocap, np.float64)
        margins = m.margins.first(request.state, path)
        first = m.margins.address if margins is m.margins.later else margins.ctypes.data
        tables = (m.geometry.address if m.geometry else 0, first, m.margins.address)
        mocap = 0 if path is None else path.ctypes.data
        sizes.extend((draws, table.shape[1], *tables, mocap, *knots.stride()))
        sizes.frombytes(first_knots.tobytes())
        inputs = array.array("d", request.state.tobytes())
        inputs.frombytes(m.placements.tobytes() + weights.tobytes() + table.tobytes())
        arguments = (sizes.buffer_info()[0], inputs.buffer_info()[0], knots.data_ptr())
        job = (self._address, *arguments, output.data_ptr())
        scratches = self._scratches(min(threads, blocks))
        if (m.geometry or m.sight.has_surfaces) and can_call_colliders():
            _lend_contexts(m.geometry or m.sight, scratches)
        views = functools.partial(self._views, output, samples, steps, row)
        recorded, marks, qvel = run_together(job, scratches, threads, views)
        if request.is_far:
            for channel in filter(functools.partial(is_position, m), recorded):
                rest = recorded[channel]
                origin = output.as_strided(rest.shape, rest.stride(), rest.storage_offset() + size)
                recorded[channel] = rest.double().add_(origin)
        return Result(recorded, marks.bool()), qvel

    def _views(
        self, output: Tensor, samples: int, steps: int, row: int
    ) -> tuple[dict[Channel, Tensor], Tensor, Tensor]:
        """The channels, the marks of the failed samples, and the final qvel."""
        entry = steps * row
        recorded = {
            channel: output.as_strided(
                (samples, steps, *layout.shape),
                (1, row, *(entry * stride for stride in layout.strides)),
                (1 + self._nv) * row + layout.first * entry,
            )
            for channel, layout in self._layouts.items()
        }
        return recorded, output[:samples], output.as_strided((samples, self._nv), (1, row), row)

    def _scratches(self, count: int) -> list[int]:
        """The addresses of working memory that only this calling thread's workers use."""
        buffers = vars(self._local).setdefault("buffers", [])
        while len(buffers) < count:
            buffers.append(torch.empty(self._scratch_bytes, dtype=torch.uint8, device="cpu"))
        return [buffer.data_ptr() for buffer in buffers[:count]]


def _lend_contexts(geometry: Geometry | Sight, scratches: list[int]) -> None:
    """Give each worker of this calling thread an `mjData` of its own."""
    contexts = vars(geometry.per_thread).setdefault("contexts", [])
    while len(contexts) < len(scratches):
        contexts.append(Context(geometry.model))
    for scratch, context in zip(scratches, contexts, strict=False):
        ctypes.c_int64.from_address(scratch).value = context.address
