"""The machine code that gives the totals of a cost's terms, and their weighted sum."""

import collections
import contextlib
import hashlib
import itertools
import math
import threading
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from zoplan.fusion.compiling.lowering import Lowering, Strided
from zoplan.fusion.compiling.scalars import add, infinity, is_finite, mul
from zoplan.fusion.forms import SAMPLES, Form, Unsupported, reachable
from zoplan.physics.compiled.codegen.interface import size, uniform_input
from zoplan.physics.compiled.codegen.program import tracing
from zoplan.physics.compiled.codegen.routines.buffers import (
    Buffer,
    as_single,
    in_lanes,
)
from zoplan.physics.compiled.codegen.routines.routine import Routine
from zoplan.physics.compiled.codegen.scalars import choose
from zoplan.physics.compiled.codegen.symbols import Value, loop, select

LANES = 16
"""The samples of a block, which fill a line of the cache. A batch must have at least so many."""
_WIDE = (torch.float64, torch.int64)
_MOST_REPEATS = 8  # of the entries that torch would compute
_KEPT_IN_MEMORY = 64
_KERNELS = collections.OrderedDict[bytes, "CostKernel | None"]()
_LOCK = threading.Lock()


class CostKernel:
    """Computes forms [N] for any N. Raises `Unsupported` if torch would do that better."""

    def __init__(self, totals: Sequence[Form]) -> None:
        parts = reachable(totals)
        self._totals = totals
        self._numbers = sorted({part.detail for part in parts if part.op == "number"})
        arrays = sorted((part for part in parts if part.op == "array"), key=lambda x: x.detail)
        self._arrays = [(each.detail, _sample_axis(each)) for each in arrays]
        self._dtype = torch.float64 if any(map(_is_wide, parts)) else torch.float32
        budget = _MOST_REPEATS * sum(abs(math.prod(part.shape)) for part in parts)
        with tracing(self._dtype is torch.float64) as program:
            kinds = self._trace(arrays, budget)
        self._routine = Routine(program, LANES, kinds)

    def run(self, inputs: list[Any], weights: Sequence[float], failed: Tensor) -> list[Tensor]:
        """Return each total [N], and then the sum as `weighted_sum` gives it.

        A total is zero if its weight is.
        """
        samples, failed = failed.shape[0], failed.contiguous()
        output = failed.new_empty((len(weights) + 1, samples), dtype=self._dtype)
        arguments, in_use = [samples, output.data_ptr(), failed.data_ptr()], []
        for slot, axis in self._arrays:
            array = inputs[slot]
            array = array if type(array) is Tensor else torch.from_numpy(array)
            strides = array.stride()
            if axis is not None and strides[axis] != 1:
                array = array.movedim(axis, -1).contiguous().movedim(-1, axis)
                strides = array.stride()
            in_use.append(array)
            arguments += (array.data_ptr(), *strides)
        self._routine(*arguments, *map(inputs.__getitem__, self._numbers), *weights)
        rows = list(output.unbind())
        if self._dtype is torch.float32:
            return rows
        dtypes = [total.dtype for total in self._totals]
        dtypes.append(torch.float64 if torch.float64 in dtypes else torch.float32)
        return list(map(Tensor.to, rows, dtypes))

    def _trace(self, arrays: list[Form], budget: float) -> str:
        """Trace the kernel for the arguments that `run` lists, and return their kinds."""
        places = itertools.count()
        samples, output, failed = (size(next(places)) for _ in range(3))
        inputs: dict[int, Any] = {}
        for array in arrays:
            buffer = Buffer(size(next(places)), _name(array.dtype))
            inputs[array.detail] = Strided(buffer, [size(next(places)) for _ in array.shape])
        integers = next(places)
        count = len(self._numbers) + len(self._totals)
        numbers = [in_lanes(uniform_input(integers + k)) for k in range(count)]
        inputs.update(zip(self._numbers, numbers, strict=False))
        with loop((samples + (LANES - 1)) // LANES) as block:
            block.block.gathers = True
            # The last block overlaps the one before, so that nothing is read past the end.
            first = choose(block * LANES + LANES < samples, block * LANES, samples - LANES)
            rows = Buffer(output, _name(self._dtype)).after(first)
            cost: Value = 0.0
            totals = _lowered(self._totals, Lowering(inputs, first, budget))
            for row, weight in enumerate(numbers[len(self._numbers) :]):
                total = select(abs(weight) > 0.0, totals[row], 0.0)
                rows.put(row * samples, total)
                cost = add(cost, mul(total, weight))
            if all(total.dtype is torch.float32 for total in self._totals):
                cost = as_single(cost)
            is_sound = is_finite(cost) & (Buffer(failed, "bool").get(first) < 0.5)
            rows.put(len(totals) * samples, select(is_sound, cost, infinity()))
        return "q" * integers + "d" * count


def digest(totals: Sequence[Form]) -> bytes:
    """Return a hash of all that a kernel depends on."""
    return hashlib.sha256(b"".join(total.digest for total in totals)).digest()


def kernel_for(totals: Sequence[Form]) -> CostKernel | None:
    """Return the kernel, which is compiled unless this process has it. None leaves it to torch."""
    key = digest(totals)
    with _LOCK:
        if key in _KERNELS:
            _KERNELS.move_to_end(key)
            return _KERNELS[key]
    kernel = None
    with contextlib.suppress(Unsupported, RecursionError):
        kernel = CostKernel(totals)
    with _LOCK:
        _KERNELS[key] = kernel
        dropped = _KERNELS.popitem(last=False) if len(_KERNELS) > _KEPT_IN_MEMORY else None
    del dropped  # freeing machine code waits for LLVM's lock, so it happens outside of ours
    return kernel


def _lowered(totals: Sequence[Form], lowering: Lowering) -> list[Value]:
    """Return the totals of a block. The sums over time share one loop."""
    by_length = collections.defaultdict(list)
    for total in totals:
        if total.op == "reduced":
            by_length[total.operands[0].shape[total.detail[1]]].append(total)
    found: dict[Form, Value] = {}
    for sums in by_length.values():
        found.update(zip(sums, lowering.reduce_together(sums, (None,)), strict=True))
    return [found[total] if total in found else lowering.at(total, (None,)) for total in totals]


def _is_wide(form: Form) -> bool:
    """Return whether it computes with more bits than float32 has."""
    is_conversion = form.op == "mapped" and form.detail == "same"
    return any(
        operand.dtype in _WIDE and not (is_conversion and form.dtype not in _WIDE)
        for operand in form.operands
        if form.op in ("mapped", "reduced", "scanned")
    ) or (form.dtype in _WIDE and SAMPLES in form.shape)


def _sample_axis(array: Form) -> int | None:
    return array.shape.index(SAMPLES) if SAMPLES in array.shape else None


def _name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")
