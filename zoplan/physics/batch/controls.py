"""A batch of control sequences, kept as knots for as long as nothing needs their values."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import torch

from zoplan.physics.batch.policy import Network


@dataclass(frozen=True, eq=False)
class Basis:
    """The weight of each of K knots at each of T steps, [T, K]."""

    weights: np.ndarray

    @functools.cached_property
    def band(self) -> tuple[np.ndarray, np.ndarray]:
        """The first knot that each step uses [T], and the weights from there on [T, width]."""
        used = np.abs(self.weights) > 1e-8
        knots = used.shape[1]
        first = used.argmax(axis=1)
        width = int((knots - used[:, ::-1].argmax(axis=1) - first).max())
        first = np.minimum(first, knots - width).astype(np.int64)
        return first, np.take_along_axis(self.weights, first[:, None] + np.arange(width), axis=1)


@dataclass(frozen=True, eq=False)
class Controls:
    """`basis` times `knots` [N, K, nu]. Without a basis, the knots are the controls.

    `limits`, (low, high) each [nu], must be those to which the model clamps its controls.

    With a `network`, the knots are its weights [N, size, 1], and it chooses `length` controls.
    """

    knots: torch.Tensor
    basis: Basis | None = None
    limits: tuple[torch.Tensor, torch.Tensor] | None = None
    network: Network | None = None
    length: int = 0

    @property
    def samples(self) -> int:
        """N."""
        return self.knots.shape[0]

    @property
    def steps(self) -> int:
        """T."""
        if self.network is not None:
            return self.length
        return self.knots.shape[1] if self.basis is None else len(self.basis.weights)

    @functools.cached_property
    def values(self) -> torch.Tensor:
        """The controls, [N, T, nu], unless a network chooses them."""
        assert self.network is None
        if self.basis is None:
            return self.knots
        weights = as_tensor(self.basis.weights, self.knots.device)
        flat = weights @ self.knots.permute(1, 2, 0).flatten(1)
        values = flat.view(self.steps, -1, self.samples).permute(2, 0, 1)
        if self.limits is None:
            return values
        return values.clamp_min_(self.limits[0]).clamp_max_(self.limits[1])

    def repeated(self, times: int) -> "Controls":
        """Each sample that many times in a row."""
        by_knot = self.knots.permute(1, 2, 0)
        copies = by_knot[..., None].expand(*by_knot.shape, times).flatten(2)
        return replace(self, knots=copies.permute(2, 0, 1))

    def between(self, first: int, last: int) -> "Controls":
        """Only the steps from `first` up to `last`."""
        if last - first == self.steps:
            return self
        if self.network is not None:
            return replace(self, length=last - first)
        if self.basis is None:
            return replace(self, knots=self.knots[:, first:last])
        return replace(self, basis=Basis(self.basis.weights[first:last]))

    def band(self) -> tuple[np.ndarray, np.ndarray]:
        """As `Basis.band`."""
        return _plain_band(self.steps) if self.basis is None else self.basis.band


@functools.lru_cache(maxsize=8)
def _plain_band(steps: int) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(steps, dtype=np.int64), np.ones((steps, 1))


def as_tensor(values: np.ndarray, device: str | torch.device) -> torch.Tensor:
    """In float32, and not to be changed. A GPU keeps what it was sent, since ticks repeat it."""
    tensor = torch.from_numpy(values.astype(np.float32))
    return tensor if str(device) == "cpu" else _sent(tensor.numpy().tobytes(), values.shape, device)


@functools.lru_cache(maxsize=1024)
def _sent(content: bytes, shape: tuple[int, ...], device: str | torch.device) -> torch.Tensor:
    return torch.tensor(np.frombuffer(content, np.float32).reshape(shape), device=device)
