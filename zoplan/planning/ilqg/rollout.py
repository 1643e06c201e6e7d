"""One rollout that was chosen from a batch."""

from dataclasses import dataclass

import numpy as np

from zoplan.physics.batch.channels import CONTROLS, Channel, state_channel
from zoplan.physics.batch.request import Request
from zoplan.physics.batch.trajectories import Trajectories
from zoplan.planning.scoring import Choice


@dataclass(frozen=True, eq=False)
class Rollout:
    """A rollout with all that was recorded of it.

    Attributes:
        request: The request for its batch.
        batch: The trajectories that it is one of.
        channels: The state, then the controls, and then the other channels that the cost reads.
        outputs: The channels' entries after each control, [T, ny].
        states: qpos, qvel and act, from the start on, [T + 1, nq + nv + na].
        controls: [T, nu].
    """

    request: Request
    batch: Trajectories
    channels: list[Channel]
    outputs: np.ndarray
    states: np.ndarray
    controls: np.ndarray

    @classmethod
    def of(cls, choice: Choice) -> "Rollout":
        """Return the chosen sample of a batch that was scored for iLQG."""
        request = choice.scores.request
        assert choice.scores.kept is not None
        batch, values = choice.scores.kept
        model = batch.model
        fields = ("qpos", "qvel", "act") if model.na else ("qpos", "qvel")
        derived = sorted(c for c in request.channels if not c.is_state and c != CONTROLS)
        channels = [*map(state_channel, fields), CONTROLS, *derived]
        parts = (values[channel][choice.row] for channel in channels)
        outputs = np.hstack([part.reshape(len(part), -1) for part in parts])
        size = model.nq + model.nv + model.na
        states = np.vstack([request.state[1 : 1 + size], outputs[:, :size]])
        controls = outputs[:, size : size + model.nu].astype(float)
        return cls(request, batch, channels, outputs, states, controls)
