"""The NICE flow of the GNN-ES paper: additive couplings through one layer of leaky ReLUs.

A layer adds `(relu(x @ hidden + bias) - relu(bias)) @ output` to x. Taking away the value at the
origin keeps the mode in place, as equation 16 asks. The gradient is written out, as in `flow`.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu

from zoplan.samplers.evolution.flow import Trace, feeding

_LEAK = 0.01


def trainable(size: int, like: Tensor) -> Tensor:
    """Return a mask of the weights in use, [layers, 2 size + 1, 1].

    Its rows are the hidden weights, the bias, and the transposed output weights.
    """
    feeds = feeding(size, like)
    return torch.cat([feeds, torch.ones_like(feeds[:, :1]), 1 - feeds], 1)[..., None]


def first_weights(noise: Tensor) -> Tensor:
    """Return initial weights from normal noise [layers, size, hidden].

    The hidden weights have Glorot's scale. The output weights are zero, so the flow is the
    identity.
    """
    size, hidden = noise.shape[1:]
    rest = noise.new_zeros(len(noise), size + 1, hidden)
    return torch.cat([noise * math.sqrt(2 / (size / 2 + hidden)), rest], 1) * trainable(size, noise)


def faded(weights: Tensor, kept: float) -> Tensor:
    """Return the weights with each layer's output scaled by `kept`."""
    inner, output = weights.tensor_split((weights.shape[1] // 2 + 1,), dim=1)
    return torch.cat([inner, output * kept], 1)


class MlpFlow:
    """A flow with the methods of `Flow`, on views of its weights. Points are rows, [n, size]."""

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights
        size = weights.shape[1] // 2
        self._layers = [(each[:size], each[size], each[size + 1 :]) for each in weights]

    def forward(self, points: Tensor) -> Tensor:
        """Map latent steps to steps."""
        for hidden, bias, output in self._layers:
            points = points + _features(points @ hidden + bias, bias) @ output.T
        return points

    def inverse(self, points: Tensor, trace: Trace | None = None) -> Tensor:
        """Map steps to latent steps. `trace` collects what `gradient` needs."""
        for hidden, bias, output in reversed(self._layers):
            inputs = torch.addmm(bias, points, hidden)
            if trace is not None:
                trace.append((points, inputs))
            points = torch.addmm(points, _features(inputs, bias), output.T, alpha=-1)
        return points

    def gradient(self, trace: Trace, by_latent: Tensor) -> tuple[Tensor, Tensor]:
        """Backpropagate through `inverse`, as `Flow.gradient` does."""
        rows = []
        for (hidden, bias, output), (points, inputs) in zip(self._layers, trace[::-1], strict=True):
            by_features = by_latent @ output
            by_inputs = by_features * _slope(inputs)
            by_bias = by_inputs.sum(0) - by_features.sum(0) * _slope(bias)
            by_output = by_latent.T @ _features(inputs, bias)
            rows.append(torch.cat([points.T @ by_inputs, by_bias[None], by_output]))
            by_latent = torch.addmm(by_latent, by_inputs, hidden.T, alpha=-1)
        return torch.stack(rows).neg_(), by_latent

    def recentre(self, step: Tensor) -> Tensor:
        """Make a latent point [size] the origin, without changing the map. Returns its image."""
        for hidden, bias, output in self._layers:
            inputs = step @ hidden + bias
            step = step + _features(inputs, bias) @ output.T
            bias.copy_(inputs)
        return step


def _features(inputs: Tensor, bias: Tensor) -> Tensor:
    return leaky_relu(inputs, _LEAK) - leaky_relu(bias, _LEAK)


def _slope(inputs: Tensor) -> Tensor:
    return inputs.sign().clamp_min_(_LEAK)
