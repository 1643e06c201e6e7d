"""Traces a form's entry at an index, for a block of samples. Nothing between is ever stored.

An index holds a number or a loop's symbol for each axis, and None for the samples.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch

from zoplan.fusion.compiling.scalars import FUNCTIONS, infinity
from zoplan.fusion.forms import SAMPLES, Form, Unsupported
from zoplan.physics.compiled.codegen.memory import Array, Variable
from zoplan.physics.compiled.codegen.program import Block, Kind, current
from zoplan.physics.compiled.codegen.routines.buffers import Buffer, as_single, in_lanes
from zoplan.physics.compiled.codegen.symbols import Symbol, Value, is_symbol, loop, when

Index = tuple[Value, ...]
_UNROLLED = 4  # a longer axis gets a loop
_MOST_NODES = 20_000  # which take a second or two to compile


class Strided(NamedTuple):
    """An array among the inputs. Its samples, if it has any, are adjacent."""

    buffer: Buffer
    strides: Sequence[Value]


class Lowering:
    """Has one method `_<op>` for each kind of form. Make it in the body of the loop over blocks.

    Each entry is computed in the outermost loop that determines it, and only once there.

    Args:
        inputs: By slot, each number's symbol and each array.
        first: The block's first sample.
        budget: How many entries may be computed for a sample. Entries that an inner loop needs
            again and again can make a kernel slower than torch.
    """

    def __init__(self, inputs: Mapping[int, Any], first: Value, budget: float) -> None:
        self._inputs = inputs
        self._first = first
        self._budget = budget
        self._outermost = current().block
        self._passes: dict[Block, float] = {self._outermost: 1.0}
        self._known: dict[tuple[bytes, Index], Symbol] = {}
        self._scans: dict[tuple[bytes, Index], Array] = {}

    def at(self, form: Form, index: Index) -> Symbol:
        """Return an entry."""
        key = (form.digest, index)
        if key not in self._known:
            with self._where_determined(index) as block:
                self._budget -= self._passes[block]
                if self._budget < 0 or current().node_count > _MOST_NODES:
                    raise Unsupported
                self._known[key] = in_lanes(getattr(self, f"_{form.op}")(form, index))
        return self._known[key]

    def reduce_together(self, forms: Sequence[Form], index: Index) -> list[Symbol]:
        """Return an entry of several reductions of one length, from one loop."""

        def include(totals: Sequence[Value], k: Value) -> tuple[Value, ...]:
            return tuple(
                self._combined(form, total, self.at(form.operands[0], _put(index, form, k)))
                for form, total in zip(forms, totals, strict=True)
            )

        length = forms[0].operands[0].shape[forms[0].detail[1]]
        totals = tuple(map(_neutral, forms))
        if length <= _UNROLLED:
            return list(functools.reduce(include, range(length), totals))
        running = Variable(totals)
        with self._loop(length) as k:
            running.set(include(running.get(), k))
        return list(running.get())

    def _array(self, form: Form, index: Index) -> Value:
        buffer, strides = self._inputs[form.detail]
        offset = sum(i * stride for i, stride in zip(index, strides, strict=True) if i is not None)
        return (
            buffer.after(offset).get(self._first) if SAMPLES in form.shape else buffer.one(offset)
        )

    def _number(self, form: Form, index: Index) -> Value:
        return self._inputs[form.detail]

    def _constant(self, form: Form, index: Index) -> Value:
        return form.detail

    def _mapped(self, form: Form, index: Index) -> Value:
        values = []
        for operand in form.operands:
            own = zip(operand.shape, index[len(index) - len(operand.shape) :], strict=True)
            values.append(self.at(operand, tuple(0 if size == 1 else i for size, i in own)))
        return _rounded(form, FUNCTIONS[form.detail](*values))

    def _viewed(self, form: Form, index: Index) -> Value:
        def along(first: int, steps: Sequence[int]) -> Value:
            return sum((i * step for i, step in zip(index, steps, strict=True) if step), first)

        return self.at(form.operands[0], tuple(axis and along(*axis) for axis in form.detail))

    def _reshaped(self, form: Form, index: Index) -> Value:
        (operand,) = form.operands
        old = [size for size in operand.shape if size != SAMPLES]
        new = [(size, i) for size, i in zip(form.shape, index, strict=True) if size != SAMPLES]
        found = []
        while old and new and old[0] == new[0][0]:  # so that time stays out of the divisions
            found.append(new.pop(0)[1])
            del old[0]
        flat: Value = 0
        for size, i in new:
            flat = flat * size + i
        for axis, size in enumerate(old):
            stride = math.prod(old[axis + 1 :])
            found.append(0 if size == 1 else flat // stride)
            flat = flat - found[-1] * stride
        found.insert(operand.shape.index(SAMPLES), None)
        return self.at(operand, tuple(found))

    def _joined(self, form: Form, index: Index) -> Value:
        axis = form.detail
        k, chosen = index[axis], Variable[Value](0.0)
        ends = itertools.accumulate(part.shape[axis] for part in form.operands)
        for part, end in zip(form.operands, ends, strict=True):
            start = end - part.shape[axis]
            if is_symbol(k):
                passes = self._passes[current().block] * part.shape[axis] / form.shape[axis]
                with when((k >= start) & (k < end)):
                    self._passes[current().block] = passes
                    # With an index of its own, nothing is read outside the branch.
                    own = Symbol("add", Kind.INDEX, (k, -start)) if end - start > 1 else 0
                    chosen.set(self.at(part, (*index[:axis], own, *index[axis + 1 :])))
            elif k < end:
                return self.at(part, (*index[:axis], k - start, *index[axis + 1 :]))
        return chosen.get()

    def _reduced(self, form: Form, index: Index) -> Value:
        return self.reduce_together([form], index)[0]

    def _scanned(self, form: Form, index: Index) -> Value:
        axis = form.detail[1]
        others = (*index[:axis], *index[axis + 1 :])
        key = (form.digest, others)
        if key not in self._scans:
            with self._where_determined(others):
                entries = self._scans[key] = Array(form.shape[axis], object())
                running = Variable(_neutral(form))
                with self._loop(form.shape[axis]) as k:
                    entry = self.at(form.operands[0], _put(others, form, k))
                    entries[k] = total = self._combined(form, running.get(), entry)
                    running.set(total)
        return self._scans[key][index[axis]]

    def _banded(self, form: Form, index: Index) -> Value:
        (knots, table), (_, step, place, control) = form.operands, index
        first, (stride,) = self._inputs[table.detail]
        return self.at(knots, (None, first.index(step * stride) + place, control))

    def _combined(self, form: Form, total: Value, entry: Value) -> Value:
        return _rounded(form, FUNCTIONS[form.detail[0]](total, entry))

    @contextmanager
    def _loop(self, length: int) -> Iterator[Symbol]:
        passes = self._passes[current().block] * length
        with loop(length) as k:
            k.block.gathers = True
            self._passes[k.block] = passes
            yield k

    @contextmanager
    def _where_determined(self, index: Index) -> Iterator[Block]:
        """Trace the body before those of the open loops and branches that the index ignores."""
        program = current()
        inner = program.block
        path = inner.path()
        homes = [self._outermost, *(i.block for i in index if is_symbol(i))]
        depth = max(map(path.index, homes))
        for block in path[depth + 1 :]:
            block.is_open = False
        program.block = path[depth]
        yield program.block
        program.block = inner
        for block in path[depth + 1 :]:
            block.is_open = True


def _put(index: Index, form: Form, k: Value) -> Index:
    """Return the index with `k` on the axis that a reduction or a scan runs along."""
    return (*index[: form.detail[1]], k, *index[form.detail[1] :])


def _neutral(form: Form) -> Value:
    ends = {"add": 0.0, "mul": 1.0, "minimum": infinity(), "maximum": -infinity()}
    return in_lanes(ends[form.detail[0]])


def _rounded(form: Form, value: Value) -> Value:
    return as_single(in_lanes(value)) if form.dtype is torch.float32 else value
