"""One step of iLQG: from a rollout, the change of its controls and the gains that go with it."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from zoplan.physics.batch.channels import Channel
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.physics.engine import Engine
from zoplan.planning.ilqg.cost_model import CostModel
from zoplan.planning.ilqg.differences import output_jacobians
from zoplan.planning.ilqg.gradients import cost_gradients
from zoplan.planning.ilqg.law import shifted
from zoplan.planning.ilqg.riccati import backward_pass
from zoplan.planning.ilqg.rollout import Rollout
from zoplan.planning.ilqg.tangent import Tangent

_SLOPE_SHARE = 1e-3  # of the cost's mean slope, which stands in for a curvature that is less


class Stepper:
    """Takes the steps of one episode, and keeps what one step can lend to the next.

    Each step takes its differences to one side only, and to the other side than the step before.
    The mean of the two is nearly a central difference, at half the price.
    """

    def __init__(self, tangent: Tangent) -> None:
        self.tangent = tangent
        self._channels: list[Channel] = []
        self._cost_model = CostModel(1)
        self._last_jacobians: np.ndarray | None = None
        self._side = 1.0

    def advance(self, steps: float) -> None:
        """Move on in time by so many controls."""
        last = self._last_jacobians
        if last is not None:
            self._last_jacobians = shifted(last, steps) if steps < len(last) / 2 else None

    def step(
        self,
        engine: Engine,
        rollout: Rollout,
        cost: Callable[[Trajectories], Tensor],
        bounds: np.ndarray,
        damping: float,
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the change [T, nu] and the gains [T, nu, nx], or None if the numbers break down.

        Args:
            cost: Gives the costs [N] of any trajectories.
            bounds: Those of the controls, [2, nu].
            damping: What a change of the controls costs, in the cost's own mean curvature.
        """
        if rollout.channels != self._channels:
            self._channels = rollout.channels
            self._cost_model = CostModel(rollout.outputs.shape[1])
            self._last_jacobians = None
        tangent = self.tangent
        jacobians = self._jacobians(engine, rollout, bounds)
        gradients = functools.partial(cost_gradients, cost, rollout.batch, rollout.channels)
        costs = self._cost_model.quadratics(gradients, rollout.outputs, jacobians)
        dynamics = _dynamics(tangent, rollout, jacobians)
        _damp(costs.numpy(), len(tangent.control_widths), damping)
        widths = np.where(tangent.control_widths > 0, tangent.control_widths, 1.0)
        laws = backward_pass(dynamics, costs, *(bounds[:, None] - rollout.controls) / widths)
        if laws is None:
            return None
        laws *= tangent.control_widths[:, None]
        return laws[..., -1], (laws[..., :-1] / tangent.state_widths).astype(np.float32)

    def _jacobians(self, engine: Engine, rollout: Rollout, bounds: np.ndarray) -> np.ndarray:
        differences = functools.partial(output_jacobians, engine, rollout, self.tangent, bounds)
        last = differences(self._side) if self._last_jacobians is None else self._last_jacobians
        self._side = -self._side
        self._last_jacobians = differences(self._side)
        return (last + self._last_jacobians) / 2


def _dynamics(tangent: Tangent, rollout: Rollout, jacobians: np.ndarray) -> Tensor:
    """Return the matrices that give each step's next (x, 1) from its (u, x, 1)."""
    projections = torch.from_numpy(tangent.projections(rollout.states[1:]))
    steps, nx, size = projections.shape
    dynamics = np.zeros((steps, nx + 1, jacobians.shape[2] + 1))
    dynamics[:, :-1, :-1] = (projections @ torch.from_numpy(jacobians[:, :size])).numpy()
    dynamics[:, -1, -1] = 1
    return torch.from_numpy(dynamics)


def _damp(costs: np.ndarray, nu: int, damping: float) -> None:
    """Add to the curvature that the controls have in each step's quadratic."""
    own = np.arange(nu)
    slope = np.abs(costs[:, -1]).mean()
    scale = max(costs[:, own, own].mean(), _SLOPE_SHARE * slope) or 1.0
    costs[:, own, own] += damping * scale
