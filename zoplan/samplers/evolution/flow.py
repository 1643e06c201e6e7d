"""A NICE flow that keeps the origin in place: additive couplings, which preserve volume.

A layer adds `x @ shear + (x @ probes)^2 @ bend` to x. Half the entries of x feed it and the other
half receive it, so subtracting the same term undoes it. Training takes many small steps per
generation, so the gradient is written out: autograd's overhead would triple their time.
"""

import torch
from torch import Tensor

LAYERS = 3
Trace = list[tuple[Tensor, Tensor]]


def feeding(size: int, like: Tensor) -> Tensor:
    """Return a mask [layers, size] that is 1 for the entries that feed each layer."""
    index = torch.arange(size, device=like.device)
    return torch.stack([(index + layer) % 2 == 0 for layer in range(LAYERS)]).to(like.dtype)


def make_probes(noise: Tensor) -> Tensor:
    """Return the hidden units' fixed directions, from normal noise [layers, size, hidden]."""
    return torch.nn.functional.normalize(noise * feeding(noise.shape[1], noise)[..., None], dim=1)


def trainable(probes: Tensor) -> Tensor:
    """Return a mask of the weights in use, [layers, size + hidden, size]: shear, then bend."""
    feeds = feeding(probes.shape[1], probes)
    return torch.cat([feeds, torch.ones_like(probes[:, 0])], 1)[..., None] * (1 - feeds[:, None])


class Flow:
    """A flow that holds views of its weights.

    Zero weights give the identity. Points are rows, [n, size].
    """

    def __init__(self, probes: Tensor, weights: Tensor) -> None:
        self.weights = weights
        self._layers = list(zip(probes, weights, strict=True))

    def forward(self, points: Tensor) -> Tensor:
        """Map latent steps to steps."""
        for probes, weights in self._layers:
            points = torch.addmm(points, _features(points, points @ probes), weights)
        return points

    def inverse(self, points: Tensor, trace: Trace | None = None) -> Tensor:
        """Map steps to latent steps. `trace` collects what `gradient` needs."""
        for probes, weights in reversed(self._layers):
            along = points @ probes
            features = _features(points, along)
            if trace is not None:
                trace.append((along, features))
            points = torch.addmm(points, features, weights, alpha=-1)
        return points

    def gradient(self, trace: Trace, by_latent: Tensor) -> tuple[Tensor, Tensor]:
        """Backpropagate through `inverse`, given the gradient with respect to its result.

        Return the gradients with respect to the weights and to its input points.
        """
        rows = []
        size = by_latent.shape[1]
        for (probes, weights), (along, features) in zip(self._layers, trace[::-1], strict=True):
            rows.append(features.T @ by_latent)
            by_features = by_latent @ weights.T
            by_latent = by_latent - by_features[:, :size]
            by_latent.addmm_(along * by_features[:, size:], probes.T, alpha=-2)
        return torch.stack(rows).neg_(), by_latent

    def recentre(self, step: Tensor) -> Tensor:
        """Make a latent point [size] the origin, without changing the map. Returns its image."""
        size = step.shape[0]
        for probes, weights in self._layers:
            along = step @ probes
            step = step + _features(step, along) @ weights
            weights[:size].addmm_(probes * along, weights[size:], alpha=2)
        return step


def _features(points: Tensor, along: Tensor) -> Tensor:
    return torch.cat([points, along * along], dim=-1)
