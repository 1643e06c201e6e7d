"""An `ActionMap` inside the kernel. Narrow steps are unrolled, and wide ones stay loops."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from zoplan.physics.batch.action_map import SUM, UNITS_AT_ONCE, ActionMap, Outputs, Step
from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen import functions, interface, transcendental
from zoplan.physics.compiled.codegen.foreign import record
from zoplan.physics.compiled.codegen.memory import Array, Variable, pick
from zoplan.physics.compiled.codegen.symbols import (
    Value,
    divide,
    loop,
    maximum,
    minimum,
    nearest_integer,
    select,
    sqrt,
)
from zoplan.physics.compiled.layout import Slot
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.actuation import clamped_controls
from zoplan.physics.compiled.step.forward import Scene
from zoplan.physics.compiled.step.observation import Observation
from zoplan.physics.compiled.step.sensors import channel_value

_WIDEST_UNROLLED = 16
_WEIGHTS_ROW = np.dtype([("values", "f4", (UNITS_AT_ONCE,))])


def _keeping_nan(extreme: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    """A clamp must not hide a NaN, or a sample with a broken action would pass for sound."""
    return lambda a, b: select(a <= a, extreme(a, b), a)


_ELEMENTWISE: dict[str, Callable[..., Value]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": divide,
    "minimum": _keeping_nan(minimum),
    "maximum": _keeping_nan(maximum),
    "less": lambda a, b: select(a < b, 1.0, 0.0),
    "where": lambda condition, a, b: select(abs(condition) > 0.0, a, b),
    "abs": abs,
    "sqrt": sqrt,
    "exp": transcendental.exp,
    "log": transcendental.log,
    "sin": lambda x: functions.sin_cos(x)[0],
    "cos": lambda x: functions.sin_cos(x)[1],
    "atan2": transcendental.atan2,
    "round": nearest_integer,
    "tanh": functions.tanh,
    "sigmoid": lambda x: divide(1.0, 1.0 + transcendental.exp(functions.clip(-x, -60.0, 60.0))),
    SUM: lambda *terms: sum(terms),
}


class Acting:
    """Keeps the memory of a block's action map, and the poses that it has given mocap bodies."""

    def __init__(self, m: Description, actions: ActionMap, scene: Scene) -> None:
        self._m = m
        self._actions = actions
        self.size = len(actions.action)
        layout = np.dtype([("values", "f8", (max(1, len(actions.memory)),))])
        memory = record(interface.size(Slot.MEMORY), layout).values[: len(actions.memory)]
        self._memory = Variable(memory)
        mocaps = m.body_mocapid[list(actions.bodies)]
        start = scene.start
        self._poses = Variable(np.hstack([start.mocap_pos[mocaps], start.mocap_quat[mocaps]]))

    def placed(self, scene: Scene) -> Scene:
        """Return the scene with the mocap bodies where the map has put them last."""
        poses = dict(zip(self._actions.bodies, self._poses.get(), strict=True))
        return replace(scene, start=replace(scene.start, own_poses=poses))

    def controls(self, seen: Observation, action: np.ndarray) -> np.ndarray:
        """Run the map on an action [A], and return the clamped controls [nu]."""
        ctrl, poses, memory = _outputs(self._actions, seen, action, self._memory.get())
        self._poses.set(poses)
        self._memory.set(memory)
        return clamped_controls(self._m, ctrl)


def _outputs(
    actions: ActionMap, seen: Observation, action: np.ndarray, memory: np.ndarray
) -> Outputs:
    """Return the map's outputs for an action [A] and a memory [M] in the state that is `seen`."""
    slots = _Slots(actions.constants)
    slots.set(actions.action, action)
    slots.set(actions.memory, memory)
    for channel, places in actions.inputs:
        slots.set(places, sp.vector(channel_value(seen, channel)))
    first_row = 0
    for step in actions.steps:
        if step.weights is not None:
            first_row += _dense(slots, step, first_row)
        else:
            _elementwise(slots, step)
    return Outputs(*(slots.get(places) for places in actions.outputs))


class _Slots:
    """The value of each slot. The results of a loop lie in an array, and are loaded on demand."""

    def __init__(self, constants: np.ndarray) -> None:
        self._constants = constants
        self._values: dict[int, Value] = {}
        self._stored: dict[int, tuple[Array, int]] = {}

    def set(self, slots: np.ndarray, values: np.ndarray) -> None:
        self._values.update(zip(slots.tolist(), values, strict=True))

    def allocate(self, step: Step, size: int) -> Array:
        """Return an array that begins with the step's results."""
        array = Array(size, object())
        self._stored.update({step.start + k: (array, k) for k in range(step.size)})
        return array

    def get(self, slots: np.ndarray) -> np.ndarray:
        return sp.vector(map(self._value, slots.ravel().tolist())).reshape(slots.shape)

    def indexed(self, slots: np.ndarray) -> Callable[[Value], Value]:
        """Return a function from a loop's counter to the value of the slot at that place."""
        first, last = (self._stored.get(slot) for slot in slots[[0, -1]].tolist())
        if first and last and first[0] is last[0] and (np.diff(slots) == 1).all():
            stored, offset = first
            return lambda index: stored[index + offset]
        values = self.get(slots)
        if (slots == slots[0]).all() or not np.isnan(self._constants[slots]).any():
            return lambda index: pick(list(values), index)
        array = Array(len(slots), object())
        for place, value in enumerate(values):
            array[place] = value
        return array.__getitem__

    def _value(self, slot: int) -> Value:
        if slot in self._stored:
            array, place = self._stored[slot]
            return array[place]
        return self._values.get(slot, float(self._constants[slot]))


def _elementwise(slots: _Slots, step: Step) -> None:
    function = _ELEMENTWISE[step.operation]
    if step.size <= _WIDEST_UNROLLED:
        results = sp.vector(function(*operands) for operands in slots.get(step.operands).T)
        slots.set(step.start + np.arange(step.size), results)
        return
    operands = [slots.indexed(row) for row in step.operands]
    array = slots.allocate(step, step.size)
    with loop(step.size) as index:
        array[index] = function(*(operand(index) for operand in operands))


def _dense(slots: _Slots, step: Step, first_row: int) -> int:
    """Trace a layer whose packed weights begin at that row. Return how many rows they have."""
    width = step.operands.shape[1]
    groups = -(-step.size // UNITS_AT_ONCE)
    given = slots.indexed(step.operands[0])
    array = slots.allocate(step, groups * UNITS_AT_ONCE)
    address = interface.size(Slot.WEIGHTS)
    with loop(groups) as group:
        row = group * (width + 1) + first_row
        sums = Variable(record(address, _WEIGHTS_ROW, row + width).values)
        with loop(width) as index:
            sums.set(sums.get() + record(address, _WEIGHTS_ROW, row + index).values * given(index))
        for unit, total in enumerate(sums.get()):
            array[group * UNITS_AT_ONCE + unit] = total
    return groups * (width + 1)
