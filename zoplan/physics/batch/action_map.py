"""A small program that turns an action and a state into controls and poses of mocap bodies.

Every number of the program has a slot of its own. A step computes some consecutive slots from
earlier ones. This file runs the program with NumPy, and `compiled/step/action_program.py` traces it
into the kernel.
"""

import functools
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import mujoco
import numpy as np
from scipy.special import expit

from zoplan.physics.batch.channels import Channel

DENSE = "dense"
SUM = "sum"
# A comparison gives 1 or 0, and `where` takes any number but 0 for true.
ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "less": np.less,
    "where": np.where,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "atan2": np.arctan2,
    "round": np.rint,
    "tanh": np.tanh,
    "sigmoid": expit,
}
UNITS_AT_ONCE = 12  # of a dense layer, whose sums a kernel keeps in registers


class Step(NamedTuple):
    """Computes `size` slots from `start` on, from the slots `operands` [count, width].

    A dense layer has one row of operands, and `weights` [size, width + 1] with the bias last.
    """

    operation: str
    operands: np.ndarray
    start: int
    size: int
    weights: np.ndarray | None = None


class Outputs(NamedTuple):
    """The `ctrl` [..., nu], the mocap bodies' `poses` [..., G, 7] and the next `memory`."""

    ctrl: np.ndarray
    poses: np.ndarray
    memory: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class ActionMap:
    """A program for one model. Two are equal if they differ in no more than their dense weights.

    Attributes:
        constants: The value of each slot that has a fixed one, and NaN for the others.
        action, memory: The slots of those inputs.
        inputs: The channels of the state that it reads, with their slots.
        outputs: The slots of its results.
        bodies: The numbers of the G mocap bodies that it moves.
        period: The seconds from one run to the next.
    """

    constants: np.ndarray
    action: np.ndarray
    memory: np.ndarray
    inputs: tuple[tuple[Channel, np.ndarray], ...]
    steps: tuple[Step, ...]
    outputs: Outputs
    bodies: tuple[int, ...]
    period: float

    def __repr__(self) -> str:
        return self._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ActionMap) and self._digest == other._digest

    @functools.cached_property
    def channels(self) -> frozenset[Channel]:
        """The channels of the state that it reads."""
        return frozenset(channel for channel, _ in self.inputs)

    @functools.cached_property
    def packed_weights(self) -> np.ndarray:
        """All dense weights in float32, in rows of `UNITS_AT_ONCE` as a kernel reads them.

        Each group of a layer's units has a row for every input, and then one for the biases.
        """
        rows = [np.zeros((0, UNITS_AT_ONCE))]
        for step in self.steps:
            if step.weights is not None:
                padded = np.pad(step.weights, ((0, -step.size % UNITS_AT_ONCE), (0, 0)))
                rows += [group.T for group in np.split(padded, len(padded) // UNITS_AT_ONCE)]
        return np.ascontiguousarray(np.vstack(rows), np.float32)

    def substeps(self, model: mujoco.MjModel) -> int:
        """Return how many of the model's steps a period lasts."""
        return max(1, round(self.period / model.opt.timestep))

    def __call__(
        self, read: Callable[[Channel], np.ndarray], action: np.ndarray, memory: np.ndarray
    ) -> Outputs:
        """Run the program on N samples: their channels [N, ...], actions [N, A] and memories."""
        samples = len(action)
        values = np.repeat(self.constants[:, None], samples, axis=1)
        values[self.action] = action.T
        values[self.memory] = memory.T
        for channel, slots in self.inputs:
            values[slots] = read(channel).reshape(samples, -1).T
        with np.errstate(all="ignore"):  # a sample that diverges is marked by its back end
            for step in self.steps:
                values[step.start : step.start + step.size] = _result(step, values[step.operands])
        return Outputs(*(np.moveaxis(values[slots], -1, 0) for slots in self.outputs))

    def write(
        self, model: mujoco.MjModel, outputs: Outputs, fields: Callable[[str], np.ndarray]
    ) -> None:
        """Write outputs into MuJoCo's data fields, which have the same leading axes."""
        fields("ctrl")[:] = outputs.ctrl
        if self.bodies:
            mocaps = model.body_mocapid[list(self.bodies)]
            fields("mocap_pos")[..., mocaps, :] = outputs.poses[..., :3]
            fields("mocap_quat")[..., mocaps, :] = outputs.poses[..., 3:]

    @functools.cached_property
    def _digest(self) -> str:
        arrays = [self.constants, self.action, self.memory, *self.outputs]
        arrays += [slots for _, slots in self.inputs] + [step.operands for step in self.steps]
        structure = (
            [array.shape for array in arrays],
            [channel for channel, _ in self.inputs],
            [(step.operation, step.start, step.size) for step in self.steps],
            self.bodies,
        )
        content = b"".join(array.tobytes() for array in arrays)
        return hashlib.sha256(repr(structure).encode() + content).hexdigest()


def _result(step: Step, operands: np.ndarray) -> np.ndarray:
    """Return a step's values [size, N] from those of its operands, [count, width, N]."""
    if step.weights is not None:
        # BLAS would wake its threads for this, and they would then spin on the rollouts' cores.
        return np.einsum("oi,ni->on", step.weights[:, :-1], operands[0].T) + step.weights[:, -1:]
    return operands.sum(axis=0) if step.operation == SUM else ELEMENTWISE[step.operation](*operands)
