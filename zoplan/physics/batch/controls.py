"""How the samples of a batch get their controls: from a curve or a network, plus any feedback."""

import functools
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import mujoco
import numpy as np
import torch

from zoplan.physics.batch.action_map import ActionMap
from zoplan.physics.batch.channels import STATE_FIELDS, Channel, state_channel
from zoplan.physics.batch.feedback import Feedback
from zoplan.physics.batch.policy import Network

_UNBOUNDED = np.array([[-np.inf], [np.inf]])


@dataclass(frozen=True, eq=False)
class Basis:
    """The weight of each of K knots at each of T steps, [T, K]."""

    weights: np.ndarray

    @functools.cached_property
    def tensor(self) -> torch.Tensor:
        """The weights in float32, on the CPU."""
        return as_tensor(self.weights, "cpu")

    @functools.cached_property
    def band(self) -> tuple[np.ndarray, np.ndarray]:
        """The first knot that each step uses [T], and the weights from there on [T, width]."""
        return self._band(lambda width: width)

    @functools.cached_property
    def steady_band(self) -> tuple[np.ndarray, np.ndarray]:
        """The same, with a width that stays as it is while a curve slides."""
        return self._band(lambda width: 2 if width <= 2 else 4 if width <= 4 else sys.maxsize)

    def _band(self, widened: Callable[[int], int]) -> tuple[np.ndarray, np.ndarray]:
        used = np.abs(self.weights) > 1e-8
        knots = used.shape[1]
        first = used.argmax(axis=1)
        width = min(knots, widened(int((knots - used[:, ::-1].argmax(axis=1) - first).max())))
        first = np.minimum(first, knots - width).astype(np.int64)
        return first, np.take_along_axis(self.weights, first[:, None] + np.arange(width), axis=1)


@dataclass(frozen=True, eq=False)
class Controls:
    """The controls of N samples over T steps: a sum of terms, clamped as the model clamps it.

    Each term has a plain form here, and a traced one in `compiled/step/control_law.py`.

    Attributes:
        knots: The knots of each sample's curve, [N, K, nu]. Without a `basis`, they are the curve's
            values at the steps.
        limits: (low, high), each [nu]. They must be those to which the model clamps its controls.
        feedback: A linear law that all samples share.
        network: A network that takes the place of the curve. See `of_network`.
        weights: Each sample's weights for the network, [N, size].
        actions: Turns the curve's values, which are then actions, into the controls.
        memory: What `actions` remembers at the start, [M].
    """

    knots: torch.Tensor
    basis: Basis | None = None
    limits: tuple[torch.Tensor, torch.Tensor] | None = None
    feedback: Feedback | None = None
    network: Network | None = None
    weights: torch.Tensor | None = None
    actions: ActionMap | None = None
    memory: np.ndarray | None = None

    @classmethod
    def of_network(cls, network: Network, weights: torch.Tensor, steps: int) -> "Controls":
        """Return the controls that a network chooses. Their curve has no entries."""
        return cls(weights.new_empty(len(weights), steps, 0), network=network, weights=weights)

    @property
    def samples(self) -> int:
        """The number of samples, N."""
        return self.knots.shape[0]

    @property
    def steps(self) -> int:
        """The number of controls in a rollout, T."""
        return self.knots.shape[1] if self.basis is None else len(self.basis.weights)

    @property
    def is_closed_loop(self) -> bool:
        """Whether the controls depend on the states, and so are only known after the rollouts."""
        return not (self.feedback is None and self.network is None and self.actions is None)

    @property
    def observed(self) -> frozenset[Channel]:
        """The channels on which the controls depend."""
        of_feedback = map(state_channel, STATE_FIELDS) if self.feedback else ()
        of_actions = self.actions.channels if self.actions else ()
        return frozenset(
            {*of_feedback, *of_actions, *(self.network.inputs if self.network else ())}
        )

    @functools.cached_property
    def values(self) -> torch.Tensor:
        """The values of the curves, [N, T, nu]. In an open loop, they are the controls."""
        assert self.network is None
        if self.basis is None:
            return self.knots
        basis = self.basis
        weights = basis.tensor if self.knots.is_cpu else as_tensor(basis.weights, self.knots.device)
        flat = weights @ self.knots.permute(1, 2, 0).flatten(1)
        values = flat.view(self.steps, -1, self.samples).permute(2, 0, 1)
        if self.limits is None or self.feedback is not None:  # only the sum is clamped
            return values
        return values.clamp_min_(self.limits[0]).clamp_max_(self.limits[1])

    def at(self, model: mujoco.MjModel, step: int, fields: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the controls [N, nu] of one step, from MuJoCo's data fields, each [N, 1, ...].

        With `actions`, return the actions instead.
        """
        if self.actions is not None or not self.is_closed_loop:
            return self._numbers[:, step]
        with np.errstate(all="ignore"):  # a sample that diverges is marked by its back end
            if self.network is None:
                ctrl = self._numbers[:, step]
            else:
                ctrl = self.network.controls(model, self._numbers, fields)
            if self.feedback is not None:
                ctrl = ctrl + self.feedback.controls(model, step, fields)
        return clamped(model, ctrl)

    def repeated(self, times: int) -> "Controls":
        """Return the controls with each sample that many times in a row."""
        by_knot = self.knots.permute(1, 2, 0)
        copies = by_knot[..., None].expand(*by_knot.shape, times).flatten(2)
        weights = None if self.weights is None else self.weights.repeat_interleave(times, dim=0)
        return replace(self, knots=copies.permute(2, 0, 1), weights=weights)

    def take(self, samples: np.ndarray) -> "Controls":
        """Return the controls of the samples with these numbers."""
        rows = torch.from_numpy(samples)
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, knots=self.knots[rows], weights=weights)

    def between(self, first: int, last: int) -> "Controls":
        """Return the controls of the steps from `first` up to `last`."""
        if last - first == self.steps:
            return self
        feedback = None if self.feedback is None else self.feedback.between(first, last)
        if self.basis is None:
            return replace(self, knots=self.knots[:, first:last], feedback=feedback)
        return replace(self, basis=Basis(self.basis.weights[first:last]), feedback=feedback)

    def band(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `Basis.band`, also for controls that have no basis."""
        return _plain_band(self.steps) if self.basis is None else self.basis.band

    @functools.cached_property
    def _numbers(self) -> np.ndarray:
        """The curves' values, or else the network's weights, in float64."""
        given = self.values if self.weights is None else self.weights
        return given.to("cpu", torch.float64).numpy()


def clamped(model: mujoco.MjModel, ctrl: np.ndarray) -> np.ndarray:
    """Return controls [..., nu] within the ranges that MuJoCo enforces. NaN stays NaN."""
    if model.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL):
        return ctrl
    low, high = np.where(model.actuator_ctrllimited, model.actuator_ctrlrange.T, _UNBOUNDED)
    return np.minimum(np.maximum(ctrl, low), high)


@functools.lru_cache(maxsize=8)
def _plain_band(steps: int) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(steps, dtype=np.int64), np.ones((steps, 1))


def as_tensor(values: np.ndarray, device: str | torch.device) -> torch.Tensor:
    """Return the values in float32, read-only. A GPU keeps them, since ticks repeat them."""
    numbers = values.astype(np.float32)
    if str(device) == "cpu":
        return torch.from_numpy(numbers)
    return _sent(numbers.tobytes(), values.shape, device)


@functools.lru_cache(maxsize=1024)
def _sent(content: bytes, shape: tuple[int, ...], device: str | torch.device) -> torch.Tensor:
    return torch.tensor(np.frombuffer(content, np.float32).reshape(shape), device=device)
