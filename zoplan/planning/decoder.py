"""From a sampler's flat candidates to controls over time."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from zoplan.actuation.control_space import ControlSpace
from zoplan.actuation.pd_servo import Servo
from zoplan.curves.curve import Curve
from zoplan.curves.gaussians import Gaussians
from zoplan.physics.batch.controls import Basis, Controls, as_tensor


@dataclass(frozen=True, eq=False)
class Decoder:
    """Turns normalised knots, [K, nu] for each candidate, into controls. It lasts for an episode.

    Attributes:
        overshoots: Whether a curve can leave the controls' ranges.
    """

    space: ControlSpace
    servo: Servo | None
    dt: float
    steps: int
    overshoots: bool
    device: str | torch.device

    def tensor(self, values: np.ndarray) -> Tensor:
        """Return an array in the sampler's type, on its device. Do not change it in place."""
        return as_tensor(values, self.device)

    def for_each_control(self, by_knot: np.ndarray) -> Tensor:
        """Expand a linear map of the knots [K, K] into one of flat candidates, [d, d].

        Do not change it in place.
        """
        return _expanded(by_knot.tobytes(), len(by_knot), len(self.space.scale), self.device)

    def controls(self, curve: Curve, knots: Tensor) -> Controls:
        """Return the controls of a batch of knots, [K, nu, N]."""
        if not self.space.is_identity:
            knots = torch.addcmul(self._centre, knots, self._scale)
        if self.servo is None:
            basis = _basis(curve, self.dt, self.steps)
            return Controls(knots.permute(2, 0, 1), basis, self._limits)
        # Each actuator's setpoint leads by its own time, so they share no basis.
        weights = self.tensor(self._weights(curve, self.dt * np.arange(self.steps)))
        return Controls((weights @ knots.transpose(0, 1)).permute(2, 1, 0))

    def values(self, curve: Curve, knots: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """Return one candidate's controls [T, nu] for the planning model, within their ranges."""
        return self.space.controls(np.einsum("utk,ku->tu", self._weights(curve, delays), knots))

    def first_value(self, curve: Curve, knots: np.ndarray) -> np.ndarray:
        """Return the row [nu] that `values` gives for no delay. This way is quicker."""
        if self.servo is not None:
            return self.values(curve, knots, np.zeros(1))[0]
        return self.space.controls(_basis(curve, self.dt, self.steps).weights[0] @ knots)

    def _weights(self, curve: Curve, delays: np.ndarray) -> np.ndarray:
        """Return the knots' weights, [nu, T, K], or [1, T, K] if all actuators share them."""
        weights = curve.basis(delays)[None]
        if self.servo is None or not isinstance(curve, Gaussians):
            return weights
        return weights + (self.servo.kd / self.servo.kp)[:, None, None] * curve.slopes(delays)

    @functools.cached_property
    def _centre(self) -> Tensor:
        return self.tensor(self.space.centre[:, None])

    @functools.cached_property
    def _scale(self) -> Tensor:
        return self.tensor(self.space.scale[:, None])

    @functools.cached_property
    def _limits(self) -> tuple[Tensor, Tensor] | None:
        ends = (self.tensor(self.space.low), self.tensor(self.space.high))
        return ends if self.overshoots else None


@functools.lru_cache(maxsize=4)
def _expanded(by_knot: bytes, knots: int, controls: int, device: str | torch.device) -> Tensor:
    matrices = (np.frombuffer(by_knot).reshape(knots, knots), np.eye(controls))
    return torch.kron(*(as_tensor(matrix, device) for matrix in matrices))


@functools.lru_cache(maxsize=256)
def _basis(curve: Curve, dt: float, steps: int) -> Basis:
    return Basis(curve.basis(dt * np.arange(steps)))
