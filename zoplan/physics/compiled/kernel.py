"""A loaded kernel, and how threads run it on a batch."""

import array
import functools
import math
import struct
import threading

import numpy as np
import torch
from torch import Tensor

from zoplan.physics.batch.channels import Channel
from zoplan.physics.batch.large_coordinates import is_position
from zoplan.physics.batch.request import Request, Result
from zoplan.physics.compiled.codegen.emit import ENTRY_POINT, emit
from zoplan.physics.compiled.codegen.machine import Module, Target, assemble
from zoplan.physics.compiled.codegen.threads import run_together
from zoplan.physics.compiled.collision.failures import OUT_OF_ROOM
from zoplan.physics.compiled.dump import dump_kernel
from zoplan.physics.compiled.layout import Layout, Slot
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.model_inputs import ModelInputs
from zoplan.physics.compiled.spec import KernelSpec
from zoplan.physics.compiled.step.rollout import trace_rollout
from zoplan.physics.model.delays import commands_by_step

_HEADER = struct.Struct("<II")
_FEWEST_LANES = 4


def compile_kernel(m: Description, spec: KernelSpec, target: Target) -> bytes:
    """Return a header with the scratch memory's size and the lanes, then the object code."""
    lanes = max(_FEWEST_LANES, target.lanes // 2) if spec.is_double else target.lanes
    program = trace_rollout(m, spec)
    source = emit(program, lanes, target.is_windows)
    dump_kernel(m.digest(), spec, program, source.text, target)
    return _HEADER.pack(source.scratch_bytes, lanes) + assemble(source.text, target)


class Kernel:
    """Machine code for one spec, and for every model with one digest. Any thread may call `run`."""

    def __init__(self, m: Description, spec: KernelSpec, target: Target, code: bytes) -> None:
        self.spec = spec
        self._module = Module(code[_HEADER.size :], target)
        self._address = self._module.address(ENTRY_POINT)
        self._scratch_bytes, self._lanes = _HEADER.unpack_from(code)
        self._layout = layout = Layout.of(m, spec)
        self._entries = layout.entries
        self._local = threading.local()
        # For each channel: its first entry, its shape, and the entries from one index to the next.
        self._places: dict[Channel, tuple[int, tuple[int, ...], tuple[int, ...]]] = {}
        first = 0
        for channel, shape in zip(spec.recorded, layout.shapes, strict=True):
            strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
            self._places[channel] = (first, shape, strides)
            first += math.prod(shape)

    def run(self, request: Request, model: ModelInputs, threads: int) -> tuple[Result, np.ndarray]:
        """Return the result, and the final qvel [N, nv].

        The request's starts must share their mocap poses with its state, and lie near it.
        """
        controls = request.controls
        samples, steps = controls.samples, controls.steps
        source = controls.knots if controls.weights is None else controls.weights[..., None]
        if not source.is_cpu or source.dtype is not torch.float32:  # asking takes less than `to`
            source = source.to("cpu", torch.float32)
        blocks = -(-samples // self._lanes)
        row = blocks * self._lanes
        table_size = self._entries * steps * row
        header_size = self._layout.header_rows * row
        output = source.new_empty(header_size + table_size * (1 + request.is_far))  # aligned to 64
        sizes, inputs, _in_use = self._arguments(request, model, source, row)
        arguments = (sizes.buffer_info()[0], inputs.ctypes.data, source.data_ptr())
        job = (self._address, *arguments, output.data_ptr())
        scratches = self._scratches(min(threads, blocks))
        model.lend_contexts(scratches, request.parameters if self.spec.has_own_sizes else None)
        views = functools.partial(self._views, output, samples, steps, row)
        recorded, marks, qvel = run_together(job, scratches, threads, views)
        if request.is_far:
            for channel in filter(functools.partial(is_position, model.description), recorded):
                rest = recorded[channel]
                offset = rest.storage_offset() + table_size
                origin = output.as_strided(rest.shape, rest.stride(), offset)
                recorded[channel] = rest.double().add_(origin)
        masks = map(torch.from_numpy, (marks != 0, marks == OUT_OF_ROOM))
        return Result(recorded, *masks), qvel

    def _arguments(
        self, request: Request, model: ModelInputs, source: Tensor, row: int
    ) -> tuple["array.array[int]", np.ndarray, list[object]]:
        """Return `sizes`, `inputs`, and the objects that must live while the kernel reads them."""
        layout, m, controls = self._layout, model.description, request.controls
        first_knots, weights = controls.band()
        steps, band = weights.shape
        columns = _lane_columns(request) if layout.lane_rows else 0
        table_start = layout.lane_table(steps, band)
        inputs = np.empty(table_start + layout.lane_rows * (columns + self._lanes))
        inputs[layout.state] = request.state
        if m.has_delays:
            history = m.state_slices["history"]
            inputs[history] = commands_by_step(model.model, inputs[history], request.state[0])
        inputs[layout.shared] = m.shared_inputs
        inputs[layout.knot_weights(0, band) : table_start] = weights.ravel()
        if columns:
            table = inputs[table_start:].reshape(layout.lane_rows, -1)
            model.fill_lane_table(table, request, self.spec, layout)
        path = None if request.mocap is None else np.ascontiguousarray(request.mocap, np.float64)
        margins = m.margins.first(request.state, path)
        geometry = model.geometry(request.parameters) if self.spec.has_own_sizes else m.geometry
        in_use: list[object] = [path, margins, geometry]
        sizes = array.array("q", bytes(8 * layout.first_knot(0)) + first_knots.tobytes())
        sizes[Slot.SAMPLES] = controls.samples
        sizes[Slot.STEPS] = steps
        sizes[Slot.SUBSTEPS] = request.substeps
        sizes[Slot.ROW_LENGTH] = row
        sizes[Slot.BAND] = band
        sizes[Slot.IS_FAR] = request.is_far
        sizes[Slot.LANE_COLUMNS] = columns
        sizes[Slot.LANE_ROW_LENGTH] = columns + self._lanes
        sizes[Slot.GEOMETRY] = 0 if geometry is None else geometry.address
        sizes[Slot.MARGINS] = sizes[Slot.FIRST_MARGINS] = m.margins.address
        if margins is not m.margins.later:
            sizes[Slot.FIRST_MARGINS] = margins.ctypes.data
        sizes[Slot.MOCAP] = 0 if path is None else path.ctypes.data
        strides = source.stride()
        sizes[Slot.SAMPLE_STRIDE], sizes[Slot.KNOT_STRIDE], sizes[Slot.CONTROL_STRIDE] = strides
        if controls.feedback is not None:
            gains = np.ascontiguousarray(controls.feedback.gains, np.float32)
            reference = np.ascontiguousarray(controls.feedback.reference, np.float64)
            sizes[Slot.GAINS] = gains.ctypes.data
            sizes[Slot.REFERENCE] = reference.ctypes.data
            in_use += [gains, reference]
        if controls.actions is not None:
            memory = np.ascontiguousarray(controls.memory, np.float64)
            sizes[Slot.PERIOD] = min(request.substeps, controls.actions.substeps(model.model))
            sizes[Slot.MEMORY] = memory.ctypes.data
            sizes[Slot.WEIGHTS] = controls.actions.packed_weights.ctypes.data
            in_use.append(memory)
        return sizes, inputs, in_use

    def _views(
        self, output: Tensor, samples: int, steps: int, row: int
    ) -> tuple[dict[Channel, Tensor], np.ndarray, np.ndarray]:
        """Return the channels, the marks of the failed samples, and the final qvel."""
        entry = steps * row
        start = self._layout.output_row(1) * row
        recorded = {
            channel: output.as_strided(
                (samples, steps, *shape),
                (1, row, *(entry * stride for stride in strides)),
                start + first * entry,
            )
            for channel, (first, shape, strides) in self._places.items()
        }
        header = output.numpy()[: self._layout.header_rows * row].reshape(-1, row)[:, :samples]
        return recorded, header[0], header[1:].T

    def _scratches(self, count: int) -> list[int]:
        """Return the addresses of working memory that only this calling thread's workers use."""
        buffers = vars(self._local).setdefault("buffers", [])
        while len(buffers) < count:
            buffers.append(torch.empty(self._scratch_bytes, dtype=torch.uint8, device="cpu"))
        return [buffer.data_ptr() for buffer in buffers[:count]]


def _lane_columns(request: Request) -> int:
    """Return after how many samples both the starts and the parameters repeat."""
    counts = [len(each) for each in (request.starts, request.parameters) if each is not None]
    return min(math.lcm(*counts), request.controls.samples)
