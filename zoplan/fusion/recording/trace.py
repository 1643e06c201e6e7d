"""One call of a cost: the path that it takes, its inputs, and the values that it has asked for."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from threading import get_ident
from types import EllipsisType, NoneType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zoplan.fusion.forms import Form, Unsupported
from zoplan.fusion.operations.operation import Operation
from zoplan.fusion.recording.deferred import Deferred, in_torch, real
from zoplan.fusion.recording.learning import new_step, with_result
from zoplan.fusion.recording.steps import Slot, Step, replaced

# A call that goes beyond these goes on in torch. Its results stay in memory while it is learnt.
_LONGEST_PATH = 1000
_MOST_BYTES = 2**29
_MOST_STEPS = 10_000
_NUMBERS = {float: float, int: int, bool: bool, np.float64: float, np.float32: float, np.int64: int}
_PLAIN = frozenset({NoneType, EllipsisType, str, torch.dtype, torch.device, torch.memory_format})
_BOUNDS = frozenset({int, NoneType, np.int64, np.int32})
_ends = operator.attrgetter("start", "stop", "step")
_UNSEEN = Step()
_wrapper = Tensor._make_wrapper_subclass


@dataclass(eq=False)
class Tree:
    """The paths that a cost has taken for batches of one shape, and how many steps they have."""

    samples: int
    start: Step = field(default_factory=Step)
    steps: int = 0


class Trace:
    """Follows a call through a tree.

    Nobody else may change the inputs, so a tensor that joins them is copied.

    Attributes:
        last: The step that was taken last.
        known: The results that torch has computed. They too are private.
        released: The values that the cost has been given, and may change.
        has_learnt: Whether some step was new.
    """

    def __init__(self, tree: Tree) -> None:
        self.last = tree.start
        self.inputs: list[Any] = []
        self.known: dict[Step, Tensor] = {}
        self.released: dict[Step, Tensor] = {}
        self.has_learnt = False
        self._tree = tree
        self._thread: int | None = get_ident()

    def close(self) -> None:
        """Defer nothing more. A tensor that the cost has kept can still be computed."""
        self._thread = None
        self.known = {}

    def source(
        self,
        key: Any,
        inputs: list[Any],
        form: Callable[[int], Form],
        function: Callable[[Any], Tensor] | None = None,
    ) -> Tensor:
        """Return a tensor of the trajectories: the first input, or else a function of that.

        `form` gets the first input's slot. The key must determine its result.
        """
        step = self.last.following.get(key, _UNSEEN) if self._thread == get_ident() else None
        if step is _UNSEEN:
            step = self._learn(key, self._new_source, inputs, form, function)
        if step is None:
            return inputs[0] if function is None else function(inputs[0])
        self.inputs += inputs
        self.last = step
        tensor = _wrapper(Deferred, step.shape, dtype=step.dtype)
        tensor._trace, tensor._step = self, step
        return tensor

    def apply(self, operation: Operation, arguments: tuple[Any, ...], options: Any) -> Any:
        """Return the operation's result, which is deferred if that is possible."""
        if self._thread != get_ident():
            return in_torch(operation.function, arguments, options)
        key: list[Any] = [operation]
        given: list[Any] = []
        try:
            self._describe(arguments, operation, key, given)
            if options:
                key += options
                self._describe(options.values(), operation, key, given)
        except Unsupported:
            return in_torch(operation.function, arguments, options)
        step = self.last.following.get(tuple(key), _UNSEEN)
        if step is _UNSEEN:
            step = self._learn(tuple(key), self._new_step, operation, arguments, options)
        if step is None:
            return in_torch(operation.function, arguments, options)
        if given:
            self.inputs += map(_private, given) if step.has_arrays else given
        self.last = step
        if operation.is_in_place:
            tensor = arguments[0]
        else:
            tensor = _wrapper(Deferred, step.shape, dtype=step.dtype)
        tensor._trace, tensor._step = self, step
        return tensor

    def release(self, step: Step) -> Tensor:
        """Return a step's value for the cost to keep. Its views then share memory as in torch."""
        if step not in self.released:
            owner = step.owner
            if owner not in self.last.notes:
                self.last.notes[owner] = _uses(owner, self.last)
            views, is_read = self.last.notes[owner]
            value = self.released[owner] = owner.value(self.inputs, self.known)
            if owner.is_channel and is_read:
                self.inputs[owner.arguments[0].place] = value.clone()
            for each in (owner, *views):
                self.known.pop(each, None)
            for view in views:
                self.released[view] = view.call(self.inputs, self._shared_or_known(view.viewed))
        return self.released[step]

    def pending(self, value: Any) -> Step | None:
        """Return the step of a tensor that is still deferred in this call."""
        is_own = type(value) is Deferred and value._trace is self
        return value._step if is_own and value._step not in self.released else None

    def _shared_or_known(self, shared: Step) -> Callable[[Step], Tensor]:
        return lambda step: (
            self.released[step] if step is shared else step.value(self.inputs, self.known)
        )

    def _describe(
        self, values: Any, operation: Operation, key: list[Any], given: list[Any]
    ) -> None:
        """Add the values' structure to a key, and the inputs among them to `given`."""
        for value in values:
            kind = type(value)
            if kind is Deferred:
                if value._trace is self and value._step not in self.released:
                    key.append(value._step)
                    continue
                value = real(value)
                kind = type(value)
            if kind in _NUMBERS:
                key.append(_NUMBERS[kind])
                is_input = operation.takes_numbers and value not in operation.kept
                (given if is_input else key).append(value)
            elif kind in _PLAIN:
                key.append(value)
            elif kind is tuple or kind is list or kind is torch.Size:
                key.append((kind, len(value)))
                self._describe(value, operation, key, given)
            elif kind is slice and _BOUNDS.issuperset(map(type, ends := _ends(value))):
                key.append((kind, ends))
            elif _is_array(value):
                given.append(value)
                key.append((kind, value.shape, value.dtype))
            else:
                raise Unsupported

    def _learn(self, key: Any, new: Callable[..., Step | None], *arguments: Any) -> Step | None:
        last, tree = self.last, self._tree
        if last.count >= _LONGEST_PATH or last.size > _MOST_BYTES or tree.steps >= _MOST_STEPS:
            return None
        self.has_learnt = True
        tree.steps += 1
        step = last.following[key] = new(*arguments)
        return step

    def _new_step(self, operation: Operation, arguments: Any, options: Any) -> Step | None:
        inputs = list(self.inputs)

        def placed(leaf: Any) -> Any:
            if (step := self.pending(leaf)) is not None:
                return step
            given: list[Any] = []
            self._describe([leaf], operation, [], given)
            if not given:
                return _NUMBERS[type(leaf)](leaf) if type(leaf) in _NUMBERS else leaf
            inputs.extend(given)
            return Slot(len(inputs) - 1)

        call = (replaced(placed, tuple(arguments)), replaced(placed, options))
        step = new_step(self.last, operation, call, inputs, self.known, self._tree.samples)
        if step is not None:
            step.has_arrays = any(map(_is_array, inputs[len(self.inputs) :]))
        return step

    def _new_source(
        self, inputs: list[Any], form: Callable[[int], Form], function: Any
    ) -> Step | None:
        slot = len(self.inputs)
        try:
            step = Step(self.last, function or (lambda x: x), (Slot(slot),), form=form(slot))
        except Unsupported:
            return None
        step.is_channel = function is None
        return with_result(step, step.function(inputs[0]), self.known)


def _private(value: Any) -> Any:
    if type(value) is Tensor:
        return value.clone()
    return value.copy() if type(value) is np.ndarray else value


def _is_array(value: Any) -> bool:
    if type(value) is Tensor:
        return value.is_cpu and value.layout is torch.strided and not value.requires_grad
    return type(value) is np.ndarray and value.ndim > 0 and value.dtype in (np.float32, np.float64)


def _uses(owner: Step, last: Step) -> tuple[list[Step], bool]:
    """Return the views of a step's memory on a path, and whether any other step has read it."""
    path = last.path()
    views = [step for step in path if step is not owner and step.owner is owner]
    readers = (step for step in path if step.owner is not owner)
    return views, any(each.owner is owner for step in readers for each in step.operands())
