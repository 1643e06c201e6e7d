"""Small networks that close the loop inside a rollout, with other weights in every sample."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import mujoco
import numpy as np

from zoplan.physics.batch.channels import Channel
from zoplan.physics.batch.mujoco_fields import read_channel

ACTIVATIONS: dict[str, Callable[..., np.ndarray]] = {
    "tanh": np.tanh,
    "relu": lambda x: np.maximum(x, 0),
}


@dataclass(frozen=True)
class Network:
    """Maps the entries of the channels `inputs` to controls, through layers of these `widths`.

    The first width is that of the inputs, and the last is nu. The flat weights hold each layer in
    turn, as [outputs, inputs + 1] with the bias last. The last layer has no activation.
    """

    inputs: tuple[Channel, ...]
    widths: tuple[int, ...]
    activation: str

    @property
    def size(self) -> int:
        """The number of weights."""
        return sum((inputs + 1) * outputs for inputs, outputs in itertools.pairwise(self.widths))

    def layers(self, weights: np.ndarray) -> Iterator[np.ndarray]:
        """Yield a view [N, outputs, inputs + 1] of the flat weights [N, size] for each layer."""
        start = 0
        for inputs, outputs in itertools.pairwise(self.widths):
            end = start + (inputs + 1) * outputs
            yield weights[:, start:end].reshape(len(weights), outputs, inputs + 1)
            start = end

    def controls(
        self, model: mujoco.MjModel, weights: np.ndarray, fields: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """Return the outputs [N, nu], from MuJoCo's data fields, each [N, 1, ...]."""
        parts = [read_channel(model, fields, c).reshape(len(weights), -1) for c in self.inputs]
        values = np.concatenate(parts, axis=1)
        for depth, layer in enumerate(self.layers(weights)):
            if depth:
                values = ACTIVATIONS[self.activation](values)
            values = np.matmul(layer[..., :-1], values[..., None])[..., 0] + layer[..., -1]
        return values
