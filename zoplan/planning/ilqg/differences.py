"""Linearises a rollout: one control step from many points near each of its states, in one batch."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from zoplan.physics.batch.controls import Controls
from zoplan.physics.batch.feedback import Feedback
from zoplan.physics.batch.request import Request
from zoplan.physics.batch.trajectories import read
from zoplan.physics.engine import Engine
from zoplan.physics.model.mocap import mocap_part
from zoplan.planning.ilqg.rollout import Rollout
from zoplan.planning.ilqg.tangent import Tangent


def output_jacobians(
    engine: Engine, rollout: Rollout, tangent: Tangent, bounds: np.ndarray, side: float
) -> np.ndarray:
    """Return how the outputs of each step change with its control and state, [T, ny, nu + nx].

    Each column is the change for one width, found by a step to one `side`, which is 1 or -1. The
    mean of both sides is a central difference. A control steps the other way where `bounds` [2, nu]
    leave it more room there. A step that diverges gives a column of zeros.
    """
    widths = tangent.control_widths
    nu = len(widths)
    size = nu + len(tangent.state_widths)
    ahead, behind = (
        (rollout.controls + way * widths).clip(*bounds) - rollout.controls for way in (side, -side)
    )
    nudges = np.where(2 * np.abs(ahead) < np.abs(behind), behind, ahead)
    controls = np.repeat(rollout.controls.T[:, :, None], size + 1, axis=2).astype(np.float32)
    controls[range(nu), :, range(nu)] += nudges.T
    starts = tangent.neighbours(rollout.states[:-1], side * np.eye(size, size + 1)[nu:])
    outputs, failed = (each.numpy() for each in _step(engine, rollout, starts, controls))
    factors = np.full((len(nudges), size), side, np.float32)
    factors[:, :nu] = np.divide(widths, nudges, out=np.zeros_like(nudges), where=nudges != 0)
    with np.errstate(all="ignore"):
        differences = (outputs[..., :size] - outputs[..., size:]).astype(np.float32, copy=False)
        differences *= factors
    if failed.any():
        differences[:, failed[:, :size] | failed[:, size:]] = 0
    return np.ascontiguousarray(differences.swapaxes(0, 1))


def _step(
    engine: Engine, rollout: Rollout, starts: np.ndarray, controls: np.ndarray
) -> tuple[Tensor, Tensor]:
    """Return the outputs [ny, T, P] and the failures [T, P] of starts and controls [., T, P]."""
    request = rollout.request
    if request.mocap is None:
        return _step_together(engine, request, rollout, starts, controls)
    # The lanes of one call share the poses of the mocap bodies.
    parts = []
    for t in range(starts.shape[1]):
        path = request.mocap[t * request.substeps :]
        state = request.state.copy()
        state[mocap_part(engine.model)] = path[0]
        now = replace(request, state=state, mocap=path)
        parts.append(_step_together(engine, now, rollout, starts[:, [t]], controls[:, [t]]))
    outputs, failed = zip(*parts, strict=True)
    return torch.cat(outputs, dim=1), torch.cat(failed)


def _step_together(
    engine: Engine, request: Request, rollout: Rollout, starts: np.ndarray, controls: np.ndarray
) -> tuple[Tensor, Tensor]:
    nu, steps, count = controls.shape
    rows = np.empty((1 + len(starts), steps * count))
    rows[0] = request.state[0]
    rows[1:] = starts.reshape(len(starts), -1)
    knots = torch.from_numpy(controls.reshape(nu, 1, -1)).permute(2, 1, 0)
    # With a feedback of zero, the kernel of the closed-loop rollouts serves here too.
    law = Feedback.none(engine.model, rollout.states[:1])
    single = replace(request, controls=Controls(knots, feedback=law), starts=rows.T)
    batch = engine.rollout(single, torch.float32)
    columns = [read(batch, channel)[:, 0].flatten(1).T for channel in rollout.channels]
    return torch.cat(columns).view(-1, steps, count), batch.failed.view(steps, count)
